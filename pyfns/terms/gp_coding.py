"""How `gp()` sees one covariate: as a few columns for its own effect, and as coordinates for the interactions."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pyfns.errors import InputError
from pyfns.terms.base import is_numeric
from pyfns.variables import labels

_QUANTILES = 101  # through which ranks are interpolated
_MOST_LEVELS = 100  # the rarer ones count as new
_WAVES = np.arange(1, 7)
_AMPLITUDES = 1 / _WAVES**1.5
_DUMMY = 1.5


class Coded(NamedTuple):
    """The centred `additive` columns and the `coordinates`. Both are 0, the average, in rows that are `unknown`."""

    additive: np.ndarray
    coordinates: np.ndarray
    unknown: np.ndarray

    @property
    def variance(self) -> float:
        return float(self.additive.var(axis=0).sum())

    @property
    def is_number(self) -> bool:
        return self.additive.shape[1] > self.coordinates.shape[1]

    def take(self, rows: np.ndarray) -> Coded:
        return Coded(*(each[rows] for each in self))


@dataclass(frozen=True, eq=False)
class Coding:
    """A factor has `levels`. A number has `quantiles`, with their `ranks` in (0, 1), and a `mean` and an `sd`.

    Where the data had `gaps`, being missing has a dummy of its own. `centres` has the means of both kinds of column.
    """

    levels: Sequence[str] | None = None
    quantiles: np.ndarray | None = None
    ranks: np.ndarray | None = None
    mean: float = 0.0
    sd: float = 1.0
    gaps: bool = False
    centres: Sequence[np.ndarray | float] = (0.0, 0.0)

    @classmethod
    def learn(cls, values: pd.Series) -> Coding:
        known = values.dropna()
        coding = cls._of_numbers(known.to_numpy(float)) if is_numeric(values) else cls._of_labels(known)
        coding = replace(coding, gaps=len(known) < len(values))
        *columns, unknown = coding._raw(values)
        return replace(
            coding, centres=[each[~unknown].sum(axis=0) / max((~unknown).sum(), 1) for each in columns]
        )

    @classmethod
    def _of_labels(cls, known: pd.Series) -> Coding:
        counts = Counter(_spellings(known))
        return cls(sorted(sorted(counts, key=lambda level: (-counts[level], level))[:_MOST_LEVELS]))

    @classmethod
    def _of_numbers(cls, x: np.ndarray) -> Coding:
        if not len(x) or not np.ptp(x):
            return cls([])
        x = np.sort(x)
        places = np.linspace(0, len(x) - 1, _QUANTILES)
        below = np.floor(places + 1e-9).astype(int)
        quantiles = np.unique(x[np.r_[below, len(x) - 1 - below]])  # the same for -x
        ranks = (np.searchsorted(x, quantiles, "left") + np.searchsorted(x, quantiles, "right")) / (
            2 * len(x)
        )
        return cls(None, quantiles, ranks, float(x.mean()), float(x.std()))

    def _raw(self, values: pd.Series) -> Coded:
        missing = values.isna().to_numpy()
        if self.quantiles is None or self.ranks is None:
            codes = pd.Index(self.levels or [], object).get_indexer(_spellings(values))
            dummies = 1.0 * (np.where(missing, -1, codes)[:, None] == np.arange(len(self.levels or ())))
            return Coded(_DUMMY * dummies, dummies, ~dummies.any(axis=1))
        if not (is_numeric(values) or missing.all()):
            raise InputError(
                f"In gp(), {values.name} was numeric in the fit, but is text in the new data.",
                "Give numbers.",
            )
        x = np.clip(np.where(missing, self.mean, values).astype(float), self.quantiles[0], self.quantiles[-1])
        u = np.interp(x, self.quantiles, self.ranks)[:, None]
        waves = _AMPLITUDES * np.cos(np.pi * _WAVES * u)
        return Coded(np.column_stack([(x - self.mean) / self.sd, waves]), np.sqrt(12) * u, missing)

    def __call__(self, values: pd.Series) -> Coded:
        *columns, unknown = self._raw(values)
        gap = 1.0 * values.isna().to_numpy()[:, None][:, : self.gaps]
        additive, coordinates = (
            np.hstack([(each - centre) * ~unknown[:, None], gap])
            for each, centre in zip(columns, self.centres, strict=True)
        )
        return Coded(additive, coordinates, unknown)


def _spellings(values: pd.Series) -> np.ndarray:
    codes, seen = pd.factorize(values)
    return np.array([*map(labels.spelling, seen), ""], object)[codes]
