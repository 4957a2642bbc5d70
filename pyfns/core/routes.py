"""Two ways to work with `S = A V A' + diag(noise)`, the covariance of one replicate's observations."""

from __future__ import annotations

from typing import Protocol

import numpy as np
import scipy.linalg

from .ad import FactorisationError, workspace
from .ad.backend import Backend
from .ad.symbolic import analyse, front_cost
from .arrays import Array, namespace
from .elements import Projector
from .field import Field, State, weigh
from .operator import Operator
from .structure import Structure

_CHUNK = 256
_PER_SOLVED_ENTRY = 1900.0  # what a vertex, term and observation cost on the observation route, in flops


class Route(Protocol):
    @property
    def logdet(self) -> float:
        """`log det S`."""

    def whiten(self, y: np.ndarray) -> np.ndarray:
        """`S^-1 y`."""

    def condition(self, y: np.ndarray) -> State:
        """The state of the columns `y`. Its `x` is the mean of the terms, given `y`."""

    def logdet_gradient(self) -> tuple[Operator, np.ndarray]:
        """The gradient of `log det S` in the operator, and in the noise variances."""

    def covariance(self, weights: np.ndarray) -> np.ndarray:
        """The covariance of `sum_j weights_j x_j` given the observations, on the mesh's pattern."""


def block_terms(structure: Structure, operator: Operator, precision: Array) -> tuple[Array, Array]:
    """The blocks of `M = [[a a' O, B'], [B, -D]]` as `features.T @ templates`, where `O = A' A / noise`.

    `precision` is `O` on the pattern. The features are `O`, `C`, each field's `L`, and each field's `D`.
    """
    xp, mesh, q = namespace(precision, *operator), structure.elements, len(structure.owner)
    zero, off = np.zeros((q, q)), mesh.pattern.nnz - mesh.n
    features = [
        precision[None],
        np.pad(mesh.mass, (0, off))[None],
        operator.L,
        xp.pad(operator.D, ((0, 0), (0, off))),
    ]
    parts = [(xp.outer(operator.a, operator.a), zero, zero), (zero, operator.T, zero)]
    parts += [(zero, np.diag(1.0 * (structure.owner == f)), zero) for f in range(len(structure.source))]
    parts += [(zero, zero, -np.outer(e, e)) for e in structure.source]
    return xp.concatenate(features), xp.stack(
        [xp.block([[xx, lx.T], [lx, ll]]).ravel() for xx, lx, ll in parts]
    )


