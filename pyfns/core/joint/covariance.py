"""`Sigma`: its products, its draws and its derivatives. A layer adds `A (R kron V) A'`, with `R` between its copies."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from ..ad.backend import Backend
from ..arrays import STEP
from ..components.base import Operator
from ..field import Field, Fields, weigh
from ..structure import Structure
from .layers import Layer


class Gradient(NamedTuple):
    """A gradient in the components' operators, and in the parameters that link times."""

    operators: list[Operator]
    temporal: np.ndarray

    def plus(self, weight: float, other: Gradient) -> Gradient:
        pairs = zip(self.operators, other.operators, strict=True)
        return Gradient([a.plus(weight, b) for a, b in pairs], self.temporal + weight * other.temporal)


def carry(values: np.ndarray, r: np.ndarray) -> np.ndarray:
    """Add to each copy, along the second axis, `r` times the one before. This overwrites `values`."""
    for c in np.flatnonzero(r):
        values[:, c] += r[c] * values[:, c - 1]
    return values


def mix(values: np.ndarray, r: np.ndarray, d: np.ndarray) -> np.ndarray:
    """`R = Phi^-1 diag(d) Phi'^-1` times `values`, of shape (vertices, copies, columns)."""
    back = carry(values[:, ::-1].astype(r.dtype), np.roll(r[::-1], 1))[:, ::-1]
    return carry(back * d[:, None], r)


class Covariance:
    """`Sigma` at `phi`. With `invert`, the fields can give the gradients of their determinants."""

    def __init__(
        self,
        structure: Structure,
        layers: list[Layer],
        phi: np.ndarray,
        backend: Backend,
        invert: bool = False,
    ) -> None:
        self.structure, self.layers, self.backend = structure, layers, backend
        self.fields, self.rows = Fields(structure, phi, backend, invert), len(layers[0].nodes)
        self.temporal_places = (
            structure.places[structure.temporal] if structure.temporal else np.zeros(0, int)
        )
        self._theta = phi[self.temporal_places]

    def links(self, layer: Layer) -> tuple[np.ndarray, np.ndarray]:
        """`r` and `d` of the layer's copies."""
        if layer.temporal is None:
            return np.zeros(layer.count), np.ones(layer.count)
        return layer.temporal.links(self._theta, layer.gaps, layer.times)

    def stepped_links(self, layer: Layer) -> list[tuple[np.ndarray, np.ndarray]]:
        """`r` and `d` after a complex step in each parameter that links the layer's copies."""
        steps = 1j * STEP * np.eye(len(self._theta))
        return [
            layer.temporal.links(self._theta + step, layer.gaps, layer.times)
            for step in steps
            if layer.temporal
        ]

    def _members(self, parts: Collection[int] | None = None) -> Iterator[tuple[int, Layer, Field]]:
        chosen = ((k, layer) for layer in self.layers for k in layer.members if parts is None or k in parts)
        return ((k, layer, self.fields[k]) for k, layer in chosen)

    @staticmethod
    def _apply(layer: Layer, field: Field, z: np.ndarray) -> np.ndarray:
        return layer.to_rows(weigh(field.operator.a, field.propagate(field.adjoint(z.reshape(len(z), -1)))))

    def times(self, columns: np.ndarray, parts: Collection[int] | None = None) -> np.ndarray:
        """`Sigma columns`, or with the covariance of the components `parts` alone."""
        result = np.zeros(columns.shape)
        for _, layer, field in self._members(parts) if columns.size else ():
            result += self._apply(layer, field, mix(layer.to_vertices(columns), *self.links(layer)))
        return result

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draws at the rows, a column each."""
        result = np.zeros((self.rows, count))
        for _, layer, field in self._members():
            (r, d), D = self.links(layer), field.operator.D
            xi = carry(np.sqrt(np.outer(D, d))[..., None] * rng.standard_normal((len(D), len(d), count)), r)
            result += layer.to_rows(weigh(field.operator.a, field.respond(xi.reshape(len(D), -1))))
        return result

    def quadratic_gradient(self, columns: np.ndarray, weight: np.ndarray) -> Gradient:
        """The gradient of `trace(weight columns' Sigma columns)`, for a symmetric `weight`."""
        bars, temporal = {}, np.zeros(len(self._theta))
        for k, layer, field in self._members():
            z, D = layer.to_vertices(columns), field.operator.D[:, None]
            l = field.adjoint(z.reshape(len(z), -1))
            gathered = field.gather(l)
            weighted = gathered.reshape(z.shape) @ weight
            paired = mix(weighted, *self.links(layer)).reshape(len(z), -1)
            x = field.respond(D * paired)
            bars[k] = field.quadratic_gradient(
                l, x, x.reshape(len(x), -1) @ z.ravel(), np.vecdot(gathered, paired)
            )
            for i, links in enumerate(self.stepped_links(layer)):
                temporal[i] += np.vdot(D * gathered, mix(weighted, *links).imag) / STEP
        return Gradient([bars[k] for k in sorted(bars)], temporal)

    def pull_back(self, gradient: Gradient) -> np.ndarray:
        """The gradient in `phi`."""
        result = self.fields.pull_back(gradient.operators)
        result[self.temporal_places] += gradient.temporal
        return result

    def slopes(self, vector: np.ndarray, entries: np.ndarray) -> np.ndarray:
        """`dSigma vector` along each of `phi[entries]`, a column each."""
        result, layer_of = np.zeros((self.rows, len(entries))), {k: layer for k, layer, _ in self._members()}
        for k, columns, derivatives in self.fields.push_forward(entries):
            layer, field = layer_of[k], self.fields[k]
            z = mix(layer.to_vertices(vector[:, None]), *self.links(layer))[..., 0]
            many = layer.count > len(z)  # then the derivatives of V itself are the smaller work
            basis = np.eye(len(z)) if many else z
            l = field.adjoint(basis)
            x = field.propagate(l)
            moved = np.stack(
                [
                    field.covary_slopes(basis[:, c], l[..., c], x[..., c], derivatives)
                    for c in range(basis.shape[1])
                ]
            )
            moved = np.tensordot(z.T, moved, 1) if many else moved
            result[:, columns] += layer.matrix @ moved.reshape(layer.size, -1)
        for _, layer, field in self._members():
            for place, links in zip(self.temporal_places, self.stepped_links(layer), strict=False):
                z = mix(layer.to_vertices(vector[:, None]), *links).imag / STEP
                result[:, entries == place] += self._apply(layer, field, z)
        return result
