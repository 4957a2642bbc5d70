"""The two kernels of `gp()`, in which each covariate counts by its relevance."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pyfns.terms.gp_coding import Coded

_LENGTH = 1.5  # of the interaction kernel, in median distances


def weights_of(relevance: np.ndarray, coded: Sequence[Coded]) -> np.ndarray:
    """The roots of the relevances, scaled so that the additive kernel has a mean variance of 1 over these rows."""
    return np.sqrt(relevance / (relevance @ [each.variance for each in coded] or 1))


def weighted(coded: Sequence[Coded], weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All the additive columns and all the coordinates, each covariate's times its weight."""
    pairs = list(zip(weights, coded, strict=True))
    additive = np.hstack([weight * each.additive for weight, each in pairs])
    return additive, np.hstack([weight * each.coordinates for weight, each in pairs])


def distances(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(np.vecdot(a, a)[:, None] + np.vecdot(b, b) - 2 * a @ b.T, 0))


def length_for(distance: np.ndarray) -> float:
    """The interaction kernel's length, from the distances among some rows. Rows that are alike do not count."""
    apart = distance[distance > 1e-6 * distance.max()]
    return _LENGTH * float(np.median(apart)) if len(apart) else 1.0


def matern(distance: np.ndarray, length: float) -> np.ndarray:
    """The Matérn correlation with nu = 3/2."""
    x = np.sqrt(3) * distance / length
    return (1 + x) * np.exp(-x)


def evenly(order: np.ndarray, most: int) -> np.ndarray:
    """At `most` so many rows, at even steps through their `order`."""
    return order[np.linspace(0, len(order) - 1, min(most, len(order))).round().astype(int)]
