"""How much each covariate of `gp()` matters, from a pilot: a dense Gaussian model of the initial predictor."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import inv
from scipy.spatial.distance import cdist

from pyfns.terms.base import Guide
from pyfns.terms.gp_coding import Coded

T = lambda k, d: float(os.environ.get(k, d))

_ROWS = 1000
_STEPS = 8


class Pilot(NamedTuple):
    relevance: np.ndarray
    coef: list[np.ndarray]
    order: np.ndarray
    optimism: float


def evenly(order: np.ndarray, most: int) -> np.ndarray:
    return order[np.linspace(0, len(order) - 1, min(most, len(order))).round().astype(int)]


def weighted(blocks: Sequence[np.ndarray], weights: np.ndarray) -> np.ndarray:
    return np.hstack([weight * block for weight, block in zip(weights, blocks, strict=True)])


def matern(a: np.ndarray, b: np.ndarray, length: float) -> np.ndarray:
    squares = np.vecdot(a, a)[:, None] + np.vecdot(b, b) - 2 * a @ b.T
    x = np.sqrt(3 * np.maximum(squares, 0)) / length
    return (1 + x) * np.exp(-x)


def components(kernels, X, y, start, steps):
    v = start
    for step in range(steps + 1):
        S = sum(a * K for a, K in zip(v, kernels))
        S[np.diag_indices(len(y))] += v[-1]
        P = inv(S, assume_a="pos", check_finite=False)
        PX = P @ X
        P -= PX @ np.linalg.pinv(X.T @ PX, hermitian=True) @ PX.T
        a = P @ y
        if step < steps:
            v = np.maximum(
                v
                * np.array([a @ K @ a / max(np.vdot(P, K), 1e-12) for K in kernels] + [a @ a / np.trace(P)]),
                1e-4,
            )
    return v, P, a


def pilot(coded: Sequence[Coded], guide: Guide) -> Pilot:
    points = np.zeros((len(guide.predictor), 1)) if guide.points is None else guide.points
    order = np.lexsort(
        (sum(np.vecdot(c.coordinates, c.coordinates) for c in coded).round(9), *points.T, guide.predictor)
    )
    rows = evenly(order, _ROWS)
    y = guide.predictor[rows]
    y = (y - y.mean()) / (y.std() or 1)
    X = (
        np.linalg.qr(np.column_stack([np.ones(len(rows)), guide.X[rows]]))[0]
        if guide.X.shape[1] > 1
        else np.ones((len(rows), 1))
    )
    d = cdist(points[rows], points[rows])
    spatial = []
    if d.any():
        near = np.median(np.where(d > 0, d, np.inf).min(axis=1))
        spatial = [np.exp(-d / (2 * near)), np.exp(-d / max(d.max() / 8, 6 * near))]
    blocks = [c.additive[rows] for c in coded]
    r = np.ones(len(coded))
    sizes = np.array([b.var(axis=0).sum() for b in blocks])
    v = np.full(2 + len(spatial), 1 / (2 + len(spatial)))
    for it in range(int(T("IT", 1))):
        w = np.sqrt(r / (r @ sizes))
        A = weighted(blocks, w)
        v, P, a = components([A @ A.T, *spatial], X, y, v, _STEPS if not it else 3)
        coef = [v[0] * wj**2 * b.T @ a for b, wj in zip(blocks, w)]
        r = np.array([(b @ c).std() for b, c in zip(blocks, coef)]) + 1e-12
        r = r / r.mean()
        r = r ** T("POW", 1) + T("FLOOR", 0)
    return Pilot(r, coef, order, 0.0)
