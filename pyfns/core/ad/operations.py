"""`solve`, `logdet` and `matvec` as JAX operations whose derivatives live on the stored entries alone.

    A = factor(pattern, values)
    logdet(A) + jnp.vdot(y, solve(A, y))

Values have the shape `(nnz,)` or `(nnz, b, b)`, and vectors `(n,)`, `(n, k)` or, with blocks, `(n, b, k)`.
Compiled code cannot raise, so there a matrix that cannot be factorised gives NaN, with a warning on the host.
"""

from __future__ import annotations

import threading
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .backend import Backend, Factor, Solver, get_backend
from .pattern import Pattern

# One setting for the program: the context manager does not reach the threads that run callbacks.
jax.config.update("jax_enable_x64", True)


def constant(array: np.ndarray) -> jax.Array:
    """A large array for traced code. The barrier keeps XLA from folding it, which is slow."""
    return jax.lax.optimization_barrier(jnp.asarray(array))


def on_host(function: Callable[..., Any], like: Any, *args: Any) -> Any:
    """Call a NumPy function from traced code. `like` gives the shapes of its results."""

    def guarded(*arrays: Any) -> Any:
        try:
            return jax.tree.map(np.asarray, function(*map(np.asarray, arrays)))
        except (ArithmeticError, ValueError) as error:
            warnings.warn(f"The result is NaN. {error}", RuntimeWarning, stacklevel=1)
            return jax.tree.map(lambda shape: np.full(shape.shape, np.nan), shapes)

    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(jnp.shape(a), jnp.float64), like)
    return jax.pure_callback(guarded, shapes, *args, vmap_method="sequential")


class _Memo:
    """The last factor. JAX may drop, repeat or reorder callbacks, so it is checked against the values."""

    def __init__(self, solver: Solver) -> None:
        self._solver, self._lock = solver, threading.Lock()
        self._last: tuple[np.ndarray, Factor] | None = None

    def __call__(self, values: np.ndarray) -> Factor:
        with self._lock:
            if self._last is None or not np.array_equal(self._last[0], values):
                self._last = None
                self._last = (np.array(values), self._solver.factor(values))
            return self._last[1]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _HostFactor:
    """A host back end's factor, for traced code."""

    values: jax.Array
    memo: _Memo = field(metadata={"static": True})

    @property
    def logdet(self) -> jax.Array:
        memo = self.memo
        return on_host(lambda v: memo(v).logdet, 0.0, self.values)

    def solve(self, rhs: jax.Array) -> jax.Array:
        memo = self.memo
        return on_host(lambda v, r: memo(v).solve(r), rhs, self.values, rhs)

    def selected_inverse(self) -> jax.Array:
        memo = self.memo
        return on_host(lambda v: memo(v).selected_inverse(), self.values, self.values)


@dataclass(frozen=True)
class Factorised:
    """A symmetric matrix with the one factorisation that serves its value and its derivatives."""

    pattern: Pattern
    values: jax.Array
    state: Factor


def _checked(pattern: Pattern, values: Any) -> jax.Array:
    """The values in float64, with each diagonal block replaced by its symmetric part."""
    values = jnp.asarray(values, jnp.float64)
    if values.shape not in ((pattern.nnz,), (pattern.nnz, *values.shape[-1:] * 2)):
        raise ValueError(
            f"values has the shape {values.shape}. Give ({pattern.nnz},) or ({pattern.nnz}, b, b)."
        )
    if values.ndim == 1:
        return values
    diagonal = values[: pattern.n]
    return jnp.concatenate([(diagonal + diagonal.mT) / 2, values[pattern.n :]])


def factor(pattern: Pattern, values: Any, backend: str | Backend = "cpu") -> Factorised:
    """Factorise. An indefinite matrix must have no singular principal submatrix of whole blocks."""
    values = _checked(pattern, values)
    backend = get_backend(backend) if isinstance(backend, str) else backend
    solver = backend.analyse(pattern, 1 if values.ndim == 1 else values.shape[1])
    fixed = jax.lax.stop_gradient(values)
    if solver.traceable:
        return Factorised(pattern, values, solver.factor(fixed))
    memo = _Memo(solver)
    if not isinstance(fixed, jax.core.Tracer):
        memo(np.asarray(fixed))  # raises here, where it still can
    return Factorised(pattern, values, _HostFactor(fixed, memo))


def _product(pattern: Pattern, values: jax.Array, x: jax.Array) -> jax.Array:
    n = pattern.n
    rows, cols = constant(pattern.rows[n:]), constant(pattern.cols[n:])
    blocks = values[:, None, None] if values.ndim == 1 else values
    vectors = x.reshape(n, blocks.shape[1], -1)
    result = (blocks[:n] @ vectors).at[rows].add(blocks[n:] @ vectors[cols])
    return result.at[cols].add(blocks[n:].mT @ vectors[rows]).reshape(x.shape)


def matvec(pattern: Pattern, values: Any, x: Any) -> jax.Array:
    """`M x`."""
    return _product(pattern, _checked(pattern, values), jnp.asarray(x, jnp.float64))


def solve(matrix: Factorised, rhs: Any) -> jax.Array:
    """`X = M^-1 R`, with `dX = M^-1 (dR - dM X)`; in reverse, `Rbar = M^-1 Xbar` and `Mbar = -Rbar X'`."""
    product = partial(_product, matrix.pattern, matrix.values)
    rhs = jnp.asarray(rhs, jnp.float64)
    return jax.lax.custom_linear_solve(product, rhs, lambda _, r: matrix.state.solve(r), symmetric=True)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _logdet(pattern: Pattern, values: jax.Array, state: Factor) -> jax.Array:
    return jnp.asarray(state.logdet)


@_logdet.defjvp
def _logdet_jvp(pattern: Pattern, primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    values, state = primals
    inverse = first_order_only(values, jnp.asarray(state.selected_inverse()))
    products = (inverse * tangents[0]).reshape(pattern.nnz, -1)
    return _logdet(pattern, values, state), 2 * products.sum() - products[: pattern.n].sum()


@jax.custom_jvp
def first_order_only(point: jax.Array, derivative: jax.Array) -> jax.Array:
    """Pass on a derivative taken at `point`, and refuse to differentiate it, which would silently give zero."""
    return derivative


@first_order_only.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise NotImplementedError(
        "pyfns has first derivatives only. For a Hessian, take differences of jax.grad."
    )


def logdet(matrix: Factorised) -> jax.Array:
    """`log abs det M`, with `d logdet = tr(M^-1 dM)`, which needs the inverse on the pattern only."""
    return _logdet(matrix.pattern, matrix.values, matrix.state)
