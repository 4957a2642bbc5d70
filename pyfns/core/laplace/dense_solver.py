"""`C` from `Sigma` itself, dense over the rows that have a weight. It needs only positive definite solves."""

from __future__ import annotations

from collections.abc import Collection, Iterator

import numpy as np

from .covariance import Covariance, Gradient

_CHUNK = 256


class DenseSolver:
    """With `P = (I + W Sigma)^-1 W`, `C = Sigma - Sigma P Sigma`."""

    def __init__(self, covariance: Covariance, weights: np.ndarray) -> None:
        self._covariance, self._known = covariance, np.flatnonzero(weights)
        self._columns = np.hstack(
            [np.zeros((covariance.rows, 0)), *(c for _, c in self._chunks(self._known))]
        )
        W = np.diag(weights[self._known])
        system = np.eye(len(W)) + W @ self._columns[self._known]
        self._P, self.logdet = np.linalg.solve(system, W), float(np.linalg.slogdet(system)[1])

    def _units(self, rows: np.ndarray) -> np.ndarray:
        return 1.0 * (np.arange(self._covariance.rows)[:, None] == rows)

    def _chunks(
        self, rows: np.ndarray, terms: Collection[int] | None = None
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The columns of `Sigma` for these rows, a few at a time."""
        for start in range(0, len(rows), _CHUNK):
            some = rows[start : start + _CHUNK]
            yield some, self._covariance.times(self._units(some), terms)

    def times(self, columns: np.ndarray) -> np.ndarray:
        return self._covariance.times(columns) - self._columns @ (self._P @ (self._columns.T @ columns))

    def variances(self, terms: Collection[int] | None = None) -> np.ndarray:
        result = np.empty(self._covariance.rows)
        for some, columns in self._chunks(np.arange(len(result)), terms):
            cross = columns[self._known]
            result[some] = np.diag(columns[some]) - np.sum(cross * (self._P @ cross), axis=0)
        return result

    def logdet_gradient(self) -> Gradient:
        return self._covariance.quadratic_gradient(self._units(self._known), (self._P + self._P.T) / 2)
