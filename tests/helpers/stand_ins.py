"""Strict stand-ins, in dense algebra, for two libraries that cannot run everywhere.

`cholmod_05` follows scikit-sparse 0.5.1, which needs a newer SuiteSparse than Debian 12 has. `cudss` follows
nvmath-python 1.1, which needs a GPU. Where the real library would silently give a wrong answer, they assert.
"""

import enum
import importlib.util
import logging
import os
import sys
import threading
from contextlib import contextmanager
from dataclasses import dataclass
from types import ModuleType, SimpleNamespace

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

from pyfns.core.ad import cudss as cudss_backend


def require(package):
    """Skip without an optional package, except where `PYFNS_REQUIRE_EXTRAS` is set."""
    if importlib.util.find_spec(package) is None:
        (pytest.fail if os.environ.get("PYFNS_REQUIRE_EXTRAS") else pytest.skip)(
            f"{package} is not installed"
        )


def _same_pattern(a, b):
    return a.shape == b.shape and np.array_equal(a.indptr, b.indptr) and np.array_equal(a.indices, b.indices)


def _symmetric(matrix, lower):
    half = np.tril(matrix.toarray()) if lower else np.triu(matrix.toarray())
    return half + half.T - np.diag(np.diag(half))


class CholmodNotPositiveDefiniteError(Exception):
    pass


class CholeskyFactor:
    def __init__(self, A, *, lower=True, order="default", sym_kind=None, supernodal_mode=None):
        assert A.format == "csc" and A.has_canonical_format and A.indices.dtype == A.indptr.dtype
        self._analysed, self._lower, self._L = A.copy(), lower, None

    def copy(self):
        other = CholeskyFactor(self._analysed, lower=self._lower)
        other._L = self._L
        return other

    def factorize(self, A, ldl=None, beta=0.0):
        assert A.format == "csc" and A.dtype == np.float64 and _same_pattern(A, self._analysed)
        try:
            self._L = np.linalg.cholesky(_symmetric(A, self._lower))
        except np.linalg.LinAlgError:
            raise CholmodNotPositiveDefiniteError("Input matrix is not positive definite.") from None
        return self

    def logdet(self):
        return 2 * np.log(np.diag(self._L)).sum()

    def solve(self, b, system="A"):
        assert isinstance(b, np.ndarray) and b.ndim in (1, 2) and b.flags.writeable and system == "A"
        return np.asfortranarray(scipy.linalg.cho_solve((self._L, True), b))


@contextmanager
def cholmod_05():
    """It has none of the names of 0.4."""
    module = ModuleType("sksparse.cholmod")
    module.CholeskyFactor = CholeskyFactor
    module.CholmodNotPositiveDefiniteError = CholmodNotPositiveDefiniteError
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, "sksparse.cholmod", module)
        yield module


MatrixType = enum.IntEnum("MatrixType", {"GENERAL": 0, "SYMMETRIC": 1, "SPD": 3})
MatrixViewType = enum.IntEnum("MatrixViewType", {"FULL": 0, "LOWER": 1, "UPPER": 2})
MatchingAlg = enum.IntEnum("MatchingAlg", {"NONE": 0, "AUTO": 6})


@dataclass(slots=True)
class DirectSolverOptions:
    sparse_system_type: int = MatrixType.GENERAL
    sparse_system_view: int = MatrixViewType.FULL
    logger: logging.Logger | None = None


@dataclass(slots=True)
class PlanConfig:
    matching_algorithm: int = MatchingAlg.AUTO


class FactorizationInfo:
    """Queries, which read the solver's present state."""

    def __init__(self, solver):
        self._solver = solver

    @property
    def info(self):
        return self._solver._checked()._info

    @property
    def npivots(self):
        return self._solver._checked()._npivots

    @property
    def diag(self):
        return self._solver._checked()._diag


