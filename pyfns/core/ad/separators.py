"""A small set of nodes that cuts a connected graph in two, by the multilevel method.

The graph is shrunk by merging neighbours in pairs, again and again. A separator is grown in the smallest graph,
and carried back through the larger ones, where single moves improve it.
"""

from __future__ import annotations

from typing import NamedTuple

from pyfns.support.compiling import Pointer, inner

SEPARATOR = 2
_SMALLEST = 30


class Levels(NamedTuple):
    """A graph and its shrunken copies, numbered on from one another: level `k` starts at node `first[k]`.

    Node `v` has the neighbours `adjacent[ptr[v]:ptr[v + 1]]`, and `strength` counts the edges that each stands
    for. It is merged into the node `merged[v]`, and lies on `side` 0 or 1 or in the `SEPARATOR`; `load` has the
    weight of each of those three. The other arrays are working space, and the rooms are the arrays' lengths.
    """

    first: Pointer
    ptr: Pointer
    adjacent: Pointer
    strength: Pointer
    weight: Pointer
    merged: Pointer
    side: Pointer
    best_side: Pointer
    pull: Pointer
    cut: Pointer
    log: Pointer
    heap: Pointer
    load: Pointer
    node_room: int
    edge_room: int


@inner
def _scramble(x: int) -> int:
    """A number below 2^24 that looks random."""
    x = (x * 0x2545F491) & 0xFFFFFFFF
    return ((x ^ (x >> 15)) * 0x2C1B3C6D & 0xFFFFFFFF) >> 8


@inner
def _shrink(g: Levels, level: int, size: int, seed: int) -> int:
    """Add levels after `level` until one has at most `size` nodes, and return the last."""
    ptr, adjacent, strength, weight, merged = g.ptr, g.adjacent, g.strength, g.weight, g.merged
    one, other, slot = g.cut, g.log, g.pull  # a new node's two halves, and where the last edge to it is
    while True:
        low, high = g.first[level], g.first[level + 1]
        edges = ptr[high] - ptr[low]
        if high - low <= size or 2 * high - low > g.node_room or ptr[high] + edges > g.edge_room:
            return level
        heaviest = 3 * (g.load[0] + g.load[1] + g.load[2]) // (2 * _SMALLEST)
        for v in range(low, high):
            merged[v] = -1
        new = high
        for v in range(low, high):
            if merged[v] < 0:
                mate, best = v, 0.0
                for e in range(ptr[v], ptr[v + 1]):
                    u = adjacent[e]
                    if merged[u] < 0 and weight[u] + weight[v] <= heaviest:
                        score = strength[e] * (1.0 + _scramble(e + seed) * 2e-8) / weight[u]
                        if score > best:
                            mate, best = u, score
                merged[v] = merged[mate] = new
                one[new], other[new], slot[new] = v, mate, -1
                new += 1
        if 10 * (new - high) > 9 * (high - low):
            return level
        end = ptr[high]
        for c in range(high, new):
            start, v, total = end, one[c], 0
            while True:
                total += weight[v]
                for e in range(ptr[v], ptr[v + 1]):
                    u = merged[adjacent[e]]
                    if slot[u] >= start:
                        strength[slot[u]] += strength[e]
                    elif u != c:
                        slot[u], adjacent[end], strength[end] = end, u, strength[e]
                        end += 1
                if v == other[c]:
                    break
                v = other[c]
            weight[c], ptr[c + 1] = total, end
        level += 1
        g.first[level + 1] = new


@inner
def _cost(load: Pointer) -> float:
    """Less for a lighter separator, and for sides that are more nearly equal."""
    return load[SEPARATOR] / (float(load[0]) * load[1] + 1e-9)


@inner
def _push(heap: Pointer, size: int, key: int) -> int:
    """Add to a binary heap in `heap[1:size + 1]`, and return its new size."""
    i = size + 1
    while i > 1 and heap[i >> 1] < key:
        heap[i] = heap[i >> 1]
        i >>= 1
    heap[i] = key
    return size + 1


@inner
def _pop(heap: Pointer, size: int) -> int:
    """Take out the largest key."""
    top, last, i = heap[1], heap[size], 2
    while i < size:
        i += heap[i + 1] > heap[i]
        if heap[i] <= last:
            break
        heap[i >> 1] = heap[i]
        i *= 2
    heap[i >> 1] = last
    return top


