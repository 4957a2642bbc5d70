"""What the back ends for positive definite matrices share. Their libraries have no selected inverse."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np
import scipy.sparse as sp

from pyfns.errors import InputError

from .backend import FactorisationError
from .pattern import Pattern

COLUMNS = 64  # right-hand sides per call of the library


def not_definite() -> FactorisationError:
    return FactorisationError("The matrix is not positive definite to working precision.")


def require_scalars(name: str, block: int) -> None:
    if block != 1:
        raise InputError(f"The {name!r} back end takes no block matrices.", "Use 'cpu' or 'xla'.")


class Triangle:
    """The lower triangle of a pattern in a compressed format, with stored zeros kept, so that it never changes."""

    def __init__(self, pattern: Pattern, form: type[sp.csr_array] | type[sp.csc_matrix]) -> None:
        self.pattern, self._form = pattern, form
        major, minor = (pattern.rows, pattern.cols) if form is sp.csr_array else (pattern.cols, pattern.rows)
        self._order = np.lexsort((minor, major))
        self._indices = minor[self._order].astype(np.int32)
        self._indptr = np.searchsorted(major[self._order], np.arange(pattern.n + 1)).astype(np.int32)

    def matrix(self, values: np.ndarray) -> sp.csr_array | sp.csc_matrix:
        values, n, nnz = np.asarray(values, np.float64), self.pattern.n, self.pattern.nnz
        if values.shape not in ((nnz,), (nnz, 1, 1)):
            raise ValueError(f"Expected values of shape {(nnz,)}, not {values.shape}.")
        if not np.isfinite(values).all():
            raise FactorisationError.of(values)
        return self._form((values.ravel()[self._order], self._indices, self._indptr), shape=(n, n))


class DefiniteFactor(ABC):
    """One matrix of size `n`, factorised."""

    n: int
    logdet: float

    @abstractmethod
    def _solve(self, columns: np.ndarray) -> np.ndarray:
        """Solve for a column-major array of at most `COLUMNS` columns."""

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        shape = np.shape(rhs)
        if shape[:1] != (self.n,):
            raise ValueError(f"A right-hand side of shape {shape} does not fit a matrix of size {self.n}.")
        rhs = np.asarray(rhs).reshape(self.n, -1)
        result = np.empty(rhs.shape)
        for first in range(0, rhs.shape[1], COLUMNS):
            some = slice(first, first + COLUMNS)
            result[:, some] = self._solve(np.array(rhs[:, some], np.float64, order="F"))
        return result.reshape(shape)

    def selected_inverse(self) -> np.ndarray:
        raise ValueError(
            "This back end has no selected inverse, which the derivative of a log-determinant needs. "
            "Use 'cpu' or 'xla'."
        )
