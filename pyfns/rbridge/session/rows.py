"""The design matrix that R built, as a formula and a data frame for the engine.

Each of its columns becomes a numeric column, which the formula names in backticks and uses as it is. So the
engine's checks and messages apply, and the fit can be saved like any other.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pyfns import geo
from pyfns.api.result import Fit, unwrap
from pyfns.errors import InputError, msg
from pyfns.inputs.observations import Observations
from pyfns.rbridge.session.values import row_numbers

INTERCEPT = "(Intercept)"
Rows = Mapping[str, Any]
"""`coords` and `geometry`, `X` with its `columns`, and `y`, `repl` and `noise_sd` as frames of one column.

For a fit from a file, whose formula the engine evaluates, the raw `covariates` stand in place of `X`.
"""


def quoted(name: str) -> str:
    return "`" + re.sub(r"([`\\])", r"\\\1", name) + "`"


def _covariates(rows: Rows) -> list[tuple[str, np.ndarray]]:
    named = list(zip(rows["columns"], rows["X"].T, strict=True))
    return named[1:] if rows["columns"][:1] == [INTERCEPT] else named


def _same(a: Any, b: np.ndarray) -> bool:
    """Whether a coordinate is the covariate `b`, which is NaN in the rows left out."""
    return bool(((np.asarray(a) == b) | np.isnan(b)).all())


def _frame(columns: dict[Any, Any], rows: Rows) -> pd.DataFrame:
    geometry = rows.get("geometry")
    frame = pd.DataFrame(columns, row_numbers(len(rows["coords"] if geometry is None else geometry)))
    if geometry is None:
        return frame
    import geopandas

    name = _unused("geometry", columns)
    return geopandas.GeoDataFrame(frame.assign(**{name: geometry}), geometry=name)


def _unused(name: str, taken: Mapping[str, Any]) -> str:
    while name in taken:
        name += " "
    return name


def for_fitting(rows: Rows) -> dict[str, Any]:
    """The arguments `formula`, `data`, `loc`, `repl` and `noise_sd` of `fit`."""
    columns: dict[str, Any] = {}

    def add(name: str, values: Any) -> str:
        columns[name := _unused(name, columns)] = values
        return name

    terms = [add(name, values) for name, values in _covariates(rows)]
    intercept = str(len(rows["columns"]) - len(terms))
    loc = None
    if rows.get("coords") is not None:
        # A coordinate that is also a covariate stays one column, so that a map needs nothing more.
        loc = [
            name if name in terms and _same(values, columns[name]) else add(name, values)
            for name, values in rows["coords"].items()
        ]
    response, repl, noise_sd = (
        None if rows.get(key) is None else add(*next(iter(rows[key].items())))
        for key in ("y", "repl", "noise_sd")
    )
    formula = f"{quoted(str(response))} ~ {' + '.join([intercept, *map(quoted, terms)])}"
    return {"formula": formula, "data": _frame(columns, rows), "loc": loc, "repl": repl, "noise_sd": noise_sd}


def for_predicting(observations: Observations, rows: Rows | None) -> pd.DataFrame | None:
    """New rows, under the names that `for_fitting` chose. Without `X` they are only places."""
    if rows is None:
        return None
    columns: dict[Any, Any] = {}
    loc = new_data_loc(observations)
    if rows.get("covariates") is not None:
        columns = dict(rows["covariates"].items())
    elif rows.get("X") is not None:
        columns = dict(zip(observations.design.variables, (v for _, v in _covariates(rows)), strict=True))
    for key in ("repl", "noise_sd"):
        if rows.get(key) is not None:
            columns[getattr(observations, key) or _unused(key, columns)] = rows[key].iloc[:, 0]
    if rows.get("coords") is not None and loc is None:
        import geopandas

        xy = geo.coordinates(rows["coords"])
        rows = {"geometry": geopandas.GeoSeries.from_xy(*xy.T, index=row_numbers(len(xy)))}
    elif rows.get("coords") is not None and loc is not None:
        for name, (_, values) in zip(loc, rows["coords"].items(), strict=True):
            if name in columns and not _same(values, columns[name]):
                raise InputError(
                    msg(
                        "{!r} is both a coordinate and a covariate of this fit, but `loc` and `newdata` "
                        "give it different values.",
                        name,
                    ),
                    "Make them agree.",
                )
            columns[name] = columns.get(name, values)
    return observations.located(_frame(columns, rows))


def new_data_loc(observations: Observations) -> tuple[Any, Any] | None:
    """The columns that give the places of new data, before any projection."""
    return observations.loc or (observations.projected_from or [None])[0]


def as_written(fit: Fit, formula: str, columns: list[str]) -> Fit:
    """The fit with R's formula and names, for reports only."""
    record = unwrap(fit)
    design = replace(record.observations.design, formula=formula, columns=tuple(columns))
    return Fit(
        replace(record, spec=replace(record.spec, observations=replace(record.observations, design=design)))
    )
