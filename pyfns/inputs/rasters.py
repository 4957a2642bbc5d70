"""The argument `covariates`: columns that come from rasters, or have one value everywhere."""

from __future__ import annotations

import os
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyfns.errors import InputError, msg, name_rows, phrase, suggest, warn
from pyfns.geo.raster_sources import open_raster
from pyfns.geo.rasters import Raster
from pyfns.inputs.formula import mentioned, parse
from pyfns.inputs.observations import Observations

ARGUMENT = phrase("`covariates`", shell="--raster")


@dataclass(frozen=True, eq=False)
class Covariates:
    """The `rasters` of the `coded` names hold labels, so they are not interpolated."""

    rasters: dict[str, Raster]
    constants: dict[str, Any]
    coded: Collection[str]

    def __contains__(self, name: object) -> bool:
        return name in self.rasters or name in self.constants

    def at(self, points: np.ndarray, crs: Any) -> dict[str, np.ndarray]:
        """The rasters' values at `points` of the system `crs`."""
        return {name: raster.at(points, crs, name in self.coded) for name, raster in self.rasters.items()}

    def added_to(self, data: pd.DataFrame, points: np.ndarray, crs: Any, fitting: bool) -> pd.DataFrame:
        """`data`, whose rows are at those `points`, with a column for each."""
        for name in (name for name in data.columns if name in self):
            raise InputError(
                msg("{!r} is both a column of the data and in {}.", name, ARGUMENT), "Drop one, or rename it."
            )
        columns = self.at(points, crs)
        for name, values in columns.items():
            self.rasters[name].require_match(points, crs, values)
            if fitting and (gaps := np.isnan(values)).any():
                rows = name_rows(gaps, data.index)
                warn(
                    msg("The raster of {!r} has no value at {}, which the fit leaves out.", name, rows),
                    "To keep them, fill the raster's gaps, or give one that reaches further.",
                )
        return data.assign(**columns, **self.constants)


def for_formula(given: Any, formula: str) -> Covariates:
    """The checked argument, for the rows that `formula` is to be fitted to."""
    return covariates_of(given, *_roles_in(formula))


def for_new_rows(
    given: Any, fitted: Observations, variables: Collection[str] | None = None, coded: Collection[str] = ()
) -> Covariates:
    """The checked argument, for rows to predict. R names its formula's own `variables`, some of them `coded`."""
    if variables is None:
        variables, kinds = fitted.design.variables, fitted.design.column_types
        coded = _roles_in(fitted.design.formula)[1] | {name for name in kinds if kinds[name] != "number"}
    counted = [str(name) for name in (*fitted.roles.groups, fitted.roles.trials) if name is not None]
    known = [*variables, *counted, *[str(fitted.noise_sd)] * (fitted.noise_sd is not None)]
    return covariates_of(given, list(dict.fromkeys(known)), {*coded, *counted})


def _roles_in(formula: str) -> tuple[list[str], set[str]]:
    """The columns on a formula's right, and those of them that hold labels."""
    parsed = parse(formula, mentioned(formula))
    uses = [(name, how) for each in parsed.covariates for name, how in each.uses.items()]
    coded = {name for name, how in uses if "label" in how} | set(parsed.groups)
    return list(dict.fromkeys([*(name for name, _ in uses), *parsed.groups])), coded


def covariates_of(given: Any, known: Collection[str], coded: Collection[str]) -> Covariates:
    """It may name only what is `known`, unless it is an xarray Dataset, whose other variables are passed over."""
    if hasattr(given, "data_vars"):
        given = {name: (given, name) for name in known if name in given.data_vars}
    if not isinstance(given, Mapping | None):
        example = phrase("{'depth': 'depth.tif'}", r='list(depth = "depth.tif")')
        raise InputError(msg("`covariates` must map names to rasters, as in {}.", example))
    rasters, constants = {}, {}
    for name, value in (given or {}).items():
        if name not in known:
            raise InputError(
                msg("{} names {!r}, which the formula does not use.", ARGUMENT, name),
                suggest(name, known) if known else "It has no covariates.",
            )
        is_label = isinstance(value, str) and name in coded and not _names_a_file(value)
        if is_label or (pd.api.types.is_scalar(value) and not isinstance(value, str)):
            if pd.isna(value):
                raise InputError(msg("In `covariates`, {!r} is missing.", name), "Give a raster or a value.")
            constants[name] = value
        else:
            rasters[name] = open_raster(value, name)
    return Covariates(rasters, constants, coded)


def _names_a_file(text: str) -> bool:
    return os.path.isfile(os.path.expanduser(text)) or Path(text).suffix.lower() in (".tif", ".tiff", ".nc")
