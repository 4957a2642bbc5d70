"""The analysis of a pattern: an elimination order, and the tree of dense fronts that it gives."""

from __future__ import annotations

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from .ordering import elimination_order
from .pattern import Pattern

# What a front costs besides its arithmetic, in flops of a large matrix product.
_PER_FRONT = 4.0e4
_PER_UPDATE_ENTRY = 40.0
_PER_FACTOR_ENTRY = 160.0
_WORTH_A_THREAD = 1e8
PANEL = 96


class Tree(NamedTuple):
    """Fronts in post-order, so that a subtree is a range of them.

    Node `i` has the rows `node_ptr[i]:node_ptr[i + 1]` of the matrix. Front `f` has the nodes
    `members[member_ptr[f]:member_ptr[f + 1]]`, with `height[f]` rows in all. It eliminates the first `pivots[f]`
    nodes, which have `width[f]` rows, in panels that start at `cuts[cut_ptr[f]:cut_ptr[f + 1]]`, and passes an
    update on the others to `parent[f]` (-1 for a root). For those others, `place` is the first row in the parent's
    front. From each on, `run` members, with `span` rows, lie there one after the other.

    Front `f` takes in the blocks `entry_ptr[f]:entry_ptr[f + 1]`. Each starts at `entry` of the values, lies at
    `entry_row >= entry_col` of the front with the shape `entry_shape`, and is transposed where `entry_flip` is set.
    """

    node_ptr: np.ndarray
    parent: np.ndarray
    pivots: np.ndarray
    width: np.ndarray
    height: np.ndarray
    cut_ptr: np.ndarray
    cuts: np.ndarray
    member_ptr: np.ndarray
    members: np.ndarray
    place: np.ndarray
    run: np.ndarray
    span: np.ndarray
    child_ptr: np.ndarray
    children: np.ndarray
    entry_ptr: np.ndarray
    entry: np.ndarray
    entry_row: np.ndarray
    entry_col: np.ndarray
    entry_shape: np.ndarray
    entry_flip: np.ndarray


def front_cost(pivots: Any, others: Any) -> Any:
    """The cost of a front's factorisation and selected inverse, in flops. Sizes count scalars."""
    p, u = pivots, others
    arithmetic = p * p * p + 3 * p * u * (p + u)
    return arithmetic + _PER_UPDATE_ENTRY * u * u + _PER_FACTOR_ENTRY * p * (p + u) + _PER_FRONT


@lru_cache(maxsize=8)
def _eliminate(pattern: Pattern) -> tuple[np.ndarray, list[int], list[int]]:
    """Nested dissection: the order, and along it each vertex's parent and count of entries below it."""
    n = pattern.n
    order = elimination_order(pattern)
    rank = np.argsort(order)
    i, j = rank[pattern.rows[n:]], rank[pattern.cols[n:]]
    below: list[set[int]] = [set() for _ in range(n)]
    for first, second in zip(np.minimum(i, j).tolist(), np.maximum(i, j).tolist(), strict=True):
        below[first].add(second)
    parent, count = [-1] * n, [0] * n
    for vertex in range(n):
        mine, below[vertex] = below[vertex], set()
        count[vertex] = len(mine)
        if mine:
            up = parent[vertex] = min(mine)
            mine.remove(up)
            if len(mine) > len(below[up]):
                mine, below[up] = below[up], mine
            below[up] |= mine
    return order, parent, count


