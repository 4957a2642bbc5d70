"""The compiled multifrontal kernels. Each works through a range of fronts without the interpreter's lock.

A front of `m` scalars eliminates its first `p`, in panels of whole nodes. With `P` a panel's diagonal block
and `G` the columns below it, the factor keeps `P^-1` and `L = G P^-1`, in an `m` by `p` column-major array.
Pivoting stays inside `P`.

What a front hands to another one lies in a slot: at `slots[f]` of the task's own `local` space, or, where that
is negative, at `-1 - slots[f]` of the `shared` space.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import from_dtype, types

from pyfns.support.compiling import at, inner, intrinsic, kernel

from .dense import (
    PLAIN,
    TRANSPOSED,
    apply,
    axpy,
    copy,
    gemm,
    invert,
    lower_product,
    symmetrise,
    transpose,
)
from .symbolic import TYPES, Tree


@intrinsic
def _tree_at(_: Any, addresses: Any) -> Any:
    """A `Tree` of pointers, from its arrays' addresses. So many arrays would be slow to compile and to pass."""
    tree = types.NamedTuple([types.CPointer(from_dtype(kind)) for kind in TYPES], Tree)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        start = context.make_array(addresses)(context, builder, args[0]).data
        return builder.load(builder.bitcast(start, context.get_value_type(tree).as_pointer()))

    return tree(addresses), generate


@inner
def _panel(tree: Tree, f: int, panel: int) -> tuple[int, int]:
    """The first column of one of the panels of front `f`, and its width."""
    end = tree.cuts[panel + 1] if panel + 1 < tree.cut_ptr[f + 1] else tree.width[f]
    return tree.cuts[panel], end - tree.cuts[panel]


@kernel
def factor(
    addresses: np.ndarray, first: int, last: int, offsets: np.ndarray, store: np.ndarray, slots: np.ndarray,
    shared: np.ndarray, local: np.ndarray, scratch: np.ndarray, values: np.ndarray, logdets: np.ndarray,
) -> None:  # fmt: skip
    """Eliminate the fronts `first` to `last`, and leave each one's update in its slot."""
    tree = _tree_at(addresses)
    pivots, member_ptr, place, run, span = tree.pivots, tree.member_ptr, tree.place, tree.run, tree.span
    for f in range(first, last + 1):
        p, m = tree.width[f], tree.height[f]
        u = m - p
        G, L, pivot = at(scratch, 0), at(store, offsets[f]), at(scratch, m * p)
        U = at(local, slots[f]) if slots[f] >= 0 else at(shared, -1 - slots[f])
        for i in range(m * p):
            G[i] = 0.0
        for e in range(tree.entry_ptr[f], tree.entry_ptr[f + 1]):
            block, to = at(values, tree.entry[e]), at(G, tree.entry_row[e] + tree.entry_col[e] * m)
            h, w = tree.entry_shape[2 * e], tree.entry_shape[2 * e + 1]
            if tree.entry_flip[e]:
                for j in range(w):
                    copy(h, at(block, j * h), at(to, j * m))
            else:
                for j in range(w):
                    for i in range(h):
                        to[i + j * m] = block[i * w + j]
        # The children's updates go first into the pivot columns, and after elimination into our own update.
        for eliminated in range(2):
            for child in range(tree.child_ptr[f], tree.child_ptr[f + 1]):
                c = tree.children[child]
                start, stop = member_ptr[c] + pivots[c], member_ptr[c + 1]
                ld, done = tree.height[c] - tree.width[c], 0
                update = at(local, slots[c]) if slots[c] >= 0 else at(shared, -1 - slots[c])
                for j in range(start, stop):
                    column, b = place[j], tree.node_ptr[tree.members[j] + 1] - tree.node_ptr[tree.members[j]]
                    for jj in range(b if (column >= p) == (eliminated == 1) else 0):
                        to = at(U, (column + jj - p) * u - p) if eliminated else at(G, (column + jj) * m)
                        i, origin, skip = j, (done + jj) * ld + done, jj
                        while i < stop:
                            axpy(span[i] - skip, 1.0, at(update, origin + skip), at(to, place[i] + skip))
                            i, origin, skip = i + run[i], origin + span[i], 0
                    done += b
            if eliminated:
                break
            logdet = 0.0
            for panel in range(tree.cut_ptr[f], tree.cut_ptr[f + 1]):
                k, w = _panel(tree, f, panel)
                corner = k + k * m
                if k:
                    gemm(TRANSPOSED, m - k, w, k, -1.0, at(G, k), m, at(L, k), m, 1.0, at(G, corner), m)
                for j in range(w):
                    for i in range(j, w):
                        pivot[i + j * w] = pivot[j + i * w] = G[corner + i + j * m]
                logdet += invert(w, pivot, at(pivot, w * w))
                symmetrise(w, pivot, w, at(L, corner), m)
                if m > k + w:
                    below = corner + w
                    gemm(
                        PLAIN, m - k - w, w, w, 1.0, at(G, below), m, at(L, corner), m, 0.0, at(L, below), m
                    )  # fmt: skip
            logdets[f] = logdet
            if u:
                lower_product(u, p, at(G, p), at(L, p), m, U)


