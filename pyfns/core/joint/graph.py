"""The graph of the joint system `M = [[A' W A, B'], [B, -D]]`. A node holds a layer's `x` and `l` at one vertex."""

from __future__ import annotations

from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.lib.stride_tricks import as_strided

from ..ad import Pattern
from ..structure import Structure
from .layers import Layer


class Coupling(NamedTuple):
    """The `entries` at which rows join two layers. `pairs @ w` is `A_first' diag(w) A_second` there."""

    first: int
    second: int
    entries: np.ndarray
    pairs: sp.csc_array


class Graph:
    """Each layer's entries: `within` (copies, the mesh's entries), and `between` (linked copies, `directed`).

    A back end that needs `uniform` nodes gets them padded to the largest size.
    """

    def __init__(self, structure: Structure, layers: list[Layer], uniform: bool) -> None:
        self.terms = [sum(len(structure.latent[k].source) for k in layer.members) for layer in layers]
        self.sizes = [2 * (max(self.terms) if uniform else q) for q in self.terms]
        counts = [layer.size for layer in layers]
        first = np.cumsum([0, *counts])
        self.row_starts = np.cumsum([0, *np.multiply(counts, self.sizes)])
        self.directed = [layer.elements.pattern.positions.tocoo() for layer in layers]
        within, between, shared = [], [], {}
        for layer, start, directed in zip(layers, first, self.directed, strict=False):
            pattern, copies = (
                layer.elements.pattern,
                start + layer.elements.n * np.arange(layer.count)[:, None],
            )
            within.append((copies + pattern.rows, copies + pattern.cols))
            between.append((copies[layer.linked] + directed.row, copies[layer.linked - 1] + directed.col))
        for second, one in combinations_with_replacement(range(len(layers)), 2):
            a, b = layers[one], layers[second]
            mine, theirs = np.nonzero(np.tri(a.nodes.shape[1], b.nodes.shape[1], 0 if a is b else 3))
            nodes = first[one] + a.nodes[:, mine], first[second] + b.nodes[:, theirs]
            shared[one, second] = nodes, a.weights[:, mine] * b.weights[:, theirs]

        if len(layers) == layers[0].count == 1:
            pattern = layers[0].elements.pattern  # whose analysis other fits share
        else:
            edges = [*within, *between, *(nodes for (i, j), (nodes, _) in shared.items() if i != j)]
            pattern = Pattern.from_edges(
                first[-1], *(np.concatenate([e[side].ravel() for e in edges]) for side in (0, 1))
            )
        self.pattern, self.block = pattern, self.sizes[0]
        if len(set(self.sizes)) > 1:
            self.pattern, self.block = (
                Pattern(pattern.n, pattern.rows, pattern.cols, np.repeat(self.sizes, counts)),
                1,
            )
        self.starts = self.pattern.value_starts(self.block)
        self.within, self.between = ([pattern.find(*pair) for pair in pairs] for pairs in (within, between))
        self.couplings = []
        for (one, second), (nodes, products) in shared.items():
            entries, which = np.unique(pattern.find(*nodes), return_inverse=True)
            rows, each = products.shape
            pairs = sp.csc_array(
                (products.ravel(), which.ravel(), np.arange(rows + 1) * each), (len(entries), rows)
            )
            self.couplings.append(Coupling(one, second, entries, pairs))

    def blocks(self, values: np.ndarray, first: int, second: int) -> np.ndarray:
        """A view of the flat `values` in which `[starts[entry]]` is the block of an entry between two layers."""
        height, width = self.sizes[first], self.sizes[second]
        return as_strided(values, (len(values) - height * width + 1, height, width), (8, 8 * width, 8))

    def vectors(self, whole: np.ndarray, layer: int) -> np.ndarray:
        """A view of a layer's `x` in some columns of the system: (nodes, terms, columns)."""
        own = whole[self.row_starts[layer] : self.row_starts[layer + 1]]
        return own.reshape(-1, self.sizes[layer], whole.shape[1])[:, : self.terms[layer]]
