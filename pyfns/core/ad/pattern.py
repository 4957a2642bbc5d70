"""Where a sparse symmetric matrix has its entries."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp


@dataclass(frozen=True, eq=False)
class Pattern:
    """The stored entries of a symmetric matrix of `n` by `n` blocks.

    The first `n` entries are the diagonal. The rest lie below it, sorted by row and then by column.
    Values on a pattern have the shape `(nnz,)`, or `(nnz, b, b)` for blocks of size `b`.

    With `sizes`, node `i` has `b * sizes[i]` rows. Values are then flat, block after block and row by row, and a
    vector has the nodes' rows one after the other.
    """

    n: int
    rows: np.ndarray
    cols: np.ndarray
    sizes: np.ndarray | None = None

    @classmethod
    def from_edges(cls, n: int, i: np.ndarray, j: np.ndarray) -> Pattern:
        """The diagonal and the pairs `(i, j)`, which may repeat and lie on either side of it."""
        i, j = np.asarray(i, np.int64).ravel(), np.asarray(j, np.int64).ravel()
        if n < 1 or (i.size and (min(i.min(), j.min()) < 0 or max(i.max(), j.max()) >= n)):
            raise ValueError(f"A pattern of size {n} needs a positive size and indices from 0 to {n - 1}.")
        keys = np.sort((np.maximum(i, j) * n + np.minimum(i, j))[i != j])
        keys = keys[np.diff(keys, prepend=-1) > 0]  # several times faster than np.unique
        return cls(n, np.concatenate([np.arange(n), keys // n]), np.concatenate([np.arange(n), keys % n]))

    @property
    def nnz(self) -> int:
        return len(self.rows)

    def node_sizes(self, block: int) -> np.ndarray:
        """The number of rows of each node."""
        return block * (np.ones(self.n, np.int64) if self.sizes is None else self.sizes)

    def value_starts(self, block: int) -> np.ndarray:
        """Where each entry's block starts among the flat values, and at the end their number."""
        size = self.node_sizes(block)
        return np.append(0, np.cumsum(size[self.rows] * size[self.cols]))

    @cached_property
    def multiplicity(self) -> np.ndarray:
        """How often each stored entry occurs in the whole matrix."""
        return np.where(self.rows == self.cols, 1.0, 2.0)

    def find(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """The positions of the entries `(i, j)`, which must be in the pattern."""
        keys = self.rows[self.n :] * self.n + self.cols[self.n :]
        below = np.searchsorted(keys, np.maximum(i, j) * self.n + np.minimum(i, j))
        return np.where(i == j, i, self.n + below)

    @cached_property
    def positions(self) -> sp.csr_array:
        """The whole matrix, with each entry's position among the stored ones as its value."""
        n, entry = self.n, np.arange(self.nnz)
        i, j = np.concatenate([self.rows, self.cols[n:]]), np.concatenate([self.cols, self.rows[n:]])
        whole = sp.csr_array((np.concatenate([entry, entry[n:]]), (i, j)), shape=(n, n))
        whole.indices, whole.indptr = (a.astype(np.int64, copy=False) for a in (whole.indices, whole.indptr))
        return whole

    def matrix(self, values: np.ndarray) -> sp.csr_array:
        """The whole symmetric matrix with these scalar values."""
        where = self.positions
        return sp.csr_array((values[where.data], where.indices, where.indptr), shape=where.shape)
