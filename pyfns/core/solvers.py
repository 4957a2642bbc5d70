"""Two ways to work with `S = A V A' + diag(noise)`, the covariance of one replicate's observations."""

from __future__ import annotations

from typing import Protocol

import numpy as np
import scipy.linalg

from pyfns.support.threads import serial_blas

from .ad import FactorisationError, workspace
from .ad.backend import Backend
from .ad.elimination import front_cost
from .ad.symbolic import analyse
from .arrays import Array, namespace
from .elements import Projector
from .field import Fields, Solution, weigh
from .latent.base import Operator
from .station_factor import flops
from .structure import Structure

_CHUNK = 256


class ReplicateSolver(Protocol):
    known_covariance: np.ndarray | None
    """The `covariance` of the sum of all the terms, if the gradient has found it on its way."""

    @property
    def logdet(self) -> float:
        """`log det S`."""

    def solve(self, y: np.ndarray) -> np.ndarray:
        """`S^-1 y`."""

    def condition(self, y: np.ndarray) -> Solution:
        """The state of the columns `y`. Its `x` is the mean of the partial fractions, given `y`."""

    def logdet_gradient(self) -> tuple[list[Operator], np.ndarray]:
        """The gradient of `log det S` in the operators, and in the noise variances."""

    def covariance(self, weights: list[np.ndarray]) -> np.ndarray:
        """The covariance of `sum_j weights_j x_j` given the observations, on the mesh's pattern."""


def block_terms(structure: Structure, operators: list[Operator], precision: Array) -> tuple[Array, Array]:
    """The blocks of `M = [[a a' O, B'], [B, -D]]` as `features.T @ templates`, where `O = A' A / noise`.

    `precision` is `O` on the pattern. The features are `O`, `C`, and each term's `L` and `D`.
    """
    xp, mesh, q = namespace(precision, *(o.a for o in operators)), structure.elements, structure.unknowns
    zero, off, a = np.zeros((q, q)), mesh.pattern.nnz - mesh.n, xp.concatenate([o.a for o in operators])
    features, parts, T = [precision, np.pad(mesh.mass, (0, off))], [], zero
    for component, operator, own in zip(
        structure.sparse, operators, _split(structure, np.eye(q)), strict=True
    ):
        source, T = component.source @ own, T + own.T @ operator.T @ own
        features += [operator.L, xp.pad(operator.D, (0, off))]
        parts += [(zero, own.T @ own, zero), (zero, zero, -np.outer(source, source))]
    parts = [(xp.outer(a, a), zero, zero), (zero, T, zero), *parts]
    return xp.stack(features), xp.stack([xp.block([[xx, lx.T], [lx, ll]]).ravel() for xx, lx, ll in parts])


def _split(structure: Structure, terms: np.ndarray) -> list[np.ndarray]:
    """An array over all the partial fractions, cut into those of each term."""
    return np.split(terms, np.cumsum([len(component.source) for component in structure.sparse])[:-1])


