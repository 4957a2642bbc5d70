"""The columns of `gp()`: the leading eigenfunctions of its two kernels over the observations."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import pdist

from pyfns.terms.gp_coding import Coded
from pyfns.terms.gp_relevance import Pilot, evenly, matern, weighted

T = lambda k, d: float(os.environ.get(k, d))

_MOST_ADDITIVE, _MOST_INTERACTION = 150, 250  # columns
_LANDMARKS = 600
_KEPT = 0.995  # the proportion of a kernel's variance from which no more columns are needed


@dataclass(frozen=True, eq=False)
class Features:
    """Each covariate's columns and coordinates are first multiplied by its one of the `weights`.

    The additive block is those columns times the `rotation`. The interaction block is the Matérn kernel between the
    coordinates and the `landmarks`, at the `length`, less its `centre`, times the `projection` (Nyström's method).
    """

    weights: np.ndarray
    rotation: np.ndarray
    landmarks: np.ndarray
    length: float
    projection: np.ndarray
    centre: np.ndarray
    variances: np.ndarray
    """The additive block's prior variance for each covariate, which a row lacks where that is unknown."""
    summaries: np.ndarray
    """From the additive columns to the pilot's fitted mean, and to one standardised column for each covariate."""
    usual: np.ndarray
    """The mean of what the columns leave out at the observations, for the dispersion has absorbed that."""
    optimism: float

    @classmethod
    def learn(cls, coded: Sequence[Coded], pilot: Pilot) -> Features:
        order = pilot.order
        sizes = np.array([np.sum(each.additive.var(axis=0)) for each in coded])
        weights = np.sqrt(pilot.relevance / (pilot.relevance @ sizes))
        additive = weighted([each.additive for each in coded], weights)
        coordinates = weighted([each.coordinates for each in coded], weights)
        landmarks = coordinates[evenly(order, int(T("LM", _LANDMARKS)))]
        distances = pdist(landmarks)
        length = T("LEN", 1.5) * float(np.median(distances[distances > 0])) if distances.any() else 1.0
        values, vectors = np.linalg.eigh(matern(landmarks, landmarks, length))
        whitening = vectors[:, values > 1e-9 * values[-1]] / np.sqrt(values[values > 1e-9 * values[-1]])
        kernel = matern(coordinates, landmarks, length)
        centre = kernel.mean(axis=0)
        projection = whitening @ _leading((kernel - centre) @ whitening, int(T("MI", _MOST_INTERACTION)))
        found = cls(
            weights,
            _leading(additive, int(T("MA", _MOST_ADDITIVE))),
            landmarks,
            length,
            projection,
            centre,
            weights**2 * sizes,
            _summaries(coded, pilot),
            np.zeros(2),
            pilot.optimism,
        )
        return replace(found, usual=found._blocks(coded)[1].mean(axis=0))

    @property
    def sizes(self) -> tuple[int, int]:
        return self.rotation.shape[1], self.projection.shape[1]

    @property
    def dispersion_units(self) -> np.ndarray:
        return np.r_[T("DM", 0.5), T("DQ", 0.25), T("DC", 0.7) * np.sqrt(np.maximum(self.variances, 1e-6))]

    def _blocks(self, coded: Sequence[Coded]) -> tuple[list[np.ndarray], np.ndarray]:
        """The two blocks, and the prior variance that each leaves out: (rows, 2)."""
        additive = weighted([each.additive for each in coded], self.weights)
        kernel = matern(
            weighted([each.coordinates for each in coded], self.weights), self.landmarks, self.length
        )
        first, second = additive @ self.rotation, (kernel - self.centre) @ self.projection
        unknown = np.column_stack([each.unknown for each in coded]) @ self.variances
        whole = np.vecdot(additive, additive) + unknown, 1 - 2 * kernel.mean(axis=1) + self.centre.mean()
        left = [
            variance - np.vecdot(block, block) for variance, block in zip(whole, (first, second), strict=True)
        ]
        return [first, second], np.column_stack(left)

    def __call__(self, coded: Sequence[Coded]) -> np.ndarray:
        blocks, left_out = self._blocks(coded)
        summaries = np.hstack([each.additive for each in coded]) @ self.summaries
        trend = np.clip(summaries[:, :1], -2.5, 2.5)
        return np.hstack(
            [*blocks, np.maximum(left_out - self.usual, 0), trend, trend**2 - 1, summaries[:, 1:]]
        )


def _leading(columns: np.ndarray, most: int) -> np.ndarray:
    """The leading principal axes, as columns."""
    rows, width = columns.shape
    if rows < width:
        values, vectors = np.linalg.eigh(columns @ columns.T)
    else:
        values, vectors = np.linalg.eigh(columns.T @ columns)
    values, vectors = values[::-1], vectors[:, ::-1]
    count = min(int(np.searchsorted(np.cumsum(values), T("KEPT", _KEPT) * values.sum())) + 1, most)
    return columns.T @ vectors[:, :count] / np.sqrt(values[:count]) if rows < width else vectors[:, :count]


def _summaries(coded: Sequence[Coded], pilot: Pilot) -> np.ndarray:
    """A number is summarised by its first wave, which rises with its rank, and a factor by its fitted effect."""
    own = [
        c if each.coordinates.shape[1] >= each.additive.shape[1] else -np.eye(len(c))[1]
        for each, c in zip(coded, pilot.coef, strict=True)
    ]
    from scipy.linalg import block_diag

    summaries = np.column_stack([np.concatenate(pilot.coef), block_diag(*(c[:, None] for c in own))])
    spread = (np.hstack([each.additive for each in coded]) @ summaries).std(axis=0)
    return summaries / np.where(spread > 0, spread, 1)
