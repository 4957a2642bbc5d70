"""A column of times as numbers. Dates count in days."""

from __future__ import annotations

import numpy as np
import pandas as pd
from pandas.api import types

from pyfns.errors import InputError, arg, msg, name_rows
from pyfns.inputs.columns import as_numbers, is_text


def as_times(values: pd.Series, dates: bool | None = None) -> tuple[np.ndarray, bool]:
    """The times, none of which is missing, and whether they are dates. New data must match the fit's `dates`."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(values.cat.categories.dtype)
    if isinstance(values.dtype, pd.PeriodDtype):
        values = values.dt.start_time
    if is_text(values) and pd.to_numeric(values, errors="coerce").isna().any():
        parsed = pd.to_datetime(values, errors="coerce", format="ISO8601", utc=True)
        if (bad := parsed.isna().to_numpy()).any():
            raise InputError(
                msg(
                    "`time` has text that is no date, such as {!r}, in {}.",
                    str(values[bad].iloc[0])[:40],
                    name_rows(bad, values.index),
                ),
                "Give numbers, or dates as in 2024-03-31.",
            )
        values = parsed
    found = bool(types.is_datetime64_any_dtype(values.dtype))
    if dates not in (None, found):
        was, now = ("dates", "numbers") if dates else ("numbers", "dates")
        raise InputError(
            msg("`time` held {} in the fit, and holds {} in the new data.", was, now), f"Give {was}."
        )
    if not found:
        return as_numbers(values, arg("time")), False
    since = pd.to_datetime(values, utc=True) - pd.Timestamp(0, tz="UTC")
    return (since / pd.Timedelta(days=1)).to_numpy(float), True


def as_given(times: np.ndarray, dates: bool) -> pd.Index:
    """Times as the user gave them: numbers, or dates."""
    return pd.to_datetime(times, unit="D").round("ms") if dates else pd.Index(times)


def spelt(times: np.ndarray, dates: bool) -> list[str]:
    """Times as short text."""
    return list(as_given(times, dates).astype(str)) if dates else [f"{time:.10g}" for time in times]
