"""The rows that R has evaluated its formula on, as a `NamedMatrix` and a data frame for the engine."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from pyfns import geo
from pyfns.errors import InputError, msg
from pyfns.inference.delta import AnyRecord, with_rows
from pyfns.inference.record import FitRecord
from pyfns.inputs.formula import NamedMatrix
from pyfns.inputs.observations import Observations
from pyfns.rbridge.session.values import row_numbers
from pyfns.terms import TermSpec
from pyfns.variables import labels

INTERCEPT = "(Intercept)"
_PER_ROW = ("repl", "noise_sd", "trials", "censored", "time", "weights")
OF_ARGUMENTS = ("dispersion", "zero_inflation")
"""The kinds of term that are arguments of `fit`."""
_Record = TypeVar("_Record", bound=AnyRecord)
Rows = Mapping[str, Any]
"""`coords` and `geometry`, `X` with its `columns`, the frames of the terms' `inputs` and `groups`, and as frames of
one column `y`, the `offset` and those of `_PER_ROW`. Rows with no location have only their `count` in place of one.

For a fit from a file, whose formula the engine evaluates, the raw `covariates` stand in place of `X`. To map the
area of applicability, the `raw` ones go beside it.
"""


def quoted(name: str) -> str:
    return "`" + re.sub(r"([`\\])", r"\\\1", name) + "`"


def _covariates(rows: Rows) -> list[tuple[str, np.ndarray]]:
    named = list(zip(rows["columns"], rows["X"].T, strict=True))
    return named[1:] if rows["columns"][:1] == [INTERCEPT] else named


def _same(a: Any, b: Any) -> bool:
    """Whether a coordinate is the covariate `b`, which is NaN in the rows left out."""
    return bool(((np.asarray(a) == np.asarray(b)) | pd.isna(np.asarray(b))).all())


def _term_columns(rows: Rows, *keys: str) -> dict[Any, Any]:
    return {name: values for key in keys if rows.get(key) is not None for name, values in rows[key].items()}


def term_spec(term: Mapping[str, Any]) -> TermSpec:
    """R's description of a term, in which an empty list arrives as None."""
    inputs, groups = (tuple(term[key] or ()) for key in ("inputs", "groups"))
    options = {name: _constant(value) for name, value in (term["options"] or {}).items()}
    if term["kind"] in OF_ARGUMENTS:
        options["products"] = options["products"] or ()
    return TermSpec(term["kind"], inputs, term["named_inputs"] or {}, groups, options)


def argument_formula(spec: TermSpec, spelling: Mapping[str, str]) -> str:
    """The argument, such as `dispersion`, that this term is, given the `spelling` of its inputs."""
    products = (":".join(spelling[spec.inputs[i]] for i in each) for each in spec.options["products"])
    return f"~ {' + '.join(products) or 1}"


def with_arguments(
    points: Any, terms: Sequence[Mapping[str, Any]], inputs: pd.DataFrame | None
) -> tuple[Any, dict[str, str]]:
    """The `points` with the `inputs` that R has evaluated, and each argument's formula of those."""
    formulas = {
        spec.kind: argument_formula(spec, {name: quoted(name) for name in spec.inputs})
        for spec in map(term_spec, terms)
    }
    if inputs is None:
        return points, formulas
    table = (
        points.to_frame("(geometry)") if geo.is_geodata(points) else points.set_axis(["(x)", "(y)"], axis=1)
    )
    return table.assign(**dict(inputs.items())), formulas


def _constant(value: Any) -> Any:
    """As a Python formula would have it: R writes a whole number as a double."""
    return tuple(map(_constant, value)) if isinstance(value, list | np.ndarray) else labels.plain(value)


def _frame(columns: dict[Any, Any], rows: Rows) -> pd.DataFrame:
    geometry = rows.get("geometry")
    count = rows["count"] if "count" in rows else len(rows["coords"] if geometry is None else geometry)
    frame = pd.DataFrame(columns, row_numbers(count))
    if geometry is None:
        return frame
    import geopandas

    name = _unused("geometry", columns)
    return geopandas.GeoDataFrame(frame.assign(**{name: geometry}), geometry=name)


def _unused(name: str, taken: Mapping[str, Any]) -> str:
    while name in taken:
        name += " "
    return name


