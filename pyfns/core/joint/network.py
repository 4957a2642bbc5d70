"""`Sigma` through the stations: the distinct places of the fitted rows. No mesh is solved once per time."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..ad.backend import Backend
from ..arrays import STEP
from ..elements import Nodes
from ..kriging import prior_covariance
from ..loadings import Loadings
from ..structure import Structure
from .covariance import Covariance, Gradient, carry, mix
from .layers import Layer


class _Places(Nodes):
    def __init__(self, n: int) -> None:
        self.n = n


class Stations:
    """A layer whose first `known` rows are the fitted ones.

    `A` takes the vertices to their `n` places, and `fitted` has those rows with the places for its vertices. `new`
    has the other rows, on the `copies` that they need.
    """

    def __init__(self, layer: Layer, known: int) -> None:
        copy, vertices = np.divmod(layer.nodes[:known], layer.elements.n)
        place = np.zeros(known, np.int64)
        for column in (*vertices.T, *layer.weights[:known].T[1:]):
            codes = np.unique(column, return_inverse=True)[1]
            _, first, place = np.unique(place * known + codes, return_index=True, return_inverse=True)
        self.layer, self.n, self.copy, self.place = layer, len(first), copy[:, 0], place
        self.A = _rows(layer, first)
        nodes = (self.copy * self.n + place)[:, None]
        self.fitted = replace(layer, elements=_Places(self.n), nodes=nodes, weights=np.ones((known, 1)))
        self.new, self.copies = layer.take(slice(known, None))

    @cached_property
    def new_copy(self) -> np.ndarray:
        return self.copies[self.new.nodes[:, 0] // self.layer.elements.n]

    def at_new(self, rows: np.ndarray) -> sp.csr_array:
        """From one copy's vertices to some of the new rows."""
        return _rows(self.new, rows)


def _rows(layer: Layer, rows: np.ndarray) -> sp.csr_array:
    n, each = layer.elements.n, layer.nodes.shape[1]
    entries = layer.weights[rows].ravel(), (layer.nodes[rows] % n).ravel(), np.arange(len(rows) + 1) * each
    return sp.csr_array(entries, (len(rows), n))


