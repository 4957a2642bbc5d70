"""The field before any data: solves with its operator, and derivatives of its covariance.

Write `B` for the operator on all terms together, and `V` for the covariance of `w`. For any `z` at the
vertices, `l = B'^-1 (a z)` and `x = B^-1 (D l)` give `V z = sum_j a_j x_j`. Arrays over terms have the shape
(terms, vertices, columns).
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from .ad import workspace
from .ad.backend import Backend, Factor
from .operator import Operator
from .products import outer_on_pattern, subtract_products
from .structure import Structure


def weigh(weights: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """Weighted sums over the terms."""
    return np.tensordot(weights, terms, 1)


class State(NamedTuple):
    """`alpha = S^-1 y` for some columns `y`, with the `l` and the `x` of `z = A' alpha`."""

    alpha: np.ndarray
    l: np.ndarray
    x: np.ndarray


class Field:
    """An operator with the factors of its diagonal blocks `B_j = L + T_jj C`, made in the background."""

    def __init__(
        self, structure: Structure, operator: Operator, backend: Backend, invert: bool = False
    ) -> None:
        self.structure, self.operator, self.backend = structure, operator, backend
        self.mesh, self.team = structure.elements, backend.team
        self._solver = backend.analyse(self.mesh.pattern)
        self._jobs = [self.team.submit(partial(self._factor, j, invert)) for j in range(len(operator.a))]

    def _factor(self, j: int, invert: bool) -> tuple[Factor, np.ndarray]:
        values = self.operator.L[self.structure.owner[j]].copy()
        values[: self.mesh.n] += self.operator.T[j, j] * self.mesh.mass
        factor = self._solver.factor(values)
        return factor, np.asarray(factor.selected_inverse()) if invert else np.zeros(0)

    @property
    def logdet(self) -> float:
        """`log det B`."""
        return float(sum(job.result()[0].logdet for job in self._jobs))

    def logdet_gradient(self) -> Operator:
        """The gradient of `log det B`. The field must have been made with `invert`."""
        inverses = np.stack([job.result()[1] for job in self._jobs]) * self.mesh.pattern.multiplicity
        T_bar = np.diag(inverses[:, : self.mesh.n] @ self.mesh.mass)
        return Operator(self._by_field(inverses), 0 * self.operator.D, 0 * self.operator.a, T_bar)

    def _by_field(self, per_term: np.ndarray) -> np.ndarray:
        return np.stack(
            [per_term[self.structure.owner == f].sum(axis=0) for f in range(len(self.operator.L))]
        )

    def solve(self, rhs: np.ndarray, transpose: bool = False) -> np.ndarray:
        """Overwrite `rhs` with `B^-1 rhs`, or with `B'^-1 rhs`."""
        factors, links = [job.result()[0] for job in self._jobs], np.tril(self.operator.T, -1)
        order, links = (range(len(rhs))[::-1], links.T) if transpose else (range(len(rhs)), links)

        def step(j: int) -> None:
            for k in np.flatnonzero(links[j]):
                rhs[j] -= links[j, k] * self.mesh.mass[:, None] * rhs[k]
            rhs[j] = factors[j].solve(rhs[j])

        if links.any():
            for j in order:
                step(j)
        else:
            self.team.map(step, order)
        return rhs

    def adjoint(self, z: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """`l` for the columns `z`, with other `weights` in the place of `a` if they are given."""
        a = self.operator.a if weights is None else weights
        return self.solve(
            np.multiply(a[:, None, None], z, out=workspace.empty(len(a), *z.shape)), transpose=True
        )

    def gather(self, l: np.ndarray) -> np.ndarray:
        """For each field, the sum of `l` over the terms that its noise drives."""
        return weigh(self.structure.source, l)

    def respond(self, xi: np.ndarray) -> np.ndarray:
        """`x` for the noise `xi`, of shape (fields, vertices, columns)."""
        rhs = workspace.empty(len(self.operator.a), *xi.shape[1:])
        np.matmul(self.structure.source.T, xi.reshape(len(xi), -1), out=rhs.reshape(len(rhs), -1))
        return self.solve(rhs)

    def propagate(self, l: np.ndarray) -> np.ndarray:
        """`x = B^-1 (D l)`."""
        return self.respond(self.operator.D[:, :, None] * self.gather(l))

    def covary(self, z: np.ndarray) -> np.ndarray:
        """`V z`."""
        return weigh(self.operator.a, self.propagate(self.adjoint(z)))

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draws of `w`, a column each."""
        noise = np.moveaxis(rng.standard_normal((count, *self.operator.D.shape)), 0, -1)
        return weigh(self.operator.a, self.respond(np.sqrt(self.operator.D)[:, :, None] * noise))

    def quadratic_gradient(self, l: np.ndarray, x: np.ndarray, Ax: np.ndarray, Dl: np.ndarray) -> Operator:
        """The gradient of `trace(W z' V z)` for a symmetric `W`, from `d(z' V z) = 2 z' x da - 2 l' dB x + l' dD l`.

        `l` belongs to `z`, and `x` to `z W`. `Ax` is `trace(z' x_j)` for each term, and `Dl` is the gradient in D.
        """
        L_bar = self._by_field(outer_on_pattern(self.mesh.pattern, l, x, self.team))
        T_bar = np.zeros_like(self.operator.T)
        for j, k in zip(*np.nonzero((self.operator.T != 0) | np.eye(len(l), dtype=bool)), strict=True):
            T_bar[j, k] = np.vecdot(l[j], x[k]) @ self.mesh.mass
        return Operator(-2 * L_bar, Dl, 2 * Ax, -2 * T_bar)

    def covary_slopes(self, z: np.ndarray, l: np.ndarray, x: np.ndarray, d: Operator) -> np.ndarray:
        """`dV z` along each of the operator's derivatives `d`, for one column `z` with its `l` and `x`."""

        def subtract_dB(rhs: np.ndarray, vectors: np.ndarray, dT: np.ndarray) -> np.ndarray:
            def term(j: int) -> None:
                rhs[j] -= (vectors.T * self.mesh.mass[:, None]) @ dT[j]
                subtract_products(self.mesh.pattern, d.L[self.structure.owner[j]], vectors[j], rhs[j])

            self.team.map(term, range(len(rhs)))
            return rhs

        rhs = np.multiply(z[:, None], d.a[:, None, :], out=workspace.empty(*l.shape, d.a.shape[1]))
        dl = self.solve(subtract_dB(rhs, l, d.T.swapaxes(0, 1)), transpose=True)
        xi = d.D * self.gather(l)[:, :, None] + self.operator.D[:, :, None] * self.gather(dl)
        np.matmul(self.structure.source.T, xi.reshape(len(xi), -1), out=rhs.reshape(len(rhs), -1))
        return x.T @ d.a + weigh(self.operator.a, self.solve(subtract_dB(rhs, x, d.T)))
