"""Where a sparse symmetric matrix has its entries."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyfns.errors import InputError

ROUNDING = 1e-12  # how far from symmetric a product such as `A' D A` may come out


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

    @classmethod
    def from_scipy(cls, *matrices: Any, block: int = 1) -> Pattern:
        """The pattern that holds the diagonal and every stored entry of the `matrices`, stored zeros too.

        They are symmetric and of one size, in any of SciPy's sparse formats or dense. With `block`, the pattern's
        entries are blocks of that many rows. Make a pattern once: its analysis is kept with it.
        """
        entries = [_symmetric(matrix, block) for matrix in matrices]
        sizes = sorted({matrix.shape[0] for matrix in entries})
        if len(sizes) != 1:
            found = f"The matrices have the sizes {sizes}." if sizes else "No matrix was given."
            raise InputError(found, "Give one or more matrices of one size.")
        i, j = np.hstack([matrix.coords for matrix in entries]) // block
        return cls.from_edges(sizes[0] // block, i, j)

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
        """The positions of the entries `(i, j)`. Raises if one is not in the pattern."""
        positions, present = self._search(i, j)
        if not present.all():
            raise ValueError("An entry is not in the pattern.")
        return positions

    def has(self, i: np.ndarray, j: np.ndarray) -> bool:
        """Whether all the entries `(i, j)` are in the pattern."""
        return bool(self._search(i, j)[1].all())

    def _search(self, i: np.ndarray, j: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        keys = np.append(self.rows[self.n :] * self.n + self.cols[self.n :], self.n**2)
        high = np.maximum(i, j)
        wanted = high * self.n + np.minimum(i, j)
        below, diagonal = np.searchsorted(keys[:-1], wanted), i == j
        return np.where(diagonal, i, self.n + below), (diagonal | (keys[below] == wanted)) & (high < self.n)

    @cached_property
    def positions(self) -> sp.csr_array:
        """The whole matrix, with each entry's position among the stored ones as its value."""
        n, entry = self.n, np.arange(self.nnz)
        i, j = np.concatenate([self.rows, self.cols[n:]]), np.concatenate([self.cols, self.rows[n:]])
        whole = sp.csr_array((np.concatenate([entry, entry[n:]]), (i, j)), shape=(n, n))
        whole.indices, whole.indptr = (a.astype(np.int64, copy=False) for a in (whole.indices, whole.indptr))
        return whole

    def values(self, matrix: Any, block: int = 1) -> np.ndarray:
        """The entries of a symmetric `matrix` on this pattern, with zeros where it has none.

        Their shape is `(nnz,)`, or `(nnz, block, block)` with a `block` above 1. Sums and multiples of them are the
        values of sums and multiples of the matrices.
        """
        entries = _symmetric(matrix, block)
        if entries.shape[0] != self.n * block:
            raise InputError(
                f"The matrix has {entries.shape[0]} rows, and its pattern has {self.n * block}.",
                "Make the pattern from this matrix, with Pattern.from_scipy and the same block size.",
            )
        kept = (entries.data != 0) & (entries.row // block >= entries.col // block)
        row, col = entries.row[kept].astype(np.int64), entries.col[kept].astype(np.int64)
        i, j = row // block, col // block
        at, present = self._search(i, j)
        if (outside := np.flatnonzero(~present)).size:
            raise InputError(
                f"The matrix does not fit the pattern, which lacks its entry ({row[outside[0]]}, {col[outside[0]]})"
                + (f" and {len(outside) - 1:,} more below the diagonal." if len(outside) > 1 else "."),
                "Give every matrix that you will use to Pattern.from_scipy.",
            )
        values = np.zeros((self.nnz, block, block))
        values[at, row % block, col % block] = entries.data[kept]
        return values.ravel() if block == 1 else values

    def block_size(self, shape: tuple[int, ...]) -> int:
        """The size of the blocks in values of this shape, which must fit the pattern."""
        if shape not in ((self.nnz,), (self.nnz, *shape[-1:] * 2)) or 0 in shape:
            raise InputError(
                f"Values of the shape {shape} do not fit the pattern, which has {self.nnz} entries.",
                f"Give ({self.nnz},), or ({self.nnz}, b, b) for blocks. pattern.values(matrix) makes them.",
            )
        return 1 if len(shape) == 1 else shape[1]

    def matrix(self, values: Any) -> sp.csr_array:
        """The whole symmetric matrix with these `values`, as SciPy's `csr_array`. They cannot be traced."""
        where, values = self.positions, np.asarray(values)
        b, entries = self.block_size(values.shape), values[where.data]
        if b == 1:
            return sp.csr_array(
                (entries.ravel(), where.indices.copy(), where.indptr.copy()), shape=where.shape
            )
        above = np.repeat(np.arange(self.n), np.diff(where.indptr)) < where.indices
        entries[above] = entries[above].mT
        return sp.bsr_array((entries, where.indices, where.indptr), shape=(self.n * b,) * 2).tocsr()


def _symmetric(matrix: Any, block: int) -> sp.coo_array:
    """A user's matrix, with each entry once."""
    if not isinstance(block, int | np.integer) or block < 1:
        raise InputError(f"block is {block!r}.", "Give a positive whole number.")
    matrix = matrix if sp.issparse(matrix) else np.asarray(matrix)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        raise InputError(
            f"The matrix has the shape {matrix.shape}.", "Give a square one, with at least one row."
        )
    if matrix.dtype.kind not in "biuf":
        raise InputError(f"The matrix has entries of the type {matrix.dtype}.", "Give real numbers.")
    if matrix.shape[0] % block:
        raise InputError(
            f"The matrix has {matrix.shape[0]} rows, which do not divide into blocks of {block}.",
            "Change block.",
        )
    whole = sp.csr_array(matrix, dtype=np.float64, copy=True)
    whole.sum_duplicates()
    entries = whole.tocoo()
    if (bad := np.flatnonzero(~np.isfinite(entries.data))).size:
        raise InputError(
            f"The matrix has {entries.data[bad[0]]} at ({entries.row[bad[0]]}, {entries.col[bad[0]]}).",
            "Give finite numbers.",
        )
    gaps, size = abs(whole - whole.T).tocoo(), np.sqrt(abs(whole).sum(axis=1))
    if (bad := np.flatnonzero(gaps.data > ROUNDING * size[gaps.row] * size[gaps.col])).size:
        i, j = gaps.row[bad[0]], gaps.col[bad[0]]
        raise InputError(
            f"The matrix is not symmetric: it has {whole[i, j]} at ({i}, {j}) and {whole[j, i]} at ({j}, {i}).",
            "Give both triangles. If the difference is only rounding, give (M + M.T) / 2.",
        )
    return entries
