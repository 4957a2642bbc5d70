"""`C` from one sparse indefinite system over all the layers. Its cost hardly grows with the rows."""

from __future__ import annotations

from collections.abc import Collection
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from ..ad import workspace
from ..arrays import STEP
from ..components.base import Operator
from .covariance import Covariance, Gradient
from .graph import Graph


class SparseRoute:
    def __init__(self, graph: Graph, covariance: Covariance, weights: np.ndarray) -> None:
        self._graph, self._covariance, self._weights = graph, covariance, weights
        self._a, values = self._loadings(None), workspace.empty(graph.starts[-1])
        values[:] = 0
        for i, layer in enumerate(covariance.layers):
            blocks, q, n = graph.blocks(values, i, i), graph.terms[i], layer.elements.n
            (r, d), B, size = covariance.links(layer), self._operator(i), graph.sizes[i]
            own = np.zeros((len(B), size, size))
            own[:, q : 2 * q, :q], own[:, :q, q : 2 * q], own[:n, 2 * q :, 2 * q :] = (
                B,
                B.mT,
                np.eye(size - 2 * q),
            )
            blocks[graph.starts[graph.within[i]]] = own
            drive = sum(
                covariance.fields[k].operator.D[:, None, None] * np.outer(s, s) for k, s in self._sources(i)
            )
            blocks[graph.starts[graph.within[i][:, :n]], q : 2 * q, q : 2 * q] = (
                -d[:, None, None, None] * drive
            )
            blocks[graph.starts[graph.between[i]], q : 2 * q, :q] = (
                -r[layer.linked, None, None, None] * B[graph.directed[i].data]
            )
        for i, j, entries, pairs in graph.couplings:
            precision = (pairs @ weights)[:, None, None] * np.outer(self._a[i], self._a[j])
            graph.blocks(values, i, j)[graph.starts[entries], : graph.terms[i], : graph.terms[j]] = precision
        shaped = values.reshape(-1, graph.block, graph.block) if graph.pattern.sizes is None else values
        self._factor = covariance.backend.analyse(graph.pattern, graph.block).factor(shaped)

    def _loadings(self, parts: Collection[int] | None) -> list[np.ndarray]:
        """Each layer's `a`, with zeros for the components that are not among the `parts`."""
        operators, layers = self._covariance.fields.operators, self._covariance.layers
        return [
            np.concatenate([operators[k].a * (parts is None or k in parts) for k in each.members])
            for each in layers
        ]

    def _sources(self, i: int) -> list[tuple[int, np.ndarray]]:
        """Each member of a layer, with its `source` among all the layer's terms."""
        members = self._covariance.layers[i].members
        return list(
            zip(members, block_diag(*(self._covariance.fields[k].source for k in members)), strict=True)
        )

    def _operator(self, i: int) -> np.ndarray:
        """One copy's `B`: (the mesh's entries, terms, terms)."""
        layer = self._covariance.layers[i]
        operators = [self._covariance.fields.operators[k] for k in layer.members]
        B = np.column_stack([o.L for o in operators for _ in o.a])[:, None] * np.eye(self._graph.terms[i])
        B[: layer.elements.n] += layer.elements.mass[:, None, None] * block_diag(*(o.T for o in operators))
        return B

    @property
    def logdet(self) -> float:
        fields, layers = self._covariance.fields, self._covariance.layers
        return float(
            self._factor.logdet
            - 2 * sum(each.count * fields[k].logdet for each in layers for k in each.members)
        )

    def times(self, columns: np.ndarray) -> np.ndarray:
        graph, layers = self._graph, list(enumerate(self._covariance.layers))
        if not columns.size:
            return np.zeros(columns.shape)
        rhs = np.zeros((graph.row_starts[-1], columns.shape[1]))
        for i, layer in layers:
            graph.vectors(rhs, i)[:] = self._a[i][:, None] * (layer.matrix.T @ columns)[:, None]
        solution = np.asarray(self._factor.solve(rhs))
        return np.sum(
            [
                layer.matrix @ np.einsum("j,njk->nk", self._a[i], graph.vectors(solution, i))
                for i, layer in layers
            ],
            axis=0,
        )

    @cached_property
    def _inverse(self) -> np.ndarray:
        return np.ascontiguousarray(self._factor.selected_inverse()).ravel()

    @cached_property
    def _coupled(self) -> list[np.ndarray]:
        """The covariances of the terms at each coupling's entries, counted as often as they occur."""
        graph, found = self._graph, []
        for i, j, entries, _ in graph.couplings:
            blocks = graph.blocks(self._inverse, i, j)[
                graph.starts[entries], : graph.terms[i], : graph.terms[j]
            ]
            found.append(blocks * graph.pattern.multiplicity[entries, None, None])
        return found

    def variances(self, parts: Collection[int] | None = None) -> np.ndarray:
        a, couplings = self._loadings(parts), zip(self._graph.couplings, self._coupled, strict=True)
        return np.sum(
            [
                pairs.T @ (Z.reshape(len(Z), -1) @ np.outer(a[i], a[j]).ravel())
                for (i, j, _, pairs), Z in couplings
            ],
            axis=0,
        )

    def logdet_gradient(self) -> Gradient:
        graph, covariance = self._graph, self._covariance
        a_bars, bars, temporal = [0 * a for a in self._a], {}, np.zeros(len(covariance.temporal_places))
        for (i, j, _, pairs), Z in zip(graph.couplings, self._coupled, strict=True):
            total = np.tensordot(pairs @ self._weights, Z, 1)
            a_bars[i] += total @ self._a[j]
            a_bars[j] += self._a[i] @ total
        for i, layer in enumerate(covariance.layers):
            inverse, q, mesh = graph.blocks(self._inverse, i, i), graph.terms[i], layer.elements
            (r, d), entry = covariance.links(layer), graph.directed[i].data
            within = inverse[graph.starts[graph.within[i]]]
            total = within.sum(axis=0) * mesh.pattern.multiplicity[:, None, None]
            B_bar = total[:, q : 2 * q, :q] + total[:, :q, q : 2 * q].mT
            r_bar, d_bar, start = np.zeros(layer.count), np.zeros(layer.count), 0
            if layer.linked.size:
                between = -2 * inverse[graph.starts[graph.between[i]], q : 2 * q, :q]
                np.add.at(B_bar, entry, np.tensordot(r[layer.linked], between, 1))
                r_bar[layer.linked] = np.tensordot(between, self._operator(i)[entry], 3)
            for k, source in self._sources(i):
                field = covariance.fields[k]
                own, start = slice(start, start + len(field.source)), start + len(field.source)
                drive = -np.tensordot(within[:, : mesh.n, q : 2 * q, q : 2 * q], np.outer(source, source))
                d_bar += drive @ field.operator.D
                L_bar, T_bar = (
                    np.trace(B_bar[:, own, own], axis1=1, axis2=2),
                    np.tensordot(mesh.mass, B_bar[: mesh.n, own, own], 1),
                )
                bars[k] = Operator(L_bar, d @ drive, a_bars[i][own], T_bar).plus(
                    -2 * layer.count, field.logdet_gradient()
                )
            for place, (r_step, d_step) in enumerate(covariance.stepped_links(layer)):
                temporal[place] += (r_bar @ r_step + d_bar @ d_step).imag / STEP
        return Gradient([bars[k] for k in sorted(bars)], temporal)
