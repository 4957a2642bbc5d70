"""The log-likelihood as a JAX function of `theta`."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import block_diag

from . import ad
from .ad.operations import constant, factor_unchecked, first_order_only, on_host
from .arrays import times
from .problem import LatentProblem
from .replicates.likelihood import LeastSquares, ReplicateProblem, gram_matrix
from .solvers import block_terms


def as_jax_function(problem: LatentProblem) -> Callable[[jax.Array], jax.Array]:
    """Plain Gaussian rows stay on the device of a back end that JAX can trace. All else is one call to the host."""
    if (
        isinstance(problem, ReplicateProblem)
        and problem.backend.analyse(problem.structure.elements.pattern).traceable
    ):
        return jax.jit(partial(from_operations, problem))

    @jax.custom_jvp
    def loglik(theta: jax.Array) -> jax.Array:
        return on_host(lambda x: problem.evaluate(x).value, 0.0, theta)

    def value_and_gradient(theta: np.ndarray) -> tuple[float, np.ndarray]:
        evaluation = problem.evaluate(theta, gradient=True)
        return evaluation.value, evaluation.gradient

    @loglik.defjvp
    def _(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
        (theta,) = primals
        value, gradient = on_host(value_and_gradient, (0.0, theta), jax.lax.stop_gradient(theta))
        return value, first_order_only(theta, gradient) @ tangents[0]

    return loglik


def from_operations(problem: ReplicateProblem, theta: jax.Array) -> jax.Array:
    """The block solver in `ad`'s operations, which JAX differentiates by itself."""
    st, mesh, q = problem.structure, problem.structure.elements, problem.structure.unknowns
    operators = [assembly.operator for assembly in st.assemble(theta)]
    a, sources = jnp.concatenate([o.a for o in operators]), block_diag(*(c.source for c in st.sparse))
    factor = partial(factor_unchecked, mesh.pattern, backend=problem.backend)
    mass = constant(np.pad(mesh.mass, (0, mesh.pattern.nnz - mesh.n)))
    blocks = jnp.concatenate([o.L + jnp.diag(o.T)[:, None] * mass for o in operators])
    field_logdet = jax.lax.map(lambda values: ad.logdet(factor(values)), blocks).sum()
    groups = problem.data.groups
    noises = [own(theta) + group.known_variance for group, own in zip(groups, problem.variances, strict=True)]

    def condition(precision: jax.Array, z: jax.Array) -> tuple[jax.Array, jax.Array]:
        features, templates = block_terms(st, operators, precision)
        matrix = factor((features.T @ templates).reshape(-1, 2 * q, 2 * q))
        return ad.logdet(matrix), ad.solve(matrix, jnp.pad(a, (0, q))[:, None] * z[:, None])

    inputs, widest = [], max(group.columns.shape[1] for group in groups)
    for group, noise in zip(groups, noises, strict=True):
        z = times(group.points.matrix.T, constant(group.columns) / noise[:, None])
        inputs.append((times(group.points.pairs, 1 / noise), jnp.pad(z, ((0, 0), (0, widest - z.shape[1])))))
    if len(groups) == 1:
        results = [condition(*inputs[0])]
    else:
        # One loop, which factorises again on the way back: groups add neither compiled solvers nor live factors.
        stacked = tuple(map(jnp.stack, zip(*inputs, strict=True)))
        results = list(zip(*jax.lax.map(jax.checkpoint(lambda one: condition(*one)), stacked), strict=True))

    logdet, grams = jnp.zeros(()), []
    for group, noise, (block_logdet, solution) in zip(groups, noises, results, strict=True):
        solution = solution[:, :, : group.columns.shape[1]]
        fitted = times(group.points.matrix, a @ solution[:, :q])
        alpha = (constant(group.columns) - fitted) / noise[:, None]
        grams.append(gram_matrix(alpha, list((sources @ solution[:, q:]).swapaxes(0, 1)), noise, operators))
        logdet += len(group.replicates) * (jnp.log(noise).sum() + block_logdet - 2 * field_logdet)
    return LeastSquares(problem.data, grams, logdet, problem.reml, problem.fixed_precision).value
