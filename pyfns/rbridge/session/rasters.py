"""Rasters for R, which evaluates its formula itself on each piece of the cells."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from pyfns import geo
from pyfns.api import rastering
from pyfns.api.result import whole
from pyfns.inference.forecasts import Wanted
from pyfns.inputs import rasters
from pyfns.inputs.preparing import sampled
from pyfns.rbridge.session import fits
from pyfns.rbridge.session.rows import Rows, design_columns, for_predicting, places_of

Named = Mapping[str, Any]


def _covariates(files: Named | None, constants: Named | None = None) -> dict[str, Any]:
    return {**{name: Path(file) for name, file in (files or {}).items()}, **(constants or {})}


def at_rows(rows: Rows, files: Named, coded: list[str], fit: Named | None = None, **placing: Any) -> Any:
    """The rasters' values at the rows of a `fit`'s new data, or at those that are to be fitted."""
    covariates = rasters.covariates_of(_covariates(files), files, coded)
    if fit is None:
        table = sampled(covariates, *places_of(rows), **placing)
    else:
        fitted = whole(fits.restore(fit)).observations
        data, coords = fitted.placed(for_predicting(fitted, rows))
        table = covariates.added_to(pd.DataFrame(index=data.index), coords, fitted.crs, fitting=False)
    return geo.without_geometry(table)[list(files)]


def write(
    fit: Named,
    path: str,
    files: Named | None,
    constants: Named | None,
    design: Named | None,
    wanted: Named,
    layers: Named,
    callback: Callable[[pd.DataFrame], Rows],
    **where: Any,
) -> None:
    """`design` has the `formula` that R evaluates, with its `variables`, some `coded`. A loaded fit has none."""
    record, given = whole(fits.restore(fit)), _covariates(files, constants)
    fitted = record.observations
    for name, values in layers.items():
        listed = None if values is None else values.iloc[:, 0].tolist()
        where[name] = listed[0] if listed and len(listed) == 1 else listed
    if design is None:
        survey = rastering.survey_of(record, rasters.for_new_rows(given, fitted), **where)
        rastering.raster_of(survey, Wanted(**wanted), path)
        return
    # A time that is a covariate too has spaces after its name, to tell it from the design's column.
    padded = {str(name).rstrip(): name for name in (fitted.roles.time, fitted.repl, *(fitted.loc or ())) if name}
    names = {padded.get(name, name): name for name in design["variables"]}

    def coded(rows: pd.DataFrame) -> pd.DataFrame:
        own = rows[[rows.columns[0], *names]].set_axis(["(cell)", *names.values()], axis=1)
        return rows.assign(**design_columns(fitted, callback(own)))

    covariates = rasters.for_new_rows(given, fitted, design["variables"], design["coded"])
    survey = rastering.survey_of(record, covariates, list(names), **where)
    rastering.raster_of(survey, Wanted(**wanted), path, coded if names else None, design["formula"])
