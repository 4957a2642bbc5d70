"""Differences between two models' scores on the same rows, with standard errors that allow for dependence."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from pyfns.inference.scoring import TITLES
from pyfns.inputs.observations import Observations

_FEWEST_GROUPS = 8  # fewer say too little about a variance
_NEGLIGIBLE = 1e-3  # of a score; for the log score, which has no natural zero, in its own units


def _tiles(coords: np.ndarray) -> np.ndarray:
    """Codes of 16 compact areas with about equal numbers of rows, by halving along the longer side."""
    codes = np.zeros(len(coords), int)
    for _ in range(4):
        codes *= 2
        for code in np.unique(codes):
            rows = np.flatnonzero(codes == code)
            along = coords[rows, np.ptp(coords[rows], axis=0).argmax()]
            codes[rows] += along > np.median(along)
    return codes


def groupings(observations: Observations, units: np.ndarray | None, rows: np.ndarray) -> list[np.ndarray]:
    """Guesses at which errors among the scored `rows` go together: by row, area, replicate, time and unit."""
    areas = _tiles(observations.surface.embed(observations.coords))
    guesses = areas, observations.replicate, observations.extras.time, units
    others = [codes for codes in guesses if codes is not None]
    coded = [np.unique(codes, return_inverse=True)[1] for codes in (rows, *(c[rows] for c in others))]
    return coded[:1] + [codes for codes in coded[1:] if codes.max() + 1 >= _FEWEST_GROUPS]


def standard_error(terms: np.ndarray, groups: list[np.ndarray]) -> tuple[float, int]:
    """The largest cluster-robust standard error of the mean of `terms`, and its degrees of freedom.

    For G groups, whose terms less the mean sum to `t_g`, the variance is `G / (G - 1) sum t_g^2 / n^2`.
    """
    found = []
    for codes in groups:
        totals = np.bincount(codes, terms - terms.mean())
        df = len(totals) - 1
        found.append((float(np.sqrt(len(totals) / df * totals @ totals)) / len(terms) if df else np.inf, df))
    return max(found)


def pairwise(terms: Mapping[Any, Mapping[str, np.ndarray]], groups: list[np.ndarray]) -> pd.DataFrame:
    """A row for each score and ordered pair of models, from their `scoring.pointwise` terms.

    `margin` is half the width of an interval that holds for all pairs at once with probability 0.95
    (Bonferroni). A difference is `clear` if it exceeds that, and is not too small to matter.
    """
    level, records = 1 - 0.05 / (len(terms) * (len(terms) - 1)), []
    for score in (score for score in TITLES if all(score in own for own in terms.values())):
        for model, other in permutations(terms, 2):
            a, b = terms[model][score], terms[other][score]
            if score == "rmse":  # sqrt(A) - sqrt(B) = (A - B) / (sqrt(A) + sqrt(B)), to first order in each
                a, b = ((t / np.sqrt(t.mean()) + np.sqrt(t.mean())) / 2 for t in (a, b))
            difference, (error, df) = a.mean() - b.mean(), standard_error(a - b, groups)
            margin = error * stdtrit(max(df, 1), level)
            least = _NEGLIGIBLE * (1 if score == "log_score" else min(a.mean(), b.mean()))
            records.append(
                (score, model, other, difference, error, margin, abs(difference) > max(margin, least))
            )
    return pd.DataFrame(
        records, columns=["score", "model", "against", "difference", "std_error", "margin", "clear"]
    )