def _amalgamate(parent: list[int], count: list[int], blocks: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """Merge a front into its parent wherever that is cheaper. Returns each vertex's front, and the parents.

    The costs take a vertex's neighbours to have as many rows as it has itself.
    """
    n = len(parent)
    size, top = list(blocks), list(range(n))
    children: list[list[int]] = [[] for _ in range(n + 1)]  # the last list, at -1, holds the roots
    for vertex in range(n):
        u = count[vertex] * blocks[vertex]
        costs = {child: front_cost(size[child], count[child] * blocks[child]) for child in children[vertex]}
        # Large siblings stay apart, or one of them would wait for the other and not run beside it.
        large = [child for child, cost in costs.items() if cost > _WORTH_A_THREAD]
        kept = large if len(large) > 1 else []
        for child in sorted(costs.keys() - kept, key=lambda c: (-count[c], c)):
            p = size[vertex]
            if front_cost(p + size[child], u) < front_cost(p, u) + costs[child]:
                size[vertex] += size[child]
                top[child] = vertex
                kept += children[child]
            else:
                kept.append(child)
        children[vertex] = kept
        children[parent[vertex]].append(vertex)
    for vertex in reversed(range(n)):
        top[vertex] = top[top[vertex]]
    stack, visited = children[-1], []
    while stack:
        visited.append(stack.pop())
        stack += children[visited[-1]]
    heads = np.array(visited[::-1])
    number = np.empty(n, np.int64)
    number[heads] = np.arange(len(heads))
    front, above = number[top], np.array(parent)[heads]
    return front, np.where(above < 0, -1, front[above])


def _pointers(sorted_owner: np.ndarray, count: int) -> np.ndarray:
    return np.searchsorted(sorted_owner, np.arange(count + 1))


def _panels(pivots: np.ndarray, width: np.ndarray, largest: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each panel's front, and its first node there. Panels are nearly equal, and at most `PANEL` rows wide.

    Narrow ones leave less to invert outside BLAS. Wide ones read a front less often, which pays in large ones.
    """
    most = np.maximum(np.where(width > 3 * PANEL, PANEL, PANEL // 2) // largest, 1)
    nodes = -(-pivots // -(-pivots // most))
    front = np.repeat(np.arange(len(pivots)), -(-pivots // nodes))
    return front, (np.arange(len(front)) - np.searchsorted(front, front)) * nodes[front]


@lru_cache(maxsize=16)
def analyse(pattern: Pattern, block: int) -> Tree:
    """The tree of fronts. The order depends on the pattern alone; the block size decides what is merged."""
    n = pattern.n
    order, vertex_parent, count = _eliminate(pattern)
    size = pattern.node_sizes(block)
    along_order, parent = _amalgamate(vertex_parent, count, size[order].tolist())
    front, fronts = along_order[np.argsort(order)], len(parent)

    # Within a front, vertices that touch the same early front go together, which makes the runs long.
    whole = pattern.positions
    order = np.lexsort((np.minimum.reduceat(front[whole.indices], whole.indptr[:-1]), front))
    rank = np.argsort(order)
    own_ptr = _pointers(front[order], fronts)
    pivots = np.diff(own_ptr)

    i, j = rank[pattern.rows], rank[pattern.cols]
    late, early = np.maximum(i, j), np.minimum(i, j)
    entry = np.lexsort((late, early))
    late, early = late[entry], early[entry]
    entry_front = front[order[early]]
    entry_ptr = _pointers(entry_front, fronts)

    children = np.argsort(parent, kind="stable")
    child_ptr = _pointers(parent[children], fronts)
    ranks: list[np.ndarray] = []
    for f in range(fronts):
        passed = [ranks[c][pivots[c] :] for c in children[child_ptr[f] : child_ptr[f + 1]]]
        ranks.append(np.unique(np.concatenate([late[entry_ptr[f] : entry_ptr[f + 1]], *passed])))
    member_rank = np.concatenate(ranks)
    owner = np.repeat(np.arange(fronts), [len(r) for r in ranks])
    member_ptr = _pointers(owner, fronts)
    keys = owner * n + member_rank

    members = order[member_rank]
    rows = np.append(0, np.cumsum(size[members]))  # counted on through all the fronts
    top = rows[member_ptr[:-1]]

    def first_row(f: np.ndarray, vertex_rank: np.ndarray) -> np.ndarray:
        return rows[np.searchsorted(keys, f * n + vertex_rank)] - top[f]

    place, member = first_row(np.maximum(parent[owner], 0), member_rank), np.arange(len(members))
    ends = np.flatnonzero(np.append((np.diff(place) != size[members[:-1]]) | (np.diff(owner) != 0), True))
    after = ends[np.searchsorted(ends, member)] + 1
    width = rows[member_ptr[:-1] + pivots] - top
    cut_front, cut_node = _panels(pivots, width, np.maximum.reduceat(size[order], own_ptr[:-1]))
    arrays = (
        *(np.append(0, np.cumsum(size)), parent, pivots, width, np.diff(rows[member_ptr])),
        *(_pointers(cut_front, fronts), rows[member_ptr[cut_front] + cut_node] - top[cut_front]),
        *(member_ptr, members, place, after - member, rows[after] - rows[:-1], child_ptr, children),
        *(entry_ptr, pattern.value_starts(block)[entry], first_row(entry_front, late)),
        rows[member_ptr[entry_front] + early - own_ptr[entry_front]] - top[entry_front],
        *(np.column_stack([size[order[late]], size[order[early]]]), (i < j)[entry]),
    )
    return Tree(*(np.ascontiguousarray(a, np.int64) for a in arrays))