class BlockSolver:
    """One sparse indefinite system, `M [x; l] = [a A' y / noise; 0]`. Its cost does not grow with the data."""

    needs_inverses = True
    known_covariance: np.ndarray | None = None

    def __init__(self, fields: Fields, points: Projector, noise: np.ndarray) -> None:
        self._fields, self._points, self._noise = fields, points, noise
        self._a = np.concatenate([o.a for o in fields.operators])
        self._pattern = fields.structure.elements.pattern
        self._q = q = len(self._a)
        self._features, self._templates = block_terms(
            fields.structure, fields.operators, points.pairs @ (1 / noise)
        )
        values = workspace.empty(self._pattern.nnz, 4 * q * q)
        fields.backend.team.split(
            lambda i, j: np.matmul(self._features[:, i:j].T, self._templates, out=values[i:j]),
            len(values),
            16384,
        )
        self._factor = fields.backend.analyse(self._pattern, 2 * q).factor(values.reshape(-1, 2 * q, 2 * q))

    @property
    def logdet(self) -> float:
        return float(
            np.log(self._noise).sum() + self._factor.logdet - 2 * sum(f.logdet for f in self._fields)
        )

    def _solve(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        a, A, q = self._a, self._points.matrix, self._q
        z = A.T @ (y / self._noise[:, None])
        rhs = np.multiply(
            np.pad(a, (0, q))[:, None], z[:, None], out=workspace.empty(len(z), 2 * q, z.shape[1])
        )
        solution = np.asarray(self._factor.solve(rhs))
        return (y - A @ np.einsum("j,njk->nk", a, solution[:, :q])) / self._noise[:, None], solution

    def solve(self, y: np.ndarray) -> np.ndarray:
        return self._solve(y)[0]

    def condition(self, y: np.ndarray) -> Solution:
        alpha, solution = self._solve(y)
        terms, st = workspace.empty(2 * self._q, len(solution), y.shape[1]), self._fields.structure
        terms[:] = solution.swapaxes(0, 1)
        return Solution(alpha, _split(st, terms[self._q :]), _split(st, terms[: self._q]))

    def _inverse(self) -> np.ndarray:
        return np.asarray(self._factor.selected_inverse()).reshape(self._pattern.nnz, -1)

    def logdet_gradient(self) -> tuple[list[Operator], np.ndarray]:
        fields, q, inverse, twice = self._fields, self._q, self._inverse(), self._pattern.multiplicity
        by_feature = np.empty(self._features.shape)

        def contract(i: int, j: int) -> np.ndarray:
            by_feature[:, i:j] = self._templates @ inverse[i:j].T
            return (self._features[:2, i:j] * twice[i:j]) @ inverse[i:j]

        by_template = np.sum(fields.backend.team.split(contract, len(inverse), 16384), axis=0).reshape(
            2, 2 * q, -1
        )
        by_a, by_T = by_template + by_template.mT
        adjoints = []
        for k, own in enumerate(_split(fields.structure, np.arange(q))):
            L_adjoint, D_adjoint = by_feature[2 + 2 * k] * twice, by_feature[3 + 2 * k, : self._pattern.n]
            adjoint = Operator(L_adjoint, D_adjoint, by_a[own, :q] @ self._a, by_T[np.ix_(q + own, own)])
            adjoints.append(adjoint.plus(-2, fields[k].logdet_gradient()))
        self.known_covariance = by_feature[0].copy()
        return adjoints, (1 - self._points.variance(by_feature[0]) / self._noise) / self._noise

    def covariance(self, weights: list[np.ndarray]) -> np.ndarray:
        padded = np.pad(np.concatenate(weights), (0, self._q))
        return self._inverse() @ np.outer(padded, padded).ravel()


class ObservationSolver:
    """`S` itself, dense. It needs only positive definite solves, one per observation and partial fraction."""

    needs_inverses = False
    known_covariance: np.ndarray | None = None

    def __init__(self, fields: Fields, points: Projector, noise: np.ndarray) -> None:
        self._fields, self._points, self._team = fields, points, fields.backend.team
        self._l = [field.adjoint(points.matrix.T.toarray(order="C")) for field in fields]
        self._roots = np.sqrt([field.operator.D for field in fields])[:, :, None]
        self._W = self._white(self._l)
        W = self._W.reshape(self._roots.size, points.n)
        S = sum(self._team.split(lambda i, j: W[i:j].T @ W[i:j], len(W)), np.diag(noise))
        try:
            self._cholesky = scipy.linalg.cho_factor(S, lower=True)
        except ValueError:
            raise FactorisationError("The covariance of the observations is not positive definite.") from None
        self.logdet = float(2 * np.log(np.diag(self._cholesky[0])).sum())

    def _white(self, l: list[np.ndarray]) -> np.ndarray:
        """The loadings on white noise, (terms, vertices, columns), of the columns that have these `l`."""
        W = np.empty((len(l), *l[0].shape[1:]))
        for k, field in enumerate(self._fields):
            np.matmul(field.source, l[k].reshape(len(l[k]), -1), out=W[k].reshape(-1))
        W *= self._roots
        return W

    def _respond(self, white: np.ndarray) -> list[np.ndarray]:
        """Each term's `x` for this white noise, which is overwritten."""
        white *= self._roots
        return [field.respond(xi) for field, xi in zip(self._fields, white, strict=True)]

    def solve(self, y: np.ndarray) -> np.ndarray:
        return scipy.linalg.cho_solve(self._cholesky, y)

    def condition(self, y: np.ndarray) -> Solution:
        alpha = self.solve(y)
        return Solution(alpha, [l @ alpha for l in self._l], self._respond(self._W @ alpha))

    def logdet_gradient(self) -> tuple[list[Operator], np.ndarray]:
        """`d log det S = trace(S^-1 dS)` is a quadratic form's derivative, at `z = A'` with the weight `S^-1`."""
        inverse, A = self.solve(np.eye(self._points.n)), self._points.matrix.tocoo()
        U = workspace.empty(*self._W.shape)
        self._team.split(lambda i, j: np.matmul(self._W[:, i:j], inverse, out=U[:, i:j]), U.shape[1])
        parts = zip(self._fields, self._l, np.vecdot(self._W, U), self._respond(U), strict=True)
        adjoints = [
            f.quadratic_gradient(l, x, x[:, A.col, A.row] @ A.data, Dl / f.operator.D)
            for f, l, Dl, x in parts
        ]
        return adjoints, np.diag(inverse)

    def _white_for(self, z: np.ndarray, weights: list[np.ndarray]) -> np.ndarray:
        return self._white([field.adjoint(z, a) for field, a in zip(self._fields, weights, strict=True)])

    def variance(self, points: Projector, weights: list[np.ndarray]) -> np.ndarray:
        """What `covariance` gives at these points, from one solve per point and partial fraction."""
        A = points.matrix.tocsr()
        W = self._W.reshape(self._roots.size, self._points.n)
        result = np.empty(points.n)
        for start in range(0, points.n, _CHUNK):
            theirs = self._white_for(A[start : start + _CHUNK].T.toarray(order="C"), weights).reshape(
                len(W), -1
            )
            cross = scipy.linalg.solve_triangular(self._cholesky[0], W.T @ theirs, lower=True)
            result[start : start + _CHUNK] = (theirs**2).sum(axis=0) - (cross**2).sum(axis=0)
        return result

    def covariance(self, weights: list[np.ndarray]) -> np.ndarray:
        """Column by column, so this takes two solves per vertex and partial fraction."""
        pattern = self._fields.structure.elements.pattern

        def combined(white: np.ndarray) -> np.ndarray:
            return np.sum(list(map(weigh, weights, self._respond(white))), axis=0)

        cross = scipy.linalg.solve_triangular(self._cholesky[0], combined(self._W.copy()).T, lower=True).T
        result = np.empty(pattern.nnz)
        for start in range(0, pattern.n, _CHUNK):
            columns = combined(
                self._white_for(np.eye(pattern.n, min(_CHUNK, pattern.n - start), -start), weights)
            )
            mine = np.flatnonzero((pattern.cols >= start) & (pattern.cols < start + _CHUNK))
            rows, cols = pattern.rows[mine], pattern.cols[mine]
            result[mine] = columns[rows, cols - start] - np.vecdot(cross[rows], cross[cols])
        return result


SolverType = type[BlockSolver] | type[ObservationSolver]


def choose_solver(
    structure: Structure, backend: Backend, n: int, predicting: bool = False, memory: float = np.inf
) -> SolverType:
    """The solver for `n` observations: the one that the back end can take, or the quicker that fits `memory`."""
    if not backend.general:
        return ObservationSolver
    if predicting or backend.name != "cpu" or n == 0:
        return BlockSolver
    if bytes_needed(structure, ObservationSolver, n, 1, 1) > memory:
        return BlockSolver
    costs = solver_flops(structure, backend, n)
    return min(costs, key=costs.__getitem__)


def solver_flops(structure: Structure, backend: Backend, n: int) -> dict[SolverType, float]:
    """What a value and gradient for `n` observations cost, on each solver that the back end can take."""
    mesh = structure.elements
    dense = sum(flops(mesh.n, len(component.source), n) for component in structure.sparse)
    if not backend.general:
        return {ObservationSolver: dense}
    tree = analyse(mesh.pattern, 2 * structure.unknowns)
    p, m = 1.0 * tree.width, 1.0 * tree.height
    return {BlockSolver: float(np.sum(front_cost(p, m - p))), ObservationSolver: dense}


def bytes_needed(structure: Structure, solver: SolverType, n: int, columns: int, factors: int) -> float:
    """A rough peak of memory for so many `factors` and `columns` right-hand sides, found with no analysis."""
    vertices, q = structure.elements.n, structure.unknowns
    fill = 2.4 * vertices * np.log2(vertices + 1)
    if solver is ObservationSolver:
        return 8.0 * (
            vertices * n * (q + 2) * (factors + 2) + 10 * n * n + 2 * q * fill + 6 * q * vertices * columns
        )
    return 8.0 * (4 * q * q * ((factors + 1.4) * fill + 8 * vertices) + 8 * q * vertices * columns)


def term_weights(fields: Fields, term: int | None) -> list[np.ndarray]:
    """Each term's `a`, or zeros where it is not the `term`."""
    return [operator.a * (term in (None, k)) for k, operator in enumerate(fields.operators)]


def prior_covariance(fields: Fields, term: int | None = None) -> np.ndarray:
    """The covariance of the sum of fields on a mesh, or of one `term`, on its pattern."""
    solver = choose_solver(fields.structure, fields.backend, 0, predicting=True)
    with serial_blas():
        nowhere = solver(fields, Projector.empty(fields.structure.elements), np.zeros(0))
        return nowhere.covariance(term_weights(fields, term))
