"""The compiled multifrontal kernels. Each works through a range of fronts without the interpreter's lock.

A front of `m` scalars eliminates its first `p`, in panels of whole vertices. With `P` a panel's diagonal block
and `G` the columns below it, the factor keeps `P^-1` and `L = G P^-1`, in an `m` by `p` column-major array.
Pivoting stays inside `P`.

What a front hands to another one lies in a slot: at `slots[f]` of the task's own `local` space, or, where that
is negative, at `-1 - slots[f]` of the `shared` space.
"""

from __future__ import annotations

import numpy as np

from .dense import (
    PLAIN,
    TRANSPOSED,
    apply,
    at,
    axpy,
    copy,
    gemm,
    invert,
    kernel,
    lower_product,
    symmetrise,
    transpose,
)
from .symbolic import Tree

PANEL = 96


@kernel
def panel_width(p: int, b: int) -> int:
    """Panels of nearly equal width, at most `PANEL` scalars unless a vertex has more.

    Narrow ones leave less to invert outside BLAS. Wide ones read a front less often, which pays in large ones.
    """
    most = max((PANEL if p > 3 * PANEL else PANEL // 2) // b, 1)
    panels = (p // b + most - 1) // most
    return (p // b + panels - 1) // panels * b


@kernel
def factor(
    tree: Tree, b: int, first: int, last: int, offsets: np.ndarray, store: np.ndarray, slots: np.ndarray,
    shared: np.ndarray, local: np.ndarray, scratch: np.ndarray, values: np.ndarray, logdets: np.ndarray,
) -> None:  # fmt: skip
    """Eliminate the fronts `first` to `last`, and leave each one's update in its slot."""
    pivots, member_ptr, place, run = tree.pivots, tree.member_ptr, tree.place, tree.run
    for f in range(first, last + 1):
        p, m = pivots[f] * b, (member_ptr[f + 1] - member_ptr[f]) * b
        u = m - p
        G, L, pivot = at(scratch, 0), at(store, offsets[f]), at(scratch, m * p)
        U = at(local, slots[f]) if slots[f] >= 0 else at(shared, -1 - slots[f])
        for i in range(m * p):
            G[i] = 0.0
        for e in range(tree.entry_ptr[f], tree.entry_ptr[f + 1]):
            block, to = (
                at(values, tree.entry[e] * b * b),
                at(G, (tree.entry_row[e] + tree.entry_col[e] * m) * b),
            )
            if tree.entry_flip[e]:
                for j in range(b):
                    copy(b, at(block, j * b), at(to, j * m))
            else:
                for j in range(b):
                    for i in range(b):
                        to[i + j * m] = block[i * b + j]

        # The children's updates go first into the pivot columns, and after elimination into our own update.
        for eliminated in range(2):
            for c in tree.children[tree.child_ptr[f] : tree.child_ptr[f + 1]]:
                start, stop = member_ptr[c] + pivots[c], member_ptr[c + 1]
                ld = (stop - start) * b
                update = at(local, slots[c]) if slots[c] >= 0 else at(shared, -1 - slots[c])
                for j in range(start, stop):
                    column = place[j] * b
                    if (column >= p) != (eliminated == 1):
                        continue
                    for jj in range(b):
                        to = at(U, (column + jj - p) * u - p) if eliminated else at(G, (column + jj) * m)
                        origin = at(update, ((j - start) * b + jj) * ld - start * b)
                        i, skip = j, jj
                        while i < stop:
                            axpy(
                                run[i] * b - skip, 1.0, at(origin, i * b + skip), at(to, place[i] * b + skip)
                            )
                            i, skip = i + run[i], 0
            if eliminated:
                break
            width, logdet = panel_width(p, b), 0.0
            for k in range(0, p, width):
                w, corner = min(width, p - k), k + k * m
                if k:
                    gemm(
                        PLAIN, TRANSPOSED, m - k, w, k, -1.0, at(G, k), m, at(L, k), m, 1.0, at(G, corner), m
                    )
                for j in range(w):
                    for i in range(j, w):
                        pivot[i + j * w] = pivot[j + i * w] = G[corner + i + j * m]
                logdet += invert(w, pivot, at(pivot, w * w))
                symmetrise(w, pivot, w, at(L, corner), m)
                if m > k + w:
                    below = corner + w
                    gemm(
                        PLAIN, PLAIN, m - k - w, w, w, 1.0, at(G, below), m, at(L, corner), m, 0.0, at(L, below), m
                    )  # fmt: skip
            logdets[f] = logdet
            if u:
                lower_product(u, p, at(G, p), at(L, p), m, U)


@kernel
def select(
    tree: Tree, b: int, first: int, last: int, offsets: np.ndarray, store: np.ndarray, slots: np.ndarray,
    shared: np.ndarray, local: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    """The inverse `Z` on the fronts `last` down to `first`: `Z_21 = -Z_22 L` and `Z_11 = P^-1 - L' Z_21`."""
    pivots, member_ptr, place, run = tree.pivots, tree.member_ptr, tree.place, tree.run
    for f in range(last, first - 1, -1):
        p, m = pivots[f] * b, (member_ptr[f + 1] - member_ptr[f]) * b
        u = m - p
        L = at(store, offsets[f])
        Z = at(local, slots[f]) if slots[f] >= 0 else at(shared, -1 - slots[f])
        if u:
            up = tree.parent[f]
            above = at(local, slots[up]) if slots[up] >= 0 else at(shared, -1 - slots[up])
            ld = (member_ptr[up + 1] - member_ptr[up]) * b
            start, stop = member_ptr[f] + pivots[f], member_ptr[f + 1]
            for j in range(start, stop):
                for jj in range(b):
                    origin = at(above, (place[j] * b + jj) * ld)
                    to = at(Z, (p + (j - start) * b + jj) * m + p - start * b)
                    i = start
                    while i < stop:
                        copy(run[i] * b, at(origin, place[i] * b), at(to, i * b))
                        i += run[i]
            gemm(PLAIN, PLAIN, u, p, u, -1.0, at(Z, p + p * m), m, at(L, p), m, 0.0, at(Z, p), m)
        width = panel_width(p, b)
        for k in range((p - 1) // width * width, -1, -width):
            w, corner = min(width, p - k), k + k * m
            end = k + w
            panel, result = at(L, corner + w), at(Z, corner + w)
            if end < p:
                if u:
                    gemm(
                        PLAIN, PLAIN, u, w, p - end, -1.0, at(Z, p + end * m), m, panel, m, 1.0, at(Z, p + k * m), m
                    )  # fmt: skip
                gemm(
                    PLAIN, PLAIN, p - end, w, m - end, -1.0, at(Z, end + end * m), m, panel, m, 0.0, result, m
                )
            for j in range(w):
                copy(w, at(L, corner + j * m), at(Z, corner + j * m))
            if end < m:
                transpose(m - end, w, result, at(Z, k + end * m), m)
                gemm(
                    PLAIN, PLAIN, w, w, m - end, -1.0, at(Z, k + end * m), m, panel, m, 1.0, at(Z, corner), m
                )
                symmetrise(w, at(Z, corner), m, at(Z, corner), m)
        for e in range(tree.entry_ptr[f], tree.entry_ptr[f + 1]):
            row, column = tree.entry_row[e], tree.entry_col[e]
            origin = at(Z, (row + column * m) * b) if tree.entry_flip[e] else at(Z, (column + row * m) * b)
            for j in range(b):
                copy(b, at(origin, j * m), at(out, (tree.entry[e] * b + j) * b))


@kernel
def forward(
    tree: Tree, b: int, first: int, last: int, offsets: np.ndarray, store: np.ndarray, slots: np.ndarray,
    shared: np.ndarray, local: np.ndarray, scratch: np.ndarray, k: int, rhs: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    """Solve with `L` and the pivots, for `k` right-hand sides. Slots count rows."""
    pivots, member_ptr, members, size = tree.pivots, tree.member_ptr, tree.members, b * k
    for f in range(first, last + 1):
        p, m = pivots[f] * b, (member_ptr[f + 1] - member_ptr[f]) * b
        L = at(store, offsets[f])
        y = at(local, slots[f] * k) if slots[f] >= 0 else at(shared, (-1 - slots[f]) * k)
        for i in range(pivots[f]):
            copy(size, at(rhs, members[member_ptr[f] + i] * size), at(y, i * size))
        for i in range(p * k, m * k):
            y[i] = 0.0
        for c in tree.children[tree.child_ptr[f] : tree.child_ptr[f + 1]]:
            update = at(local, slots[c] * k) if slots[c] >= 0 else at(shared, (-1 - slots[c]) * k)
            i = member_ptr[c] + pivots[c]
            while i < member_ptr[c + 1]:
                axpy(
                    tree.run[i] * size, 1.0, at(update, (i - member_ptr[c]) * size), at(y, tree.place[i] * size)
                )  # fmt: skip
                i += tree.run[i]
        width = panel_width(p, b)
        for j in range(0, p, width):
            w, corner = min(width, p - j), j + j * m
            apply(0, w, w, 1.0, at(L, corner), m, k, at(y, j * k), 0.0, at(scratch, j * k))
            if m > j + w:
                apply(0, m - j - w, w, -1.0, at(L, corner + w), m, k, at(y, j * k), 1.0, at(y, (j + w) * k))
        for i in range(pivots[f]):
            copy(size, at(scratch, i * size), at(out, members[member_ptr[f] + i] * size))


@kernel
def backward(
    tree: Tree, b: int, first: int, last: int, offsets: np.ndarray, store: np.ndarray, scratch: np.ndarray,
    k: int, out: np.ndarray,
) -> None:  # fmt: skip
    """Solve with `L'`, in place."""
    pivots, member_ptr, members, size = tree.pivots, tree.member_ptr, tree.members, b * k
    for f in range(last, first - 1, -1):
        p, m = pivots[f] * b, (member_ptr[f + 1] - member_ptr[f]) * b
        L, x = at(store, offsets[f]), at(scratch, 0)
        for i in range(m // b):
            copy(size, at(out, members[member_ptr[f] + i] * size), at(x, i * size))
        width = panel_width(p, b)
        for j in range((p - 1) // width * width, -1, -width):
            end = min(j + width, p)
            if m > end:
                apply(1, m - end, end - j, -1.0, at(L, end + j * m), m, k, at(x, end * k), 1.0, at(x, j * k))
        for i in range(pivots[f]):
            copy(size, at(x, i * size), at(out, members[member_ptr[f] + i] * size))
