"""What each route costs, found from sizes alone: analysing a graph that is too large would take minutes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .. import loadings
from ..ad.backend import Backend
from ..ad.symbolic import analyse
from ..structure import Structure
from .graph import Graph
from .layers import Layer
from .network import Stations

_PER_TIME = 8e6  # what the interpreter spends on a time of the filter, in flops
_PER_NODE = 500  # numbers that the graph and its analysis hold
_PER_ROW = 60  # numbers that the search for the mode holds


class Cost(NamedTuple):
    """The `flops` of a value and gradient, and the peak of memory in `bytes`."""

    flops: float
    bytes: float


def _solves(structure: Structure, stations: list[Stations]) -> tuple[float, float]:
    """The flops and the numbers of every component's `K`."""
    sizes = [
        (own.layer.elements.n, len(structure.latent[k].source), own.n)
        for own in stations
        for k in own.layer.members
    ]
    return sum(loadings.flops(*size) for size in sizes), sum(loadings.entries(*size) for size in sizes)


def station_cost(structure: Structure, stations: list[Stations]) -> Cost:
    """With `m` stations in the filter, and `s` values in the other layers."""
    first, rows, (flops, held) = stations[0], len(stations[0].layer.nodes), _solves(structure, stations)
    m, times, s = float(first.n), first.layer.count, float(sum(own.fitted.size for own in stations[1:]))
    linked, new = bool(first.layer.linked.size), rows - len(first.place)
    flops += (
        times * ((6 + 4 * linked + 8 * bool(new)) * m**3 + 2 * m * s * (3 * m + s) + _PER_TIME) + 8 * s**3
    )
    flops += 2 * len(first.place) * s * s + 2 * new * ((m + s) ** 2 + s * s)
    held += times * m * (m + (2 + bool(new)) * s) + 8 * (m * m + s * s) + _PER_ROW * rows
    return Cost(flops, 8 * (held + len(first.copies) * (m * (2 * m + s) + 3 * first.layer.elements.n)))


def dense_cost(structure: Structure, stations: list[Stations]) -> Cost:
    rows, known, (flops, held) = (
        len(stations[0].layer.nodes),
        len(stations[0].place),
        _solves(structure, stations),
    )
    size = max(own.fitted.size for own in stations)
    flops += 2.0 * rows * (3 * known**2 + sum(own.n * own.fitted.size for own in stations))
    return Cost(flops, 8.0 * (held + known * (2 * rows + 4 * known + 4 * size)))


def _fronts(structure: Structure, layers: list[Layer]) -> tuple[float, float]:
    """In nodes: the entries of the sparse factor, and the order of its largest front.

    The constants are fitted to the analyses of meshes of 140 to 1,400 vertices at 1 to 150 times. On larger meshes
    with wide margins, the flops come out up to 2.5 times too high.
    """
    mesh, first = structure.elements, layers[0]
    series, side = len(np.unique(first.series)), np.sqrt(mesh.n)
    steady = sum(layer.elements is mesh for layer in layers[1:])
    times, flat = first.count / series + steady, 2.9 * mesh.n * np.log2(mesh.n + 1)
    vertices = first.nodes % mesh.n
    seen = float(np.count_nonzero(np.bincount(vertices.ravel())))
    # A cut across the mesh goes through all the joined times, until a cut between two times is smaller.
    depth = max(1 / (1 / (0.8 * times) + 1 / (0.62 * side)), 1)
    if first.linked.size:
        entries, width = (
            (1 + 0.1 * steady) * times * flat * depth,
            (1 + 0.2 * steady) * depth * (2 * side + 5 * depth),
        )
    elif steady and 0.5 * side * times < seen:
        entries, width = 0.75 * times * flat * depth, depth * (2 * side + 5 * depth)
    else:
        entries, width = times * (flat + 3.5 * steady * seen**1.5), max(2 * side, 1.1 * steady * seen)
    # Random intercepts join that cut where their rows lie on both sides of it.
    x = np.empty(mesh.n)
    x[mesh.triangles] = mesh.centroids[:, :1]
    left = x[vertices[:, 0]] < np.median(x[vertices[:, 0]])
    shared = (
        np.intersect1d(each.nodes[left], each.nodes[~left]) for each in layers if each.elements is not mesh
    )
    across = min(sum(map(len, shared)), seen * first.count / 2)
    return series * entries + across * (0.7 * across + 8 * side), width + 1.2 * across


def sparse_cost(
    structure: Structure, layers: list[Layer], backend: Backend, graph: Graph | None = None
) -> Cost:
    """A fit holds two factors at its peak, beside the work on the largest fronts. A `graph` makes the sizes exact."""
    rows, nodes, joined = (
        len(layers[0].nodes),
        sum(layer.size for layer in layers),
        bool(layers[0].linked.size),
    )
    if graph is None:
        block = (
            2
            * sum(each.size * len(structure.latent[k].source) for each in layers for k in each.members)
            / nodes
        )
        entries, width = _fronts(structure, layers)
        entries, width, values = (
            block**2 * entries,
            block * width,
            block**2 * nodes * (4 + 6 * joined + len(layers)),
        )
    else:
        tree = analyse(graph.pattern, graph.block)
        entries, width, values = float(tree.width @ tree.height), float(tree.height.max()), graph.starts[-1]
    held = 2 * entries + (10 + 3 * backend.threads) * width**2 + 7 * values
    return Cost(
        entries * (1.3 * width + 250), 8.0 * (backend.memory * held + _PER_NODE * nodes + _PER_ROW * rows)
    )