class DirectSolver:
    """For host operands. `cudss` gives each use a subclass with its own `device`."""

    device: SimpleNamespace

    def __init__(self, a, b, *, options=None, execution=None, stream=None):
        self.freed = False
        self._checked()
        assert isinstance(a, sp.csr_array | sp.csr_matrix) and isinstance(b, np.ndarray)
        assert a.dtype == b.dtype == np.float64 and a.indices.dtype == a.indptr.dtype == np.int32
        assert a.has_canonical_format and a.shape == (len(b), len(b))
        assert b.ndim in (1, 2) and b.flags.f_contiguous
        self._a, self._b, self._options = a.copy(), b.copy(order="K"), options or DirectSolverOptions()
        self._config, self._matching, self._L = PlanConfig(), None, None
        self._info, self._npivots, self._diag = 0, 0, np.empty(len(b))
        self.device.solvers.append(self)

    def _checked(self):
        self.device.threads.add(threading.current_thread())
        assert len(self.device.threads) == 1, "called from a second thread"
        assert not self.freed, "used after free()"
        return self

    @property
    def plan_config(self):
        return self._checked()._config

    def plan(self, *, stream=None):
        self._matching = self.plan_config.matching_algorithm
        self.device.plans += 1

    def reset_operands(self, *, a=None, b=None, stream=None):
        self._checked()
        assert a is not None or b is not None
        if a is not None:
            assert _same_pattern(a, self._a) and (a.dtype, a.indices.dtype) == (np.float64, np.int32)
            self._a, self._L = a.copy(), None
            logger = self._options.logger or logging.getLogger()
            logger.warning("Resetting the LHS 'a' typically requires calling factorize() again.")
        if b is not None:
            assert (b.shape, b.strides, b.dtype) == (self._b.shape, self._b.strides, self._b.dtype)
            self._b = b.copy(order="K")

    def factorize(self, *, stream=None):
        assert self._checked()._matching is not None, "factorize() before plan()"
        assert self._options.sparse_system_type == MatrixType.SPD, "other types have another `diag`"
        assert self._matching == MatchingAlg.NONE, "matching scales `diag`"
        view = self._options.sparse_system_view
        matrix = self._a.toarray() if view == MatrixViewType.FULL else _symmetric(self._a, view == 1)
        assert np.array_equal(matrix, matrix.T)
        order = np.arange(len(matrix))[::-1]
        L, info = scipy.linalg.lapack.dpotrf(matrix[np.ix_(order, order)], lower=True)
        tiny = np.flatnonzero(np.diag(L) ** 2 < 1e-13)
        L[tiny, tiny] = 1e-13**0.5
        # A failure raises nothing, leaves a plausible diagonal, and is never forgotten.
        self._info, self._npivots, self._L = self._info or info, len(tiny), L
        self._diag[:] = np.abs(np.diag(L)) ** self.device.diag_power
        return FactorizationInfo(self)

    def solve(self, *, stream=None):
        assert self._checked()._L is not None, "solve() before factorize()"
        assert not self._info and not self._npivots, "solve() after a failure"
        return np.asfortranarray(scipy.linalg.cho_solve((self._L, True), self._b[::-1])[::-1])

    def free(self):
        self._checked().freed = True


@contextmanager
def cudss(diag_power=1):
    """A new session of the back end on the stand-in. Yields what its device has seen."""
    device = SimpleNamespace(threads=set(), solvers=[], plans=0, diag_power=diag_power)
    module = ModuleType("nvmath.sparse.advanced")
    vars(module).update(
        DirectSolver=type("DirectSolver", (DirectSolver,), {"device": device}),
        DirectSolverOptions=DirectSolverOptions,
        DirectSolverMatrixType=MatrixType,
        DirectSolverMatrixViewType=MatrixViewType,
        DirectSolverMatchingAlg=MatchingAlg,
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, "nvmath.sparse.advanced", module)
        patch.setattr(cudss_backend, "_session", cudss_backend._Session())
        yield device
