"""The ways to work with `C`, and the choice among them."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from pyfns.errors import memory_limit

from ..ad.backend import Backend
from ..structure import Structure
from .costs import Cost, dense_cost, sparse_cost, station_cost
from .covariance import Covariance, Gradient
from .dense_route import DenseRoute
from .graph import Graph
from .layers import Layer
from .network import StationCovariance, Stations
from .sparse_route import SparseRoute
from .station_route import StationRoute

_ROUGH = 2.5  # the factor within which the sparse route's memory is known without an analysis
_QUICKLY_ANALYSED = 300_000  # nodes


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


@dataclass(frozen=True, eq=False)
class Plan:
    """How to work with the rows of some `layers`, of which the first `known` may have weights.

    The route is the quickest that fits in memory, unless one is `forced`.
    """

    structure: Structure
    layers: list[Layer]
    backend: Backend
    known: int
    forced: type[Route] | None = None

    @cached_property
    def _stations(self) -> list[Stations]:
        return [Stations(layer, self.known) for layer in self.layers]

    def rough_cost(self, kind: type[Route]) -> Cost:
        if kind is SparseRoute:
            return sparse_cost(self.structure, self.layers, self.backend)
        return (station_cost if kind is StationRoute else dense_cost)(self.structure, self._stations)

    def cost(self, kind: type[Route] | None = None) -> Cost:
        """That of a route, or of the chosen one. Near the limit on memory, the sparse one's graph is analysed."""
        rough = self.rough_cost(kind := kind or self.kind)
        close = kind is SparseRoute and 1 / _ROUGH < rough.bytes / memory_limit() < _ROUGH
        if close and sum(layer.size for layer in self.layers) <= _QUICKLY_ANALYSED:
            return sparse_cost(self.structure, self.layers, self.backend, self._graph)
        return rough

    @cached_property
    def kind(self) -> type[Route]:
        if self.forced:
            return self.forced
        kinds: list[type[Route]] = [StationRoute, SparseRoute if self.backend.general else DenseRoute]
        kinds.sort(key=lambda kind: self.rough_cost(kind).flops)
        fitting = (kind for kind in kinds if self.cost(kind).bytes <= memory_limit())
        return next(fitting, None) or min(kinds, key=lambda kind: self.cost(kind).bytes)

    @cached_property
    def _graph(self) -> Graph:
        return Graph(self.structure, self.layers, uniform=not self.backend.mixed_sizes)

    def covariance(self, phi: np.ndarray, gradient: bool = False) -> Covariance:
        if self.kind is SparseRoute:
            return Covariance(self.structure, self.layers, phi, self.backend, gradient)
        return StationCovariance(self.structure, self._stations, phi, self.backend)

    def route(self, covariance: Covariance, weights: np.ndarray) -> Route:
        if isinstance(covariance, StationCovariance):
            return (StationRoute if self.kind is StationRoute else DenseRoute)(covariance, weights)
        return SparseRoute(self._graph, covariance, weights)
