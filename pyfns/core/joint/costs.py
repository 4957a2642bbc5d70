"""What each route costs, found from sizes alone: analysing a graph that is too large would take minutes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .. import loadings
from ..ad.backend import Backend
from ..structure import Structure
from .layers import Layer
from .network import Stations

_PER_TIME = 8e6  # what the interpreter spends on a time of the filter, in flops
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


def sparse_cost(structure: Structure, layers: list[Layer], backend: Backend) -> Cost:
    rows = len(layers[0].nodes)
    terms = [sum(len(structure.latent[k].source) for k in layer.members) for layer in layers]
    total, joined = 0.0, len(layers) > 1
    for q, layer in zip(terms, layers, strict=True):
        n = layer.elements.n
        depth = (
            min(layer.count, np.sqrt(n) / 2) if layer.linked.size else 1 + joined * min(layer.count, 20) / 2
        )
        total += 4 * q * q * layer.size * (2.4 * 2.4 * np.log2(n + 1) * depth + 30)
    return Cost(total * 300, 8.0 * backend.memory * (total + 60 * rows))
