"""The order of elimination: METIS's, or our own nested dissection on a very large graph or without pymetis."""

from __future__ import annotations

import numpy as np

from .dissection import dissect
from .pattern import Pattern

_LARGE = 500_000  # nodes, from which ours saves more time than it takes to compile


def elimination_order(pattern: Pattern) -> np.ndarray:
    """The nodes, in an order that keeps the factor sparse."""
    n, whole = pattern.n, pattern.positions
    if pattern.nnz == n:
        return np.arange(n)
    graph = whole.indptr - np.arange(n + 1), whole.indices[whole.data >= n]
    try:
        import pymetis
    except ImportError:  # it has no wheel for some platforms
        return dissect(*graph, pattern.node_sizes(1))
    if n >= _LARGE:
        return dissect(*graph, pattern.node_sizes(1))
    options = pymetis.Options(nseps=3, ufactor=400, seed=1)  # uneven halves buy shorter separators
    return np.asarray(pymetis.nested_dissection(pymetis.CSRAdjacency(*graph), options=options)[0])
