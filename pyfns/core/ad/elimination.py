"""The compiled loops of the analysis. All arrays hold int64, and nodes go by their rank in the order."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyfns.support.compiling import at, inner, kernel

# What a front costs besides its arithmetic, in flops of a large matrix product.
_PER_FRONT = 4.0e4
_PER_UPDATE_ENTRY = 40.0
_PER_FACTOR_ENTRY = 160.0
_WORTH_A_THREAD = 1e8


@inner
def front_cost(pivots: Any, others: Any) -> Any:
    """The cost of a front's factorisation and selected inverse, in flops. Sizes count scalars."""
    p, u = 1.0 * pivots, 1.0 * others
    arithmetic = p * p * p + 3 * p * u * (p + u)
    return arithmetic + _PER_UPDATE_ENTRY * u * u + _PER_FACTOR_ENTRY * p * (p + u) + _PER_FRONT


@kernel
def count_columns(indptr: np.ndarray, neighbours: np.ndarray, order: np.ndarray, out: np.ndarray) -> None:
    """Fill in each node's parent and its count of entries below it, in the first two rows of `out`.

    A row of the factor has an entry in each column on the paths up from its earlier neighbours. The rows of
    `out` start as -1, 0 and -1.
    """
    n, ptr, adjacent, node = len(order), at(indptr, 0), at(neighbours, 0), at(order, 0)
    parent, count, seen = at(out, 0), at(out, n), at(out, 2 * n)
    for row in range(n):
        e, stop = ptr[node[row]], ptr[node[row] + 1]
        while e < stop:
            column, e = adjacent[e], e + 1
            while column < row and seen[column] != row:
                if parent[column] < 0:
                    parent[column] = row
                count[column] += 1
                seen[column] = row
                column = parent[column]


@kernel
def amalgamate(given: np.ndarray, out: np.ndarray) -> int:
    """Merge a front into its parent wherever that is cheaper, number the fronts in post-order, and count them.

    `given` has each node's parent (`n` for a root), the rows below it and its own rows, and then the nodes sorted
    by parent, in the order in which siblings are tried. `out` starts as 0, and its first row gets each node's front.
    """
    n = given.shape[1]
    parent, below, size, siblings = at(given, 0), at(given, n), at(given, 2 * n), at(given, 3 * n)
    front, merged, large, room = at(out, 0), at(out, n + 1), at(out, 2 * n + 2), at(out, 3 * n + 3)
    tried = counted = 0
    while tried < n:
        child = siblings[tried]
        up = parent[child]
        while counted < n and parent[siblings[counted]] == up:
            large[up] += front_cost(size[siblings[counted]], below[siblings[counted]]) > _WORTH_A_THREAD
            counted += 1
        cost = front_cost(size[child], below[child])
        # Large siblings stay apart, or one of them would wait for the other and not run beside it.
        if up < n and (large[up] < 2 or cost <= _WORTH_A_THREAD):
            merged[child] = (
                front_cost(size[up] + size[child], below[up]) < front_cost(size[up], below[up]) + cost
            )
            size[up] += merged[child] * size[child]
        room[child] += 1 - merged[child]  # the fronts in its subtree
        room[up] += room[child]
        tried += 1
    # From the root down, a node takes the last numbers that its parent has left, and `room` becomes their end.
    fronts = room[n]
    while tried:
        tried -= 1
        up, taken = parent[tried], room[tried]
        front[tried] = front[up] if merged[tried] else room[up] - 1
        room[tried] = room[up] - 1 + merged[tried]
        room[up] -= taken
    return fronts


@kernel
def fill_fronts(
    indptr: np.ndarray, graph: np.ndarray, nodes: np.ndarray, fronts: np.ndarray, members: np.ndarray,
    entries: np.ndarray,
) -> None:  # fmt: skip
    """List each front's members, and the entries that it takes in.

    Taking the rows of the factor in order leaves every list sorted. The arrays have these rows:

    - `graph`: each neighbour, and the stored entry that joins it.
    - `nodes`: the node of each rank, its rows, its front, and where the entries of its column start.
    - `fronts`: the parent, where its members start, and then the rows so far (0) and the last member (-1).
    - `members`, to fill: the node, and its first row in the parent's front.
    - `entries`, to fill: the stored entry, and its first row in the front.
    """
    n, k, ptr = nodes.shape[1], fronts.shape[1], at(indptr, 0)
    adjacent, joins = at(graph, 0), at(graph, graph.shape[1])
    node, size, front, next_entry = at(nodes, 0), at(nodes, n), at(nodes, 2 * n), at(nodes, 3 * n)
    parent, next_member, height, last = at(fronts, 0), at(fronts, k), at(fronts, 2 * k), at(fronts, 3 * k)
    member, place = at(members, 0), at(members, members.shape[1])
    entry, entry_row = at(entries, 0), at(entries, entries.shape[1])
    for row in range(n):
        e, stop = ptr[node[row]], ptr[node[row] + 1]
        while e < stop:
            column = adjacent[e]
            if column <= row:
                f = front[column]
                while last[f] != row:
                    slot, last[f] = next_member[f], row
                    member[slot] = node[row]
                    next_member[f] += 1
                    height[f] += size[row]
                    if f != front[row]:
                        f = parent[f]
                        place[slot] = height[f] - size[row] * (last[f] == row)
                slot = next_entry[column]
                entry[slot], entry_row[slot] = joins[e], height[front[column]] - size[row]
                next_entry[column] += 1
            e += 1
