"""Two other ways to the same log-likelihood, for one replicate with no fixed effects and a free nu."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from pyfns.core.ad import Pattern
from pyfns.core.ad.backend import get_backend
from pyfns.core.ad.operations import constant
from pyfns.core.arrays import times
from pyfns.core.replicates.likelihood import ReplicateProblem


def dense_loglik(problem: ReplicateProblem, phi: jax.Array) -> jax.Array:
    """Dense matrices throughout, for JAX to differentiate: `S = W' D W + noise^2 I`, `W = sum a_j B_j^-1 A'`.

    JAX differentiates each solve implicitly, which is cheaper than going through the paper's dense precision.
    """
    mesh, (group,) = problem.structure.elements, problem.data.groups
    operator, y = problem.structure.assemble(phi)[0].operator, group.columns[:, 0]
    rows, cols = constant(mesh.pattern.rows), constant(mesh.pattern.cols)
    half = jnp.zeros((mesh.n, mesh.n)).at[rows, cols].add(operator.L * mesh.pattern.multiplicity / 2)
    L, At = half + half.T, times(group.points.matrix.T, jnp.eye(len(y)))
    W = sum(
        a * jax.scipy.linalg.solve(L + jnp.diag(shift * mesh.mass), At, assume_a="pos")
        for a, shift in zip(operator.a, jnp.diag(operator.T), strict=True)
    )
    root = jnp.linalg.cholesky(W.T @ (operator.D[:, None] * W) + jnp.diag(problem.variances[0](phi)))
    white = jax.scipy.linalg.solve_triangular(root, y, lower=True)
    return -(len(y) * np.log(2 * np.pi) + white @ white) / 2 - jnp.log(jnp.diag(root)).sum()


class NormalEquations:
    """The paper's route, on CHOLMOD: `w = P_R x`, where `x` has the precision `Q = P_L' C D^-1 C P_L`.

    The symbolic analysis is kept between calls. A call raises `FactorisationError` where rounding has left
    `Q` indefinite.
    """

    def __init__(self, problem: ReplicateProblem) -> None:
        self._problem, self._backend = problem, get_backend("cholmod")
        self._pattern: Pattern | None = None

    def _values(self, matrix: sp.sparray) -> np.ndarray:
        below = sp.tril(matrix, -1, format="csr")
        below.sort_indices()
        if self._pattern is None or self._pattern.nnz != self._pattern.n + below.nnz:
            self._pattern = Pattern.from_edges(matrix.shape[0], *below.tocoo().coords)
        return np.append(matrix.diagonal(), below.data)

    def __call__(self, phi: np.ndarray) -> float:
        mesh, (group,) = self._problem.structure.elements, self._problem.data.groups
        operator, y = self._problem.structure.assemble(phi)[0].operator, group.columns[:, 0]
        identity = sp.eye_array(mesh.n, format="csr")
        K = sp.diags_array(1 / mesh.mass) @ mesh.pattern.matrix(operator.L)
        left, right = identity, 0 * identity
        for a, shift in zip(operator.a, np.diag(operator.T), strict=True):
            left, right = left @ (K + shift * identity), right @ (K + shift * identity) + a * left
        Q = left.T @ (sp.diags_array(mesh.mass**2 / operator.D) @ left)
        A, variance = group.points.matrix @ right, np.exp(2 * phi[self._problem.structure.table["noise"]])
        logdets = []
        for matrix in (Q, Q + A.T @ A / variance):
            values = self._values(matrix)
            factor = self._backend.analyse(self._pattern).factor(values)
            logdets.append(factor.logdet)
        x = factor.solve(A.T @ y / variance)
        squares = np.sum((y - A @ x) ** 2) / variance + x @ (Q @ x)
        return -(len(y) * np.log(2 * np.pi * variance) + logdets[1] - logdets[0] + squares) / 2
