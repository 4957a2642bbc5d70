"""What rows may have beyond a response, covariates and a place: an offset, trials, censoring, a time and groups."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pyfns.errors import InputError, arg, msg, name_rows
from pyfns.inputs import labels
from pyfns.inputs.columns import as_numbers, column, missing
from pyfns.inputs.times import as_times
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

    `times` are the distinct ones of the fitted rows. If they were `dates`, they count days from 1970.
    """

    trials: Hashable | None = None
    time: Hashable | None = None
    dates: bool = False
    times: np.ndarray | None = None
    groups: Mapping[str, tuple[Hashable, ...]] = field(default_factory=dict)

    def read(self, data: pd.DataFrame, offset: np.ndarray | None) -> Extras:
        """The extras of new rows. Without their column of trials, each is one trial."""
        trials = time = None
        if self.trials is not None and self.trials in data.columns:
            trials = _trials(_complete(data, self.trials, arg("trials")))
        if self.time is not None:
            time = as_times(_complete(data, self.time, arg("time")), self.dates)[0]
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
        values["trials"], roles["trials"] = _trials(given["trials"][0]), given["trials"][1]
    if "censored" in given:
        values["censored"] = _censoring(given["censored"][0])
    if "time" in given:
        values["time"], roles["dates"] = as_times(given["time"][0])
        roles["time"], roles["times"] = given["time"][1] or "time", np.unique(values["time"])
        if len(roles["times"]) < 2:
            raise InputError(
                msg("`time` has one value, so nothing can change in time."),
                msg("Leave out `time` and `temporal`."),
            )
    for name in ("trials", "time"):
        if name in values and not (name == "time" and roles["dates"]):
            warn_of_codes(values[name], arg(name), data.index)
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
    spelt = set(map(labels.spelling, known))
    new = [label for label in map(labels.plain, values.unique()) if labels.spelling(label) not in spelt]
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
