"""What rows may have beyond a response, covariates and a place: an offset, trials, censoring, a time and groups."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pyfns.errors import InputError, arg, msg, name_rows, warn
from pyfns.inputs import labels
from pyfns.inputs.columns import as_numbers, column, missing
from pyfns.inputs.times import Calendar, warn_of_compact_dates
from pyfns.support.no_data import warn_of_codes


@dataclass(frozen=True, eq=False)
class Extras:
    """A value per row, or None. `levels` has a column per grouping, with codes beyond its levels for new ones."""

    offset: np.ndarray | None = None
    trials: np.ndarray | None = None
    censored: np.ndarray | None = None
    time: np.ndarray | None = None
    levels: np.ndarray | None = None

    @property
    def offset_or_zero(self) -> Any:
        return 0.0 if self.offset is None else self.offset

    def take(self, positions: np.ndarray) -> Extras:
        return Extras(*(None if values is None else values[positions] for values in vars(self).values()))


@dataclass(frozen=True, eq=False)
class Roles:
    """The columns that new data have those values in. `groups` has the levels of each grouping column.

    `times` are the distinct ones of the fitted rows, as the `calendar` counts them. `trials_by_value` says that the
    user named no column of trials, and so may not know that new data need one.
    """

    trials: Hashable | None = None
    time: Hashable | None = None
    calendar: Calendar = field(default_factory=Calendar)
    times: np.ndarray | None = None
    groups: Mapping[str, tuple[Hashable, ...]] = field(default_factory=dict)
    trials_by_value: bool = False

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle of an earlier release has `dates`, which were in UTC."""
        dates = state.pop("dates", False)
        vars(self).update({"calendar": Calendar(dates, "UTC" if dates else None)} | state)

    def read(self, data: pd.DataFrame, offset: np.ndarray | None) -> Extras:
        """The extras of new rows. Without their column of trials, each is one trial."""
        trials = time = None
        if self.trials is not None and self.trials in data.columns:
            trials = _trials(_complete(data, self.trials, arg("trials")))
        if self.time is not None:
            time = self.calendar.read(_complete(data, self.time, arg("time")))
        codes = [
            _codes(_complete(data, name, "The formula"), known, name) for name, known in self.groups.items()
        ]
        return Extras(offset, trials, None, time, np.column_stack(codes) if codes else None)


def learn(
    data: pd.DataFrame,
    given: Mapping[str, tuple[pd.Series, Hashable | None]],
    groups: tuple[str, ...],
    offset: np.ndarray | None,
) -> tuple[Extras, Roles]:
    """The extras of complete rows. `given` has the values and the column of any of "trials", "censored" and "time"."""
    values: dict[str, Any] = {}
    roles: dict[str, Any] = {}
    if "trials" in given:
        values["trials"], name = _trials(given["trials"][0]), given["trials"][1]
        roles["trials"] = _column_holding(values["trials"], data) if name is None else name
        roles["trials_by_value"] = name is None
        warn_of_codes(values["trials"], arg("trials"), data.index)
    if "censored" in given:
        values["censored"] = _censoring(given["censored"][0])
    if "time" in given:
        roles["calendar"] = Calendar.of(given["time"][0])
        values["time"] = roles["calendar"].read(given["time"][0])
        roles["time"], roles["times"] = given["time"][1] or "time", np.unique(values["time"])
        if len(roles["times"]) < 2:
            raise InputError(
                msg("`time` has one value, so nothing can change in time."),
                msg("Leave out `time` and `temporal`."),
            )
        if not roles["calendar"].dates:
            warn_of_codes(values["time"], arg("time"), data.index)
            warn_of_compact_dates(roles["times"])
    known = {
        name: labels.distinct(column(data, name, "The formula"), f"The group {name!r}") for name in groups
    }
    for name in (name for name, levels in known.items() if len(levels) < 2):
        raise InputError(
            f"The group {name!r} has one level, so its intercept is a fixed one.", "Drop its term."
        )
    codes = [_codes(column(data, name, "The formula"), levels, name) for name, levels in known.items()]
    return Extras(offset, levels=np.column_stack(codes) if codes else None, **values), Roles(
        groups=known, **roles
    )


def _column_holding(trials: np.ndarray, data: pd.DataFrame) -> Hashable:
    """The one column that has these very values, or else "trials", or a name like it that the data do not use."""
    numeric = data.select_dtypes("number")
    same = [
        name for name, own in numeric.items() if np.array_equal(own.to_numpy(float, na_value=np.nan), trials)
    ]
    if len(same) == 1 or "trials" in same:
        return "trials" if "trials" in same else same[0]
    return next(name for k in itertools.count() if (name := "trials" + "_" * k) not in data.columns)


def _complete(data: pd.DataFrame, name: Hashable, wanted_by: str) -> pd.Series:
    values = column(data, name, wanted_by)
    if missing(values).any():
        raise InputError(
            msg("{!r} is missing in {} of the new data.", name, name_rows(missing(values), data.index)),
            "Fill it in, or drop those rows.",
        )
    return values


def _codes(values: pd.Series, known: tuple[Hashable, ...], name: str) -> np.ndarray:
    """Positions in `known`. Each other label gets a code of its own beyond those."""
    spelt, seen = set(map(labels.spelling, known)), list(map(labels.plain, values.unique()))
    new = list(
        {labels.spelling(label): label for label in seen if labels.spelling(label) not in spelt}.values()
    )
    if near := labels.near_match(new, known):
        rows = name_rows((values.map(labels.spelling) == near[0]).to_numpy(), values.index)
        warn(
            msg(
                "The group {!r} has {!r} in {} of the new data, and had {!r} in the fit. ",
                name,
                near[0],
                rows,
                near[1],
            )
            + "It is taken as a new level, of which nothing is known.",
            "If they are one, spell it as in the fit.",
        )
    return labels.codes_of(values, [*known, *new], f"The group {name!r}", "level")


def _trials(values: pd.Series) -> np.ndarray:
    trials = as_numbers(values, arg("trials"))
    if (bad := (trials < 1) | (trials % 1 != 0)).any():
        raise InputError(
            msg("`trials` is not a positive whole number in {}.", name_rows(bad, values.index)),
            "Correct those rows, or drop those with no trial.",
        )
    return trials


def _censoring(values: pd.Series) -> np.ndarray:
    sides = as_numbers(values, arg("censored"))
    if pd.api.types.is_bool_dtype(values) or not np.isin(sides, [-1, 0, 1]).all():
        bad = ~np.isin(sides, [-1, 0, 1]) | (pd.api.types.is_bool_dtype(values) & (sides != 0))
        if bad.any():
            raise InputError(
                msg(
                    "`censored` does not say on which side the truth lies in {}.",
                    name_rows(bad, values.index),
                ),
                "Give -1 where it lies below the recorded value, 1 where above, and otherwise 0.",
            )
    return sides
