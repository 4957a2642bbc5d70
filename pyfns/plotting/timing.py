"""Which times a picture shows, and the rows to predict at them."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pyfns.errors import InputError, msg
from pyfns.inputs.extras import Roles
from pyfns.inputs.observations import NewData, Observations
from pyfns.variables.columns import missing

_MOST_PANELS = 60


def _times_in(values: pd.Series, roles: Roles) -> np.ndarray:
    if not len(values) or missing(values).any():
        raise InputError(msg("A `time` to show is missing."), "Give every time, or leave it out.")
    return roles.calendar.read(values)


def shown_times(roles: Roles, newdata: Any, asked: Any, most: int) -> np.ndarray:
    """Those `asked` for; or else, evenly picked back from the last, at `most` so many of `newdata`'s or the data's."""
    if roles.times is None:
        if asked is not None:
            raise InputError(msg("`time` is given, but the fit has no time."), "Leave it out.")
        return np.zeros(0)
    given = roles.time in getattr(newdata, "columns", ())
    times = np.unique(_times_in(newdata[roles.time], roles)) if given else roles.times
    if asked is None:
        return times[np.unique(np.linspace(len(times) - 1, 0, most).round().astype(int))]
    chosen = np.unique(
        _times_in(pd.Series(list(asked) if pd.api.types.is_list_like(asked) else [asked]), roles)
    )
    if len(chosen) > _MOST_PANELS:
        raise InputError(
            msg("`time` has {:,} values, and a figure has room for {}.", len(chosen), _MOST_PANELS),
            "Give fewer.",
        )
    if given and len(lacking := np.setdiff1d(chosen, times)):
        raise InputError(
            msg("`newdata` has no row at the `time` {}.", roles.calendar.spelt(lacking)[0]),
            msg("Add such rows, or drop its column {!r} to show all its rows at each time.", roles.time),
        )
    return chosen


def rows_at(frame: pd.DataFrame, roles: Roles, times: np.ndarray) -> pd.DataFrame:
    """The rows at these times. Rows that have no time are repeated at each."""
    if roles.time in frame.columns:
        return frame[np.isin(_times_in(frame[roles.time], roles), times)]
    rows = frame.iloc[np.tile(np.arange(len(frame)), len(times))].copy()
    rows[roles.time] = roles.calendar.as_given(times).repeat(len(frame))
    return rows


def follow(X: np.ndarray, new: np.ndarray, fitted: np.ndarray, old: np.ndarray) -> None:
    """Set each column of `X` that in `fitted` depends on `old` alone to its value at `new`.

    That value is interpolated between those of `old`, and held beyond them.
    """
    known, first, which = np.unique(old, return_index=True, return_inverse=True)
    for j in np.flatnonzero((fitted[first][which] == fitted).all(axis=0)):
        X[:, j] = np.interp(new, known, fitted[first, j])


def typical_terms(fitted: Observations, n: int, *keys: tuple[Any, Any]) -> list[np.ndarray]:
    """`n` typical rows of each term. A smooth of a key alone follows it: each key has its new and its old values."""
    encoded = [np.tile(term.typical(values), (n, 1)) for term, values in fitted.terms]
    for (term, values), rows in zip(fitted.terms, encoded, strict=True):
        for new, old in keys if term.spec.covariates and not term.spec.groups else ():
            follow(rows, new, values, old)
    return encoded


def averaged_at(new_data: NewData, fitted: Observations, times: np.ndarray) -> NewData:
    """The `new_data` at each time. An effect of the time alone takes its value there, in place of its average."""
    n, X = len(new_data.index), np.tile(new_data.X, (len(times), 1))
    follow(X, times.repeat(n), fitted.X, np.asarray(fitted.extras.time))
    rows = np.tile(np.arange(n), len(times))
    terms = typical_terms(fitted, len(rows), (times.repeat(n), fitted.extras.time))
    extras = replace(new_data.extras.take(rows), time=times.repeat(n), terms=tuple(terms))
    return NewData(X, new_data.coords[rows], new_data.replicate[rows], None, pd.RangeIndex(len(rows)), extras)
