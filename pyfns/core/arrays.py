"""The little that lets one formula run on NumPy arrays and on JAX tracers."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from .ad.operations import constant

Array = Any
STEP = 1e-30  # of a complex-step derivative


def namespace(*arrays: Any) -> Any:
    """`jax.numpy` if any of the arrays is traced, or else `numpy`."""
    return jnp if any(isinstance(a, jax.core.Tracer) for a in arrays) else np


def beside(x: Array, fixed: np.ndarray) -> Array:
    """A large fixed array, fit to be combined with `x`."""
    return fixed if namespace(x) is np else constant(fixed)


def times(matrix: np.ndarray | sp.sparray, x: Array) -> Array:
    """A fixed matrix, dense or sparse, times `x`."""
    if namespace(x) is np:
        return matrix @ x
    if isinstance(matrix, np.ndarray):
        return constant(matrix) @ x
    entries = matrix.tocoo()
    terms = constant(entries.data.reshape(-1, *[1] * (x.ndim - 1))) * x[constant(entries.col)]
    return jax.ops.segment_sum(terms, constant(entries.row), matrix.shape[0])
