"""Rasters and reports for R, which evaluates its formula itself on each piece of the cells."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from pyfns import geo
from pyfns.api import rastering
from pyfns.api.reporting import Reader, write_report
from pyfns.api.result import whole, wrap
from pyfns.inference.forecasts import Wanted
from pyfns.inference.gridded import Evaluated
from pyfns.inputs import rasters
from pyfns.inputs.observations import Observations
from pyfns.inputs.preparing import sampled
from pyfns.rbridge.session import fits
from pyfns.rbridge.session.files import called
from pyfns.rbridge.session.rows import Rows, as_written, design_columns, for_predicting, places_of
from pyfns.rbridge.session.validations import folds_of
from pyfns.rbridge.session.wording import in_r

Named = Mapping[str, Any]
Callback = Callable[[pd.DataFrame], Rows]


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


def _asked(
    fitted: Observations, shown: Named, callback: Callback
) -> tuple[rasters.Covariates, Evaluated | None]:
    """`design` has the `formula` that R evaluates, with its `variables`, some `coded`. A loaded fit has none."""
    given, design = _covariates(shown["files"], shown["constants"]), shown["design"]
    if design is None:
        return rasters.for_new_rows(given, fitted), None
    # A time that is a covariate too has spaces after its name, to tell it from the design's column.
    padded = {
        str(name).rstrip(): name for name in (fitted.roles.time, fitted.repl, *(fitted.loc or ())) if name
    }
    names: dict[Any, str] = {padded.get(name, name): name for name in design["variables"]}

    def coded(rows: pd.DataFrame) -> pd.DataFrame:
        own = rows[[rows.columns[0], *names]].set_axis(["(cell)", *names.values()], axis=1)
        return rows.assign(**design_columns(fitted, callback(own)))

    covariates = rasters.for_new_rows(given, fitted, design["variables"], design["coded"])
    return covariates, Evaluated(list(names), coded if names else None, design["formula"])


def _layers(layers: Named) -> Named:
    listed = {name: None if values is None else values.iloc[:, 0].tolist() for name, values in layers.items()}
    return {name: values[0] if values and len(values) == 1 else values for name, values in listed.items()}


def write(fit: Named, path: str, shown: Named, wanted: Named, callback: Callback, **where: Any) -> None:
    """`shown` has the covariates' `files` and `constants`, R's `design`, and the `layers`."""
    record = whole(fits.restore(fit))
    covariates, formula = _asked(record.observations, shown, callback)
    survey = rastering.survey_of(record, covariates, formula, **_layers(shown["layers"]), **where)
    rastering.raster_of(survey, Wanted(**wanted), path)


def report(
    fit: Named, path: str, shown: Named, call: Any, columns: Any, callback: Callback, **options: Any
) -> None:
    record = called(fit, call)
    covariates, formula = _asked(record.observations, shown, callback)
    reader = Reader(
        in_r, as_written(record, formula.text, columns) if formula and formula.text else None, formula
    )
    options |= {"folds": folds_of(options["folds"]), "covariates": covariates, **_layers(shown["layers"])}
    write_report(record, wrap(record).check, path, reader, **options)
