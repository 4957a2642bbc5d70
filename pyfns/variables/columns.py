"""Taking columns out of a user's data frame, as numbers or as labels."""

from __future__ import annotations

import numbers
from collections.abc import Hashable, Mapping
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from pyfns.errors import InputError, arg, msg, name_rows, suggest
from pyfns.support import arguments
from pyfns.support.no_data import warn_of_codes
from pyfns.variables.text import CENSORED, CENSORED_REMEDY, check_digits, check_units, quoted


def as_frame(data: Any, argument: str) -> pd.DataFrame:
    """A pandas data frame from any kind of table, such as a dict of columns, a Polars frame or an xarray Dataset."""
    if isinstance(data, pd.DataFrame):
        return data
    if hasattr(data, "to_dataframe") and hasattr(data, "dims"):  # xarray: a row for each cell
        named = data.rename("value") if getattr(data, "name", "") is None else data
        return named.to_dataframe().reset_index()
    if fields := getattr(getattr(data, "dtype", None), "names", None):  # records, which may be masked
        data = {name: data[name].ravel() for name in fields}
    for name, values in data.items() if isinstance(data, Mapping) else ():
        arguments.require_no_unit(values, f"The column {name!r}")
    if isinstance(data, Mapping):
        try:
            return pd.DataFrame(data)
        except ValueError as error:
            raise InputError(
                arg(argument) + f" is not a table ({error}).", "Give columns of one length."
            ) from None
    if hasattr(data, "to_pandas"):
        return as_frame(data.to_pandas(), argument)
    raise InputError(
        arg(argument) + f" must be a data frame, not {type(data).__name__}.",
        "Read a file with pandas.read_csv or geopandas.read_file first.",
    )


def column(data: pd.DataFrame, name: Hashable, wanted_by: str) -> pd.Series:
    """The one column called `name`."""
    if (
        isinstance(name, str)
        and data.columns.is_unique
        and data.columns.inferred_type == "string"
        and name in data
    ):
        return pd.Series(data[name])  # without a pass through hundreds of names
    places = [i for i, c in enumerate(data.columns) if c == name or str(c) == name]
    if not places:
        raise InputError(
            wanted_by + f" needs the column {name!r}, which the data lack.", suggest(name, data.columns)
        )
    if len(places) > 1:
        raise InputError(
            f"The data have {len(places)} columns called {name!r}.", "Rename or drop all but one."
        )
    return pd.Series(data.iloc[:, places[0]])


def is_text(values: pd.Series) -> bool:
    """Whether `values` are strings or other Python objects."""
    return types.is_object_dtype(values.dtype) or types.is_string_dtype(values.dtype)


def missing(values: pd.Series) -> np.ndarray:
    """Mask of the values that are absent or blank."""
    mask = values.isna().to_numpy(dtype=bool)
    if is_text(values) or isinstance(values.dtype, pd.CategoricalDtype):
        return mask | np.array([isinstance(v, str) and not v.strip() for v in values.tolist()], dtype=bool)
    if types.is_float_dtype(values.dtype):  # Nullable floats can hold NaN beside NA.
        return np.isnan(values.to_numpy(dtype=float, na_value=np.nan))
    return mask


def _parse(values: pd.Series) -> np.ndarray:
    """`values` as floats, with NaN for whatever is not a number."""

    def one(value: object) -> float:
        if isinstance(value, numbers.Real | Decimal | np.bool_):
            return float(value)
        try:
            return float(value) if isinstance(value, str) and "_" not in value else np.nan
        except ValueError:
            return np.nan

    return np.array([one(v) for v in values.tolist()], dtype=float)


def as_numbers(values: pd.Series, what: str, remedy: str = "") -> np.ndarray:
    """`values` as floats, NaN where missing. Text and infinite values are errors."""
    if values.dtype.kind in "mM" or isinstance(values.dtype, pd.PeriodDtype):
        raise InputError(
            what + " holds dates or times, not numbers.",
            f"Make a column of numbers from it, such as the days since a start.{remedy}",
        )
    if values.dtype.kind == "c":
        raise InputError(what + " holds complex numbers.", "Take their real part or their modulus.")
    if types.is_numeric_dtype(values.dtype):
        result = values.to_numpy(dtype=float, na_value=np.nan, copy=True)
    else:
        result = _parse(values)
        text = np.isnan(result) & ~missing(values)
        if text.any() and (beyond := text & [bool(CENSORED.fullmatch(str(v).strip())) for v in values]).any():
            example, rows = str(values[beyond].iloc[0])[:40], name_rows(beyond, values.index)
            cause = msg("{} has values beyond a detection limit, such as {!r} in {}.", what, example, rows)
            raise InputError(cause, CENSORED_REMEDY)
        if text.any():
            raise InputError(
                what
                + f" should hold numbers, but has text such as {str(values[text].iloc[0])[:40]!r} in "
                + name_rows(text, values.index)
                + ".",
                f"Correct those values or mark them as missing.{remedy}",
            )
    if np.isinf(result).any():
        raise InputError(
            msg("{} is infinite in {}.", what, name_rows(np.isinf(result), values.index)),
            "Correct those values or mark them as missing.",
        )
    return result


def as_standard_errors(values: pd.Series, name: Hashable | None) -> np.ndarray:
    """The values of `noise_sd`, from the column `name` if they have one."""
    what = arg("noise_sd") if name is None else msg("The column {!r} (`noise_sd`)", name)
    sd = as_numbers(values, what)
    if (sd < 0).any():
        raise InputError(
            what
            + " is negative in "
            + name_rows(sd < 0, values.index)
            + ". A standard error is 0 or more: correct those values or mark them as missing."
        )
    warn_of_codes(sd, what, values.index)
    return sd


def is_boolean(values: pd.Series) -> bool:
    """Whether `values`, none of them missing, are all true or false."""
    return not isinstance(values.dtype, pd.CategoricalDtype) and types.infer_dtype(values) == "boolean"


def holds_labels(values: pd.Series, name: str) -> bool:
    """Whether a column that stands bare in a formula is a factor. None of its values is missing.

    Text that is mostly numbers is not: one typing error must not turn elevations into 500 levels.
    """
    if isinstance(values.dtype, pd.CategoricalDtype):
        return True
    if not is_text(values):
        return False
    parsed = ~np.isnan(_parse(values))
    if types.infer_dtype(values) != "string":
        return bool(parsed.mean() < 0.5)
    text, factor = values.astype(str).str.strip(), f"C({quoted(name)})"
    if parsed.mean() < 0.5:
        if parsed.any() and text[~parsed].str.fullmatch(CENSORED).all() and text[parsed].nunique() > 5:
            return False
        check_units(text, name, factor)
        return True
    if not text.str.fullmatch(r"[0-9]+").all():
        return False
    check_digits(text, name, f"In the formula, write I({quoted(name)}) for amounts or {factor} for codes.")
    return True
