"""Where the rows lie in a model's latent components, which come in layers of copies."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..components.base import CHANGING
from ..components.temporal import Temporal
from ..elements import Nodes
from ..structure import Structure


class Sites(NamedTuple):
    """Each row's triangle and barycentric weights, replicate, time, and level of each grouping (rows, groupings)."""

    triangle: np.ndarray
    weights: np.ndarray
    replicate: np.ndarray
    time: np.ndarray
    levels: np.ndarray

    def then(self, others: Sites) -> Sites:
        return Sites(*map(np.concatenate, zip(self, others, strict=True)))

    def corners(self, triangles: np.ndarray) -> tuple[Sites, np.ndarray]:
        """The distinct corners of the rows' triangles, at the rows' times, and which three each row has."""
        occasion = np.unique(self.replicate + 1j * self.time, return_inverse=True)[1]
        keys = occasion[:, None] * (triangles.max() + 1) + triangles[self.triangle]
        _, first, which = np.unique(keys, return_index=True, return_inverse=True)
        return Sites(*(part[first // 3] for part in self))._replace(weights=np.eye(3)[first % 3]), which


@dataclass(frozen=True, eq=False)
class Layer:
    """The latent components `members`, which share `count` copies of the `elements`.

    Node `c * n + v` is vertex `v` of copy `c`. Each row has `weights` at its `nodes`. Copies are independent, unless
    they belong to one of the `series`, in which they follow each other at the `times`.
    """

    members: list[int]
    elements: Nodes
    count: int
    nodes: np.ndarray
    weights: np.ndarray
    series: np.ndarray
    times: np.ndarray
    temporal: Temporal | None

    @property
    def size(self) -> int:
        return self.count * self.elements.n

    @cached_property
    def gaps(self) -> np.ndarray:
        """The time since the copy before, or NaN for the first of a series."""
        return np.where(np.diff(self.series, prepend=np.nan) == 0, np.diff(self.times, prepend=0), np.nan)

    def take(self, rows: slice) -> tuple[Layer, np.ndarray]:
        """These rows alone, on the copies that they lie in, with the numbers that those have here."""
        copy, vertices = np.divmod(self.nodes[rows], self.elements.n)
        used = np.flatnonzero(np.bincount(copy[:, 0]))
        nodes = np.searchsorted(used, copy[:, :1]) * self.elements.n + vertices
        series, times = self.series[used], self.times[used]
        return replace(
            self, count=len(used), nodes=nodes, weights=self.weights[rows], series=series, times=times
        ), used

    @cached_property
    def matrix(self) -> sp.csr_array:
        """From the nodes to the rows. It has arrays of its own, since SciPy may sort them in place."""
        rows, each = self.nodes.shape
        return sp.csr_array(
            (self.weights.flatten(), self.nodes.flatten(), np.arange(rows + 1) * each), (rows, self.size)
        )

    @property
    def linked(self) -> np.ndarray:
        """The copies that depend on the one before."""
        return np.flatnonzero(np.isfinite(self.gaps) & bool(self.temporal and self.temporal.kind != "iid"))

    def to_vertices(self, columns: np.ndarray) -> np.ndarray:
        """`A' columns`, as (vertices, copies, columns)."""
        return (self.matrix.T @ columns).reshape(self.count, self.elements.n, -1).swapaxes(0, 1)

    def to_rows(self, values: np.ndarray) -> np.ndarray:
        """`A values`, from (vertices, copies times columns)."""
        by_copy = values.reshape(self.elements.n, self.count, -1).swapaxes(0, 1)
        return self.matrix @ by_copy.reshape(self.size, -1)


def layers_at(structure: Structure, sites: Sites) -> list[Layer]:
    """A copy for each replicate, each replicate's time or each level that the `sites` have."""
    layers, keys = [], [component.layer for component in structure.latent]
    for key in dict.fromkeys(keys):
        members, changing = [k for k, own in enumerate(keys) if own == key], key == CHANGING
        elements = structure.latent[members[0]].elements
        if isinstance(key, int):
            labels, vertices = sites.levels[:, key] + 0j, np.zeros((len(sites.time), 1), np.int64)
            weights = 1.0 + vertices
        else:
            labels = sites.replicate + 1j * sites.time * changing
            vertices, weights = structure.elements.triangles[sites.triangle], sites.weights
        distinct, copy = np.unique(labels, return_inverse=True)
        nodes, temporal = copy[:, None] * elements.n + vertices, structure.temporal if changing else None
        layers.append(
            Layer(members, elements, len(distinct), nodes, weights, distinct.real, distinct.imag, temporal)
        )
    return layers
