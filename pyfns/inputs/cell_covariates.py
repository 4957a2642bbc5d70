"""The rasters' values in the cells of a map, which leaves out the cells that a fit cannot predict."""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from pyfns.errors import InputError, abridged, warn
from pyfns.geo.bands import RasterSeries
from pyfns.inputs.rasters import Covariates
from pyfns.variables import labels
from pyfns.variables.text import quoted


class CellSampler:
    """Call it for each piece of the cells, and then `conclude`. `keys` choose a series' layer in each of the map's."""

    def __init__(self, covariates: Covariates, crs: Any, keys: pd.Series | None) -> None:
        self._covariates, self._crs, self._keys = covariates, crs, keys
        self._series = {name for name, each in covariates.rasters.items() if isinstance(each, RasterSeries)}
        self.depth = len(keys) if self._series and keys is not None else 1
        self._matches: dict[str, tuple[np.ndarray, np.ndarray]] = {}
        self._unknown = {name: Counter[str]() for name in covariates.rasters}
        self._known = Counter[str]()

    def __call__(self, places: np.ndarray) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """Each raster's values, as (1 or layers, places), and the numbers of the places that have them all."""
        columns, complete = {}, np.ones(len(places), bool)
        for name in self._covariates.rasters:
            keys = self._keys.repeat(len(places)) if name in self._series and self._keys is not None else None
            depth = 1 if keys is None else self.depth
            values = self._covariates.sample(name, np.tile(places, (depth, 1)), self._crs, keys)
            if name not in self._matches or not self._matches[name][1].any():
                self._matches[name] = places, pd.notna(values).reshape(depth, -1).any(axis=0)
            unknown = self._covariates.unknown_levels(name, values)
            self._unknown[name].update(map(labels.spelling, values[unknown]))
            values[unknown] = np.nan
            columns[name] = values.reshape(depth, -1)
            self._known[name] += int(pd.notna(values).sum())
            complete &= pd.notna(columns[name]).any(axis=0)
        return columns, np.flatnonzero(complete)

    def conclude(self) -> None:
        """Raise if a raster gave nothing, and warn of the classes that were left out."""
        for name, (places, found) in self._matches.items():
            self._covariates.first_layer(name).require_match(places, self._crs, found, "map's cells")
            if not (unknown := self._unknown[name]):
                continue
            classes, count = abridged(repr(label) for label, _ in unknown.most_common()), unknown.total()
            if not self._known[name]:
                fitted = abridged(
                    repr(labels.spelling(level)) for level in self._covariates.usage.levels[name]
                )
                raise InputError(
                    f"The raster of {name!r} has the classes {classes}, and the fit knows only {fitted}.",
                    "Give the data and the raster the same codes, or the same names.",
                )
            warn(
                f"The raster of {name!r} has classes that no observation has: {classes}. The map has no data in their "
                f"{count:,} cells, which are {count / (count + self._known[name]):.2%} of it.",
                f"To fill them, merge those classes with others, or fit a random intercept: (1 | {quoted(name)}).",
            )
