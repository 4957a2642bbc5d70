"""The argument `weights`: factors on the rows' log densities, or the trials of a response of proportions."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pyfns.core.families import FamilyTraits
from pyfns.errors import InputError, arg, msg, name_rows
from pyfns.variables.columns import as_numbers, missing

_ROUNDED = 0.005  # the error of a proportion that is given to two decimals


def with_weight(weights: pd.Series, rows: np.ndarray) -> np.ndarray:
    """Those of the positions `rows` whose weight is not zero. Raises for weights that are missing or negative."""
    own = weights.iloc[rows]
    if (lacking := missing(own)).any():
        raise InputError(
            msg("`weights` is missing in {}.", name_rows(lacking, own.index)),
            "Give each row a weight: 1 is the usual one, and 0 leaves the row out.",
        )
    values = as_numbers(own, arg("weights"))
    if (negative := values < 0).any():
        raise InputError(
            msg("`weights` is negative in {}.", name_rows(negative, own.index)),
            "Give weights of 0 or more, and look for a code that stands for a missing value.",
        )
    if not values.any():
        raise InputError(msg("`weights` is 0 in every row."), "Check the column.")
    return rows[values > 0]


def are_trials(family: FamilyTraits, y: np.ndarray) -> bool:
    """Whether weights are the trials. For binomial rows that are all 0 or 1, both meanings give one likelihood."""
    proportions = "trials" in family.takes and y.min() >= 0 and y.max() <= 1
    return bool(proportions and ((y % 1).any() or family.takes_dispersion))


def successes(proportions: np.ndarray, weights: pd.Series, name: str) -> np.ndarray:
    """The counts that the `proportions` of so many trials are."""
    trials = as_numbers(weights, arg("weights"))
    counts = np.round(proportions * trials)
    if (bad := (trials % 1 != 0) | (np.abs(counts / trials - proportions) > _ROUNDED + 1e-9)).any():
        raise InputError(
            msg(
                "With a response of proportions, `weights` are the trials. In {}, they or {} times them are not "
                "whole numbers.",
                name_rows(bad, weights.index),
                name,
            ),
            msg("Give the numbers of trials. For proportions that come from no count, use `family='beta'`."),
        )
    return counts