@kernel
def select(
    addresses: np.ndarray, first: int, last: int, offsets: np.ndarray, store: np.ndarray, slots: np.ndarray,
    shared: np.ndarray, local: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    """The inverse `Z` on the fronts `last` down to `first`: `Z_21 = -Z_22 L` and `Z_11 = P^-1 - L' Z_21`."""
    tree = _tree_at(addresses)
    pivots, member_ptr, place, run, span = tree.pivots, tree.member_ptr, tree.place, tree.run, tree.span
    for f in range(last, first - 1, -1):
        p, m = tree.width[f], tree.height[f]
        u = m - p
        L = at(store, offsets[f])
        Z = at(local, slots[f]) if slots[f] >= 0 else at(shared, -1 - slots[f])
        if u:
            up = tree.parent[f]
            above = at(local, slots[up]) if slots[up] >= 0 else at(shared, -1 - slots[up])
            start, stop, to = member_ptr[f] + pivots[f], member_ptr[f + 1], p * m
            for j in range(start, stop):
                for jj in range(tree.node_ptr[tree.members[j] + 1] - tree.node_ptr[tree.members[j]]):
                    origin = at(above, (place[j] + jj) * tree.height[up])
                    i, to = start, to + p
                    while i < stop:
                        copy(span[i], at(origin, place[i]), at(Z, to))
                        i, to = i + run[i], to + span[i]
            gemm(PLAIN, u, p, u, -1.0, at(Z, p + p * m), m, at(L, p), m, 0.0, at(Z, p), m)
        for number in range(tree.cut_ptr[f + 1] - 1, tree.cut_ptr[f] - 1, -1):
            k, w = _panel(tree, f, number)
            corner, end = k + k * m, k + w
            panel, result = at(L, corner + w), at(Z, corner + w)
            if end < p:
                if u:
                    gemm(
                        PLAIN, u, w, p - end, -1.0, at(Z, p + end * m), m, panel, m, 1.0, at(Z, p + k * m), m
                    )  # fmt: skip
                gemm(PLAIN, p - end, w, m - end, -1.0, at(Z, end + end * m), m, panel, m, 0.0, result, m)
            for j in range(w):
                copy(w, at(L, corner + j * m), at(Z, corner + j * m))
            if end < m:
                transpose(m - end, w, result, at(Z, k + end * m), m)
                gemm(PLAIN, w, w, m - end, -1.0, at(Z, k + end * m), m, panel, m, 1.0, at(Z, corner), m)
                symmetrise(w, at(Z, corner), m, at(Z, corner), m)
        for e in range(tree.entry_ptr[f], tree.entry_ptr[f + 1]):
            row, column = tree.entry_row[e], tree.entry_col[e]
            h, w = tree.entry_shape[2 * e], tree.entry_shape[2 * e + 1]
            if tree.entry_flip[e]:
                row, column, h, w = column, row, w, h
            for i in range(h):
                copy(w, at(Z, column + (row + i) * m), at(out, tree.entry[e] + i * w))


@inner
def _exchange(tree: Tree, f: int, nodes: int, k: int, whole: Any, own: Any, gather: int) -> None:
    """Copy the rows of the first `nodes` of front `f` from a `whole` vector to its `own`, or else back."""
    done = 0
    for i in range(nodes):
        node = tree.members[tree.member_ptr[f] + i]
        count, far = (tree.node_ptr[node + 1] - tree.node_ptr[node]) * k, at(whole, tree.node_ptr[node] * k)
        if gather:
            copy(count, far, at(own, done))
        else:
            copy(count, at(own, done), far)
        done += count


@kernel
def forward(
    addresses: np.ndarray, first: int, last: int, offsets: np.ndarray, store: np.ndarray, slots: np.ndarray,
    shared: np.ndarray, local: np.ndarray, scratch: np.ndarray, k: int, rhs: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    """Solve with `L` and the pivots, for `k` right-hand sides. Slots count rows."""
    tree = _tree_at(addresses)
    pivots, member_ptr = tree.pivots, tree.member_ptr
    for f in range(first, last + 1):
        p, m = tree.width[f], tree.height[f]
        L = at(store, offsets[f])
        y = at(local, slots[f] * k) if slots[f] >= 0 else at(shared, (-1 - slots[f]) * k)
        _exchange(tree, f, pivots[f], k, at(rhs, 0), y, 1)
        for i in range(p * k, m * k):
            y[i] = 0.0
        for child in range(tree.child_ptr[f], tree.child_ptr[f + 1]):
            c = tree.children[child]
            update = at(local, slots[c] * k) if slots[c] >= 0 else at(shared, (-1 - slots[c]) * k)
            i, row = member_ptr[c] + pivots[c], tree.width[c]
            while i < member_ptr[c + 1]:
                axpy(tree.span[i] * k, 1.0, at(update, row * k), at(y, tree.place[i] * k))
                i, row = i + tree.run[i], row + tree.span[i]
        for panel in range(tree.cut_ptr[f], tree.cut_ptr[f + 1]):
            j, w = _panel(tree, f, panel)
            corner = j + j * m
            apply(0, w, w, 1.0, at(L, corner), m, k, at(y, j * k), 0.0, at(scratch, j * k))
            if m > j + w:
                apply(0, m - j - w, w, -1.0, at(L, corner + w), m, k, at(y, j * k), 1.0, at(y, (j + w) * k))
        _exchange(tree, f, pivots[f], k, at(out, 0), at(scratch, 0), 0)


@kernel
def backward(
    addresses: np.ndarray, first: int, last: int, offsets: np.ndarray, store: np.ndarray, scratch: np.ndarray,
    k: int, out: np.ndarray,
) -> None:  # fmt: skip
    """Solve with `L'`, in place."""
    tree = _tree_at(addresses)
    pivots, member_ptr = tree.pivots, tree.member_ptr
    for f in range(last, first - 1, -1):
        m, L, x = tree.height[f], at(store, offsets[f]), at(scratch, 0)
        _exchange(tree, f, member_ptr[f + 1] - member_ptr[f], k, at(out, 0), x, 1)
        for panel in range(tree.cut_ptr[f + 1] - 1, tree.cut_ptr[f] - 1, -1):
            j, w = _panel(tree, f, panel)
            if m > j + w:
                apply(
                    1, m - j - w, w, -1.0, at(L, j + w + j * m), m, k, at(x, (j + w) * k), 1.0, at(x, j * k)
                )
        _exchange(tree, f, pivots[f], k, at(out, 0), x, 0)