def for_fitting(rows: Rows, written: str, terms: Sequence[Mapping[str, Any]] = ()) -> dict[str, Any]:
    """The arguments `formula`, `data`, `loc` and those of `_PER_ROW` of `fit`."""
    columns = _term_columns(rows, "inputs", "groups")

    def add(name: str, values: Any) -> str:
        columns[name := _unused(name, columns)] = values
        return name

    fixed = tuple(add(name, values) for name, values in _covariates(rows))
    covariates = {*fixed, *_term_columns(rows, "inputs")}
    loc = None
    if rows.get("coords") is not None:
        # A coordinate that is also a covariate stays one column, so that a map needs nothing more.
        loc = [
            name if name in covariates and _same(values, columns[name]) else add(name, values)
            for name, values in rows["coords"].items()
        ]
    named = {
        key: add(*next(iter(rows[key].items())))
        for key in ("y", "offset", *_PER_ROW)
        if rows.get(key) is not None
    }
    intercept, specs = len(fixed) < len(rows["columns"]), tuple(map(term_spec, terms))
    formula = NamedMatrix(written, named.pop("y"), intercept, fixed, named.pop("offset", None), specs)
    return {"formula": formula, "data": _frame(columns, rows), "loc": loc, **named}


def places_of(rows: Rows) -> tuple[pd.DataFrame, Any]:
    """The arguments `data` and `loc` of `fit`, for rows that are only places."""
    coords = {} if rows.get("coords") is None else dict(rows["coords"].items())
    return _frame(coords, rows), list(coords) or None


def design_columns(observations: Observations, rows: Rows) -> dict[str, np.ndarray]:
    """`X`, the `offset` and the terms' `inputs`, under the names that `for_fitting` chose."""
    coded = [values for _, values in _covariates(rows)]
    if rows.get("offset") is not None and observations.extras.offset is not None:
        coded.append(rows["offset"].iloc[:, 0].to_numpy())
    inputs = {name: values.array for name, values in _term_columns(rows, "inputs").items()}
    names = [name for name in observations.design.variables if name not in inputs]
    return dict(zip(names, coded, strict=True)) | inputs


def for_predicting(observations: Observations, rows: Rows | None) -> pd.DataFrame | None:
    """New rows, under the names that `for_fitting` chose. Without `X` they are only places."""
    if rows is None:
        return None
    columns: dict[Any, Any] = {}
    loc = observations.coordinate_names or None
    if rows.get("covariates") is not None:
        columns = dict(rows["covariates"].items())
    elif rows.get("X") is not None:
        columns = design_columns(observations, rows)
    columns = _term_columns(rows, "raw") | columns | _term_columns(rows, "groups")
    for key, name in column_names(observations).items():
        if rows.get(key) is not None:
            columns[name or _unused(key, columns)] = rows[key].iloc[:, 0]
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


def column_names(observations: Observations) -> dict[str, Any]:
    """The columns of new data that stand for arguments of `fit`."""
    roles = observations.roles
    return {
        "repl": observations.repl,
        "noise_sd": observations.noise_sd,
        "trials": roles.trials,
        "time": roles.time,
    }


def with_offset(record: FitRecord, offset: np.ndarray) -> FitRecord:
    """A fit of pyfns 0.1.0, where R took the offset off the response and kept it apart, with that offset."""
    rows, design = record.observations, record.observations.design
    name = _unused("offset", design.column_types)
    design = replace(
        design,
        formula=f"{design.formula} + offset({quoted(name)})",
        response=design.response.partition(" - offset(")[0],
        variables=(*design.variables, name),
        column_types=design.column_types | {name: "number"},
        given=design.given and replace(design.given, offset=name),
    )
    rows = replace(rows, y=rows.y + offset, design=design, extras=replace(rows.extras, offset=offset))
    return with_rows(record, rows)


def as_written(record: _Record, formula: str, columns: list[str]) -> _Record:
    """The fit with R's formula and names, for reports only. The columns that smooths append keep theirs."""
    design = record.observations.design
    design = replace(design, formula=formula, columns=(*columns, *design.columns[len(columns) :]))
    return with_rows(record, replace(record.observations, design=design))