@inner
def _sweep(g: Levels, count: int, to: int, patience: int) -> int:
    """Move the separator `cut[:count]` away from the side `to`, stop where it was best, and return its count.

    A node that joins `to` pulls its neighbours on the other side into the separator. The next to move is the
    one that gains most by it, and the search ends after `patience` moves that found nothing better.
    """
    ptr, adjacent, weight, side, pull, load = g.ptr, g.adjacent, g.weight, g.side, g.pull, g.load
    other, best = 1 - to, _cost(load)
    size = queued = logged = kept = idle = 0
    while idle < patience:
        while queued < count:
            v, pulled = g.cut[queued], 0
            for e in range(ptr[v], ptr[v + 1]):
                pulled += weight[adjacent[e]] * (side[adjacent[e]] == other)
            pull[v] = pulled
            size = _push(g.heap, size, ((weight[v] - pulled) << 32) + v)
            queued += 1
        if size == 0:
            break
        v = _pop(g.heap, size) & 0xFFFFFFFF
        size -= 1
        if side[v] != SEPARATOR:
            continue
        if pull[v] >= load[other]:
            break
        side[v], g.log[logged] = to, v
        logged += 1
        load[to] += weight[v]
        load[other] -= pull[v]
        load[SEPARATOR] += pull[v] - weight[v]
        for e in range(ptr[v], ptr[v + 1]):
            u = adjacent[e]
            if side[u] == other:
                side[u], g.log[logged], g.cut[count] = SEPARATOR, u, u
                pull[u] = -1  # not yet in the heap
                logged += 1
                count += 1
                for f in range(ptr[u], ptr[u + 1]):
                    w = adjacent[f]
                    if side[w] == SEPARATOR and pull[w] > 0:
                        pull[w] -= weight[u]
                        size = _push(g.heap, size, ((weight[w] - pull[w]) << 32) + w)
        idle += 1
        if _cost(load) < best:
            best, kept, idle = _cost(load), logged, 0
    while logged > kept:
        logged -= 1
        v = g.log[logged]
        load[side[v]] -= weight[v]
        side[v] = SEPARATOR if side[v] == to else other
        load[side[v]] += weight[v]
    left = 0
    for i in range(count):
        g.cut[left] = g.cut[i]
        left += side[g.cut[i]] == SEPARATOR
    return left


@inner
def _improve(g: Levels, level: int, last: int) -> None:
    """Improve the separator at `level`, and carry it back to the level `last`, improving it at each."""
    while True:
        count = g.load[0] = g.load[1] = g.load[2] = 0
        for v in range(g.first[level], g.first[level + 1]):
            g.load[g.side[v]] += g.weight[v]
            g.cut[count] = v
            count += g.side[v] == SEPARATOR
        # A sweep into an empty side goes through the whole graph: that is how the first separator grows.
        to, failures = int(g.load[1] < g.load[0]), 0
        while failures < 2:
            before = _cost(g.load)
            patience = (2 + count // 16) * count + 10  # a long separator may have far to go
            count = _sweep(g, count, to, patience if g.load[to] else g.node_room)
            failures = 0 if _cost(g.load) < 0.999 * before else failures + 1
            to = 1 - to
        if level == last:
            return
        level -= 1
        for v in range(g.first[level], g.first[level + 1]):
            g.side[v] = g.side[g.merged[v]]


@inner
def separate(g: Levels, tries: int) -> None:
    """Fill `side` for level 0, whose weight is the sum of `load`. The tries share the larger levels."""
    shared = _shrink(g, 0, max(g.first[1] // 20, 100), tries)
    low, high = g.first[shared], g.first[shared + 1]
    best = 0.0
    for attempt in range(tries):
        level = _shrink(g, shared, _SMALLEST, _scramble(attempt + 1))
        start, stop = g.first[level], g.first[level + 1]
        for v in range(start, stop):
            g.side[v] = 1
        g.side[start + attempt * (stop - start) // tries] = SEPARATOR
        _improve(g, level, shared)
        if attempt == 0 or _cost(g.load) < best:
            best = _cost(g.load)
            for v in range(low, high):
                g.best_side[v] = g.side[v]
    for v in range(low, high):
        g.side[v] = g.best_side[v]
    _improve(g, shared, 0)
