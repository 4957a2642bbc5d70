"""Sparse terms before any data: solves with their operators, and derivatives of their covariances.

Write `B` for a term's operator on all its partial fractions together, and `V` for the covariance of `w`. For any `z` at
the vertices, `l = B'^-1 (a z)` and `x = B^-1 (D l)` give `V z = sum_j a_j x_j`. Arrays over partial fractions have the
shape (fractions, vertices, columns).
"""

from __future__ import annotations

from collections.abc import Collection, Iterator
from copy import copy
from functools import partial
from typing import NamedTuple

import numpy as np

from .ad import workspace
from .ad.backend import Backend, Factor
from .latent.base import Operator, SparseTerm
from .products import outer_on_pattern, subtract_products
from .structure import Structure

_DIRECTIONS = 48  # parameters pushed forward at once, which bounds the information's memory


def weigh(weights: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """Weighted sums over the partial fractions."""
    return np.tensordot(weights, terms, 1)


class Solution(NamedTuple):
    """`alpha = S^-1 y` for some columns `y`, with each term's `l` and `x` for `z = A' alpha`."""

    alpha: np.ndarray
    l: list[np.ndarray]
    x: list[np.ndarray]


class Field:
    """An operator with the factors of its diagonal blocks `B_j = L + T_jj C`, made in the background."""

    def __init__(
        self, component: SparseTerm, operator: Operator, backend: Backend, invert: bool = False
    ) -> None:
        self.source, self.operator, self.backend = component.source, operator, backend
        self.mesh, self.team = component.elements, backend.team
        self._solver = backend.analyse(self.mesh.pattern)
        self._jobs = [self.team.submit(partial(self._factor, j, invert)) for j in range(len(operator.a))]

    def _factor(self, j: int, invert: bool) -> tuple[Factor, np.ndarray]:
        values = self.operator.L.copy()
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
        T_adjoint = np.diag(inverses[:, : self.mesh.n] @ self.mesh.mass)
        return Operator(inverses.sum(axis=0), 0 * self.operator.D, 0 * self.operator.a, T_adjoint)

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
        """The sum of `l` over the partial fractions that the noise drives."""
        return weigh(self.source, l)

    def respond(self, xi: np.ndarray) -> np.ndarray:
        """`x` for the noise `xi`, of shape (vertices, columns)."""
        return self.solve(
            np.multiply(self.source[:, None, None], xi, out=workspace.empty(len(self.source), *xi.shape))
        )

    def propagate(self, l: np.ndarray) -> np.ndarray:
        """`x = B^-1 (D l)`."""
        return self.respond(self.operator.D[:, None] * self.gather(l))

    def quadratic_gradient(self, l: np.ndarray, x: np.ndarray, Ax: np.ndarray, Dl: np.ndarray) -> Operator:
        """The gradient of `trace(W z' V z)` for a symmetric `W`, from `d(z' V z) = 2 z' x da - 2 l' dB x + l' dD l`.

        `l` belongs to `z`, and `x` to `z W`. `Ax` is `trace(z' x_j)` for each partial fraction, and `Dl` is the
        gradient in D.
        """
        L_adjoint = outer_on_pattern(self.mesh.pattern, l, x, self.team).sum(axis=0)
        T_adjoint = np.zeros_like(self.operator.T)
        for j, k in zip(*np.nonzero((self.operator.T != 0) | np.eye(len(l), dtype=bool)), strict=True):
            T_adjoint[j, k] = np.vecdot(l[j], x[k]) @ self.mesh.mass
        return Operator(-2 * L_adjoint, Dl, 2 * Ax, -2 * T_adjoint)

    def covary_slopes(self, z: np.ndarray, l: np.ndarray, x: np.ndarray, d: Operator) -> np.ndarray:
        """`dV z` along each of the operator's derivatives `d`, for one column `z` with its `l` and `x`."""

        def subtract_dB(rhs: np.ndarray, vectors: np.ndarray, dT: np.ndarray) -> np.ndarray:
            def term(j: int) -> None:
                rhs[j] -= (vectors.T * self.mesh.mass[:, None]) @ dT[j]
                subtract_products(self.mesh.pattern, d.L, vectors[j], rhs[j])

            self.team.map(term, range(len(rhs)))
            return rhs

        rhs = np.multiply(z[:, None], d.a[:, None, :], out=workspace.empty(*l.shape, d.a.shape[1]))
        dl = self.solve(subtract_dB(rhs, l, d.T.swapaxes(0, 1)), transpose=True)
        xi = d.D * self.gather(l)[:, None] + self.operator.D[:, None] * self.gather(dl)
        rhs = np.multiply(self.source[:, None, None], xi, out=rhs)
        return x.T @ d.a + weigh(self.operator.a, self.solve(subtract_dB(rhs, x, d.T)))


class Fields(list[Field]):
    """All of a model's sparse terms at one `theta`, with the `assemblies` that they come from."""

    def __init__(
        self, structure: Structure, theta: np.ndarray, backend: Backend, invert: bool = False
    ) -> None:
        self.structure, self.backend, self.assemblies = structure, backend, structure.assemble(theta)
        self.operators = [assembly.operator for assembly in self.assemblies]
        super().__init__(
            Field(c, o, backend, invert) for c, o in zip(structure.sparse, self.operators, strict=True)
        )

    def only(self, k: int) -> Fields:
        """Term `k` alone, which shares its factors with these."""
        alone = copy(self)
        alone[:], alone.assemblies, alone.operators = [self[k]], [self.assemblies[k]], [self.operators[k]]
        alone.structure = Structure(self.structure.elements, (self.structure.sparse[k],))
        return alone

    def total(self, x: list[np.ndarray]) -> np.ndarray:
        """The sum of the terms, from their partial fractions."""
        return np.sum([weigh(field.operator.a, terms) for field, terms in zip(self, x, strict=True)], axis=0)

    def covary(self, z: np.ndarray) -> np.ndarray:
        """`V z` for their sum."""
        return self.total([field.propagate(field.adjoint(z)) for field in self])

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draws of their sum, a column each."""
        noise = rng.standard_normal((count, len(self), self.structure.elements.n))
        return self.total([f.respond((np.sqrt(f.operator.D) * noise[:, k]).T) for k, f in enumerate(self)])

    def pull_back(self, adjoints: list[Operator]) -> np.ndarray:
        """The gradient in `theta` of a function whose gradients in the operators are `adjoints`."""
        gradient = np.zeros(self.structure.table.size)
        for component, assembly, adjoint in zip(
            self.structure.sparse, self.assemblies, adjoints, strict=True
        ):
            gradient[self.structure.places[component]] += assembly.pull_back(adjoint)
        return gradient

    def push_forward(
        self, entries: np.ndarray, terms: Collection[int] | None = None
    ) -> Iterator[tuple[int, np.ndarray, Operator]]:
        """For each term, or those of `terms`: its number, some positions in `entries`, and its derivatives there."""
        for k in range(len(self)) if terms is None else (k for k in terms if k < len(self)):
            component = self.structure.sparse[k]
            own, columns = np.nonzero(self.structure.places[component][:, None] == entries)
            for some in np.array_split(np.arange(len(own)), -(-len(own) // _DIRECTIONS)) if len(own) else []:
                yield k, columns[some], self.assemblies[k].push_forward(own[some])