class BlockRoute:
    """One sparse indefinite system, `M [x; l] = [a A' y / noise; 0]`. Its cost does not grow with the data."""

    needs_inverses = True

    def __init__(self, field: Field, points: Projector, noise: np.ndarray) -> None:
        self._field, self._points, self._noise = field, points, noise
        self._q = q = len(field.operator.a)
        self._features, self._templates = block_terms(
            field.structure, field.operator, points.pairs @ (1 / noise)
        )
        values = workspace.empty(field.mesh.pattern.nnz, 4 * q * q)
        field.team.split(
            lambda i, j: np.matmul(self._features[:, i:j].T, self._templates, out=values[i:j]),
            len(values),
            16384,
        )
        self._factor = field.backend.analyse(field.mesh.pattern, 2 * q).factor(
            values.reshape(-1, 2 * q, 2 * q)
        )

    @property
    def logdet(self) -> float:
        return float(np.log(self._noise).sum() + self._factor.logdet - 2 * self._field.logdet)

    def _solve(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        a, A, q = self._field.operator.a, self._points.matrix, self._q
        z = A.T @ (y / self._noise[:, None])
        rhs = np.multiply(
            np.pad(a, (0, q))[:, None], z[:, None], out=workspace.empty(len(z), 2 * q, z.shape[1])
        )
        solution = np.asarray(self._factor.solve(rhs))
        return (y - A @ np.einsum("j,njk->nk", a, solution[:, :q])) / self._noise[:, None], solution

    def whiten(self, y: np.ndarray) -> np.ndarray:
        return self._solve(y)[0]

    def condition(self, y: np.ndarray) -> State:
        alpha, solution = self._solve(y)
        terms = workspace.empty(2 * self._q, len(solution), y.shape[1])
        terms[:] = solution.swapaxes(0, 1)
        return State(alpha, terms[self._q :], terms[: self._q])

    def _inverse(self) -> np.ndarray:
        return np.asarray(self._factor.selected_inverse()).reshape(self._features.shape[1], -1)

    def logdet_gradient(self) -> tuple[Operator, np.ndarray]:
        field, q, inverse = self._field, self._q, self._inverse()
        twice, fields = field.mesh.pattern.multiplicity, len(field.operator.L)
        by_feature = np.empty(self._features.shape)

        def contract(i: int, j: int) -> np.ndarray:
            by_feature[:, i:j] = self._templates @ inverse[i:j].T
            return (self._features[:2, i:j] * twice[i:j]) @ inverse[i:j]

        by_a, by_T = np.sum(field.team.split(contract, len(inverse), 16384), axis=0).reshape(2, 2 * q, 2 * q)
        L_bar, D_bar = by_feature[2 : 2 + fields] * twice, by_feature[2 + fields :, : field.mesh.n]
        bar = Operator(L_bar, D_bar, (by_a + by_a.T)[:q, :q] @ field.operator.a, (by_T + by_T.T)[q:, :q])
        noise_bar = (1 - self._points.variance(by_feature[0]) / self._noise) / self._noise
        return bar.plus(-2, field.logdet_gradient()), noise_bar

    def covariance(self, weights: np.ndarray) -> np.ndarray:
        padded = np.pad(weights, (0, self._q))
        return self._inverse() @ np.outer(padded, padded).ravel()


class ObservationRoute:
    """`S` itself, dense. It needs only positive definite solves, one per observation and term."""

    needs_inverses = False

    def __init__(self, field: Field, points: Projector, noise: np.ndarray) -> None:
        self._field, self._points = field, points
        self._l = field.adjoint(points.matrix.T.toarray(order="C"))
        self._root = np.sqrt(field.operator.D)[:, :, None]
        self._W = field.gather(self._l)
        self._W *= self._root
        W = self._W.reshape(field.operator.D.size, points.n)
        S = sum(field.team.split(lambda i, j: W[i:j].T @ W[i:j], len(W)), np.diag(noise))
        try:
            self._cholesky = scipy.linalg.cho_factor(S, lower=True)
        except ValueError:
            raise FactorisationError("The covariance of the observations is not positive definite.") from None
        self.logdet = float(2 * np.log(np.diag(self._cholesky[0])).sum())

    def whiten(self, y: np.ndarray) -> np.ndarray:
        return scipy.linalg.cho_solve(self._cholesky, y)

    def condition(self, y: np.ndarray) -> State:
        alpha = self.whiten(y)
        return State(alpha, self._l @ alpha, self._field.respond(self._root * (self._W @ alpha)))

    def logdet_gradient(self) -> tuple[Operator, np.ndarray]:
        """`d log det S = trace(S^-1 dS)` is a quadratic form's derivative, at `z = A'` with the weight `S^-1`."""
        field, inverse, A = self._field, self.whiten(np.eye(self._points.n)), self._points.matrix.tocoo()
        U = workspace.empty(*self._W.shape)
        field.team.split(lambda i, j: np.matmul(self._W[:, i:j], inverse, out=U[:, i:j]), field.mesh.n)
        D_bar = np.vecdot(self._W, U) / field.operator.D
        U *= self._root
        x = field.respond(U)
        return field.quadratic_gradient(self._l, x, x[:, A.col, A.row] @ A.data, D_bar), np.diag(inverse)

    def variance(self, points: Projector, weights: np.ndarray) -> np.ndarray:
        """What `covariance` gives at these points, from one solve per point and term."""
        field, A = self._field, points.matrix.tocsr()
        W, result = self._W.reshape(self._root.size, self._points.n), np.empty(points.n)
        for start in range(0, points.n, _CHUNK):
            l = field.adjoint(A[start : start + _CHUNK].T.toarray(order="C"), weights)
            theirs = (self._root * field.gather(l)).reshape(len(W), -1)
            cross = scipy.linalg.solve_triangular(self._cholesky[0], W.T @ theirs, lower=True)
            result[start : start + _CHUNK] = (theirs**2).sum(axis=0) - (cross**2).sum(axis=0)
        return result

    def covariance(self, weights: np.ndarray) -> np.ndarray:
        """Column by column, so this takes two solves per vertex and term."""
        field, pattern = self._field, self._field.mesh.pattern
        cross = weigh(weights, field.respond(self._root * self._W))
        cross = scipy.linalg.solve_triangular(self._cholesky[0], cross.T, lower=True).T
        result = np.empty(pattern.nnz)
        for start in range(0, pattern.n, _CHUNK):
            unit = np.eye(pattern.n, min(_CHUNK, pattern.n - start), -start)
            columns = weigh(weights, field.propagate(field.adjoint(unit, weights)))
            mine = np.flatnonzero((pattern.cols >= start) & (pattern.cols < start + _CHUNK))
            rows, cols = pattern.rows[mine], pattern.cols[mine]
            result[mine] = columns[rows, cols - start] - np.vecdot(cross[rows], cross[cols])
        return result


RouteType = type[BlockRoute] | type[ObservationRoute]


def choose_route(
    structure: Structure, backend: Backend, n: int, predicting: bool = False, memory: float = np.inf
) -> RouteType:
    """The route for `n` observations: the one that the back end can take, or the quicker that fits `memory`."""
    if not backend.general:
        return ObservationRoute
    if predicting or backend.name != "cpu" or n == 0:
        return BlockRoute
    if bytes_needed(structure, ObservationRoute, n, 1, 1) > memory:
        return BlockRoute
    mesh, q = structure.elements, len(structure.owner)
    tree = analyse(mesh.pattern, 2 * q)
    p, m = 2.0 * q * tree.pivots, 2.0 * q * np.diff(tree.member_ptr)
    dense = n * mesh.n * (_PER_SOLVED_ENTRY * q + 3 * n * len(structure.source))
    return ObservationRoute if dense < np.sum(front_cost(p, m - p)) else BlockRoute


def bytes_needed(structure: Structure, route: RouteType, n: int, columns: int, factors: int) -> float:
    """A rough peak of memory for so many `factors` and `columns` right-hand sides, found with no analysis."""
    vertices, q = structure.elements.n, len(structure.owner)
    fill = 2.4 * vertices * np.log2(vertices + 1)
    if route is ObservationRoute:
        return 8.0 * (
            vertices * n * (q + 2) * (factors + 2) + 10 * n * n + 2 * q * fill + 6 * q * vertices * columns
        )
    return 8.0 * (4 * q * q * ((factors + 1.4) * fill + 8 * vertices) + 8 * q * vertices * columns)