class StationCovariance(Covariance):
    """`Sigma` at `phi`. Between fitted rows, a layer adds `R kron K`."""

    def __init__(
        self, structure: Structure, stations: list[Stations], phi: np.ndarray, backend: Backend
    ) -> None:
        super().__init__(structure, [each.layer for each in stations], phi, backend)
        self.stations, self.known = stations, len(stations[0].place)
        self.loadings = {k: Loadings(self.fields[k], own.A) for own in stations for k in own.layer.members}
        self._priors: dict[int, np.ndarray] = {}

    def _each(self, parts: Collection[int] | None = None) -> Iterator[tuple[Stations, Loadings]]:
        for own in self.stations:
            yield from ((own, self.loadings[k]) for k in own.layer.members if parts is None or k in parts)

    def at_stations(self, own: Stations) -> np.ndarray:
        """A layer's `K`."""
        return np.sum([self.loadings[k].K for k in own.layer.members], axis=0)

    def _spread(self, own: Stations, loadings: Loadings, z: np.ndarray) -> np.ndarray:
        """At all the rows, the covariance with the stations times `z`: (stations, copies, columns)."""
        fitted = own.fitted.to_rows(loadings.K @ z.reshape(own.n, -1))
        if self.rows == self.known:
            return fitted
        return np.vstack([fitted, own.new.to_rows(loadings.cross @ z[:, own.copies].reshape(own.n, -1))])

    def times(self, columns: np.ndarray, parts: Collection[int] | None = None) -> np.ndarray:
        result, (fitted, new) = np.zeros(columns.shape), np.split(columns, [self.known])
        for own, loadings in self._each(parts) if columns.size else ():
            links = self.links(own.layer)
            if fitted.any():
                result += self._spread(own, loadings, mix(own.fitted.to_vertices(fitted), *links))
            if new.any():
                z, seen = own.new.to_vertices(new), np.zeros((own.n, own.layer.count, new.shape[1]))
                seen[:, own.copies] = np.tensordot(loadings.cross.T, z, 1)
                result[: self.known] += own.fitted.to_rows(mix(seen, *links))
                result[self.known :] += self._apply(own.new, loadings.field, mix(z, *self.links(own.new)))
        return result

    def _noise(self, layer: Layer, size: int, count: int, rng: np.random.Generator) -> np.ndarray:
        r, d = self.links(layer)
        return carry(np.sqrt(d)[:, None] * rng.standard_normal((size, len(d), count)), r)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """The white noise that the stations see is drawn at all times, and the rest only at those of new rows."""
        result = np.zeros((self.rows, count))
        for own, loadings in self._each():
            basis, root = np.linalg.qr(loadings.white)
            seen = self._noise(own.layer, len(root), count, rng)
            result[: self.known] += own.fitted.to_rows(root.T @ seen.reshape(len(root), -1))
            if self.rows > self.known:
                white = self._noise(own.new, len(basis), count, rng).reshape(len(basis), -1)
                white += basis @ (seen[:, own.copies].reshape(len(root), -1) - basis.T @ white)
                result[self.known :] += own.new.to_rows(loadings.colour(white))
        return result

    def gradient_of(self, K_bars: list[np.ndarray], r_bar: np.ndarray, d_bar: np.ndarray) -> Gradient:
        """From the gradients in each layer's `K`, and in the first layer's links."""
        bars = {
            k: self.loadings[k].pull_back((bar + bar.T) / 2)
            for layer, bar in zip(self.layers, K_bars, strict=True)
            for k in layer.members
        }
        temporal = [(r_bar @ r + d_bar @ d).imag / STEP for r, d in self.stepped_links(self.layers[0])]
        return Gradient([bars[k] for k in sorted(bars)], np.array(temporal))

    def quadratic_gradient(self, columns: np.ndarray, weight: np.ndarray) -> Gradient:
        K_bars, temporal = [], np.zeros(len(self.temporal_places))
        for own in self.stations:
            z = own.fitted.to_vertices(columns)
            weighted = z @ weight
            K_bars.append(np.tensordot(z, mix(weighted, *self.links(own.layer)), ([1, 2], [1, 2])))
            for i, links in enumerate(self.stepped_links(own.layer)):
                temporal[i] += (
                    np.vdot(np.tensordot(self.at_stations(own), z, 1), mix(weighted, *links).imag) / STEP
                )
        nothing = np.zeros(self.layers[0].count)
        return self.gradient_of(K_bars, nothing, nothing)._replace(temporal=temporal)

    def slopes(self, vector: np.ndarray, entries: np.ndarray) -> np.ndarray:
        """The `vector` must be zero at new rows."""
        result, owner = (
            np.zeros((self.rows, len(entries))),
            {k: own for own in self.stations for k in own.layer.members},
        )
        for k, columns, derivatives in self.fields.push_forward(entries):
            own = owner[k]
            z = mix(own.fitted.to_vertices(vector[: self.known, None]), *self.links(own.layer))[..., 0]
            moved = self.loadings[k].slopes(z, derivatives, own.A)
            result[: self.known, columns] += moved[own.copy, own.place]
            if self.rows > self.known:
                vertices = sp.eye_array(own.layer.elements.n, format="csr")
                moved = self.loadings[k].slopes(z[:, own.copies], derivatives, vertices)
                result[self.known :, columns] += own.new.matrix @ moved.reshape(own.new.size, -1)
        for own, loadings in self._each():
            for place, links in zip(self.temporal_places, self.stepped_links(own.layer), strict=False):
                z = mix(own.fitted.to_vertices(vector[: self.known, None]), *links).imag / STEP
                result[:, entries == place] += self._spread(own, loadings, z)
        return result

    def prior_variances(self, own: Stations, k: int) -> np.ndarray:
        """The variance of component `k` at the new rows, where `R` is 1."""
        mesh, new = self.structure.elements, own.new
        if new.elements is not mesh:
            return np.full(len(new.nodes), self.loadings[k].K[0, 0])
        if k not in self._priors:
            matrix, vertices = mesh.pattern.matrix(prior_covariance(self.fields.only(k))), new.nodes % mesh.n
            self._priors[k] = np.sum(
                [
                    (2 - (i == j))
                    * new.weights[:, i]
                    * new.weights[:, j]
                    * matrix[vertices[:, i], vertices[:, j]]
                    for i, j in zip(*np.triu_indices(3), strict=True)
                ],
                axis=0,
            )
        return self._priors[k]
