"""The scales of the data, for default priors and starts, with a Matérn curve through their variogram."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree
from scipy.special import gamma, kv

from .data import Data

_BINS = 14
_ANCHORS = 4000
_NEIGHBOURS = 8


@dataclass(frozen=True, eq=False)
class Scales:
    """What the data suggest. `guess` is for a field of smoothness `nu`."""

    data: Data
    nu: float = 1.0

    @property
    def extent(self) -> float:
        return extent(self.data)

    @property
    def spread(self) -> float:
        return spread(self.data)

    @cached_property
    def guess(self) -> dict[str, float]:
        return dict(zip(("range", "sigma", "noise"), starting_values(self.data, self.nu), strict=True))


def extent(data: Data) -> float:
    """The diagonal of the observations' bounding box."""
    return float(np.hypot(*np.ptp(data.coords, axis=0)))


def spread(data: Data) -> float:
    """The SD of the least-squares residuals."""
    return float(np.sqrt(data.residual @ data.residual / max(data.n - data.p, 1)))


def _pairs(data: Data) -> tuple[np.ndarray, np.ndarray]:
    """Distances, over the extent, and half squared differences of near and far pairs within replicates.

    Coordinates are normalised, rounded and sorted, so that units and row order cannot change the choice.
    """
    distances, halves = [], []
    origin, size, rng = data.coords.min(axis=0), extent(data), np.random.default_rng(0)
    for group in (g for g in data.groups if g.points.n > 1):
        points, y = np.round((group.coords - origin) / size, 7), group.columns[:, : len(group.replicates)]
        order = np.lexsort(points.T)
        points, y, n = points[order], y[order], len(points)
        anchors = rng.permutation(n)[:_ANCHORS]
        near = KDTree(points).query(points[anchors], np.arange(2, min(_NEIGHBOURS + 1, n) + 1))[1]
        others = np.hstack([near, rng.integers(n, size=(len(anchors), 3 * _NEIGHBOURS))])
        i, j = np.repeat(anchors, others.shape[1]), others.ravel()
        i, j = i[i != j], j[i != j]
        distances.append(np.hypot(*(points[i] - points[j]).T))
        halves.append(((y[i] - y[j]) ** 2).mean(axis=1) / 2)
    return np.concatenate([[], *distances]), np.concatenate([[], *halves])


def starting_values(data: Data, nu: float) -> tuple[float, float, float]:
    """The range, sigma and noise whose variogram best meets the data's, in relative terms."""
    size, sd = extent(data), spread(data)
    distance, half = _pairs(data)
    distance, half = distance[distance < 0.4], half[distance < 0.4] / sd**2
    if len(distance) < 100 or not half.any():
        return size / 5, sd, sd / 3
    edges = np.geomspace(max(np.quantile(distance, 0.02), 1e-4) * 1.0001, 0.4, _BINS)
    which = np.searchsorted(edges, distance)
    count = np.bincount(which)
    lag, observed = (np.bincount(which, w)[count > 0] / count[count > 0] for w in (distance, half))
    weight = np.sqrt(count[count > 0] / np.maximum(lag, edges[0]))

    ranges, shares = np.geomspace(0.01, 0.6, 30), np.geomspace(0.12, 2.0, 20)  # shares: noise over sigma
    x = np.sqrt(8 * nu) * np.maximum(lag, 1e-6) / ranges[:, None]
    shape = 1 - 2 ** (1 - nu) / gamma(nu) * x**nu * kv(nu, x)
    misfit = np.log(np.maximum(observed, 1e-4)) - np.log(shape[:, None] + shares[:, None] ** 2)
    level = misfit @ weight / weight.sum()
    best = np.unravel_index(np.argmin((misfit - level[..., None]) ** 2 @ weight), level.shape)
    sigma = sd * np.exp(level[best] / 2)
    return size * ranges[best[0]], sigma, sigma * shares[best[1]]
