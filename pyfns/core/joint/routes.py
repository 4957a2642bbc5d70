"""The ways to work with `C`, and the choice among them."""

from __future__ import annotations

from collections.abc import Callable, Collection
from functools import partial
from typing import Protocol

import numpy as np

from ..ad.backend import Backend
from ..structure import Structure
from .covariance import Covariance, Gradient
from .dense_route import DenseRoute
from .graph import Graph
from .layers import Layer
from .sparse_route import SparseRoute


class Route(Protocol):
    """The rows' latent part, given their weights `W`."""

    @property
    def logdet(self) -> float:
        """`log det(I + W Sigma)`."""

    def times(self, columns: np.ndarray) -> np.ndarray:
        """`C columns`."""

    def variances(self, parts: Collection[int] | None = None) -> np.ndarray:
        """The diagonal of `C`, or the same for the sum of the components `parts`."""

    def logdet_gradient(self) -> Gradient:
        """The gradient of `logdet` at a fixed `W`."""


Conditioner = Callable[[Covariance, np.ndarray], Route]


def choose_route(structure: Structure, layers: list[Layer], backend: Backend) -> Conditioner:
    """What makes a `Route` from the covariance of these rows, and their weights."""
    if not backend.general:
        return DenseRoute
    return partial(SparseRoute, Graph(structure, layers, uniform=not backend.mixed_sizes))


def bytes_needed(structure: Structure, layers: list[Layer], backend: Backend) -> float:
    """A rough peak of memory, found with no analysis."""
    rows = len(layers[0].nodes)
    terms = [sum(len(structure.latent[k].source) for k in layer.members) for layer in layers]
    if not backend.general:
        return (
            8.0 * rows * (6 * rows + 5 * max(q * layer.size for q, layer in zip(terms, layers, strict=True)))
        )
    # A separator of the mesh cuts through every copy that is joined to the others, as far as the mesh is wide.
    total, joined = 0.0, len(layers) > 1
    for q, layer in zip(terms, layers, strict=True):
        n = layer.elements.n
        depth = (
            min(layer.count, np.sqrt(n) / 2) if layer.linked.size else 1 + joined * min(layer.count, 20) / 2
        )
        total += 4 * q * q * layer.size * (2.4 * 2.4 * np.log2(n + 1) * depth + 30)
    return 8.0 * backend.memory * (total + 60 * rows)
