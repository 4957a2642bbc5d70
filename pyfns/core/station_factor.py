"""One sparse term at some stations: its covariance `K` there, and the way back to the mesh."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from .field import Field, weigh
from .latent.base import Operator

# What a vertex, partial fraction and station cost in a value and gradient, in flops.
_PER_SOLVED_ENTRY = 1900.0


class StationFactor:
    """`A` takes the vertices to the stations, whose values are `white'` times white noise."""

    def __init__(self, field: Field, A: sp.csr_array) -> None:
        self.field, self.A, self._root = field, A, np.sqrt(field.operator.D)[:, None]
        self._l = field.adjoint(A.T.toarray(order="C"))
        self.white = self._root * field.gather(self._l)
        self.K = self.white.T @ self.white

    def _respond(self, white: np.ndarray) -> np.ndarray:
        return self.field.respond(self._root * white)

    def colour(self, white: np.ndarray) -> np.ndarray:
        """The term at the vertices, for these columns of white noise."""
        return weigh(self.field.operator.a, self._respond(white))

    @cached_property
    def cross(self) -> np.ndarray:
        """The covariance of the vertices with the stations."""
        return self.colour(self.white)

    def pull_back(self, K_adjoint: np.ndarray) -> Operator:
        """The gradient in the operator, from a symmetric one in `K`."""
        paired, A = self.white @ K_adjoint, self.A.tocoo()
        D_adjoint, x = np.vecdot(self.white, paired) / self.field.operator.D, self._respond(paired)
        return self.field.quadratic_gradient(self._l, x, x[:, A.col, A.row] @ A.data, D_adjoint)

    def slopes(self, z: np.ndarray, derivatives: Operator, onto: sp.csr_array) -> np.ndarray:
        """The derivatives of `onto @ cross @ z`: (columns of `z`, rows of `onto`, derivatives)."""
        many = z.shape[1] > len(z)  # then the derivatives of `cross` itself are the smaller work
        basis = np.eye(len(z)) if many else z
        columns = zip(
            (self.A.T @ basis).T, (self._l @ basis).T, self._respond(self.white @ basis).T, strict=True
        )
        moved = np.stack([onto @ self.field.covary_slopes(v, l.T, x.T, derivatives) for v, l, x in columns])
        return np.tensordot(z.T, moved, 1) if many else moved


def flops(vertices: int, fractions: int, stations: int) -> float:
    """What one term's `K` and its gradient cost."""
    return float(stations) * vertices * (_PER_SOLVED_ENTRY * fractions + 3 * stations)


def entries(vertices: int, fractions: int, stations: int) -> float:
    """How many numbers they hold at their peak, with the term's factors."""
    return float(vertices) * (stations * (3 * fractions + 3) + 5 * fractions * np.log2(vertices + 1))
