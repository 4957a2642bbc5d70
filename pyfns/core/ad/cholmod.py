"""The `"cholmod"` back end: SuiteSparse's Cholesky factorisation, through scikit-sparse 0.4 or 0.5."""

from __future__ import annotations

import importlib
import threading
from functools import lru_cache
from types import ModuleType

import numpy as np
import scipy.sparse as sp

from pyfns.support.installing import extra_command

from .backend import Backend, BackendUnavailable
from .definite import DefiniteFactor, Triangle, not_definite, require_scalars
from .pattern import Pattern


class CholmodSolver:
    """A pattern's symbolic factor. Each numeric factor starts as a copy of it."""

    traceable = False

    def __init__(self, library: ModuleType, pattern: Pattern) -> None:
        self.library, self.triangle = library, Triangle(pattern, sp.csc_matrix)
        self.modern = hasattr(library, "CholeskyFactor")  # 0.5 renamed nearly everything
        matrix = self.triangle.matrix(np.ones(pattern.nnz))
        self.symbolic = library.CholeskyFactor(matrix, lower=True) if self.modern else library.analyze(matrix)
        self.lock = threading.Lock()

    def factor(self, values: np.ndarray) -> CholmodFactor:
        return CholmodFactor(self, values)


class CholmodFactor(DefiniteFactor):
    """Every call uses work space inside CHOLMOD's factor, so one thread at a time may use it."""

    def __init__(self, solver: CholmodSolver, values: np.ndarray) -> None:
        matrix = solver.triangle.matrix(values)
        self.n, self._lock = matrix.shape[0], threading.Lock()
        self._failure = solver.library.CholmodNotPositiveDefiniteError
        with solver.lock:
            factor = solver.symbolic.copy()
        try:
            (factor.factorize if solver.modern else factor.cholesky_inplace)(matrix)
        except self._failure:
            raise not_definite() from None
        # An L D L' factorisation accepts an indefinite matrix, and then its log-determinant is NaN.
        with np.errstate(invalid="ignore", divide="ignore"):
            self.logdet = float(factor.logdet())
        if not np.isfinite(self.logdet):
            raise not_definite()
        self._apply = factor.solve if solver.modern else factor.solve_A

    def _solve(self, columns: np.ndarray) -> np.ndarray:
        try:
            with self._lock:
                return self._apply(columns)
        except self._failure:
            raise not_definite() from None


_solver = lru_cache(maxsize=16)(CholmodSolver)


class Cholmod(Backend):
    name = "cholmod"
    general = False

    def __init__(self, threads: int) -> None:
        super().__init__(threads)
        try:
            self._library = importlib.import_module("sksparse.cholmod")
        except (ImportError, ValueError) as error:  # a build for another NumPy raises ValueError
            raise BackendUnavailable(
                f"The 'cholmod' back end needs scikit-sparse ({error}). Install SuiteSparse (on Debian, "
                f"`apt install libsuitesparse-dev`), then `{extra_command('cholmod')}`. With a SuiteSparse "
                "older than 7.4, add 'scikit-sparse<0.5' to that command."
            ) from None

    def analyse(self, pattern: Pattern, block: int = 1) -> CholmodSolver:
        require_scalars(self.name, block)
        return _solver(self._library, pattern)
