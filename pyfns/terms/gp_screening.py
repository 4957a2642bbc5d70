"""Warnings of columns that should not be covariates of `gp()`, which `gp(.)` takes in unasked."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pyfns.errors import warn
from pyfns.terms.base import is_numeric
from pyfns.variables.text import quoted

_FEWEST_ROWS = 20
_LEAK = 0.999  # a correlation of ranks
_DISTINCT = 0.9  # the proportion of an identifier's values that are distinct


def warn_of_unfit_columns(table: pd.DataFrame, predictor: np.ndarray) -> None:
    for name, values in table.items():
        known = values.notna().to_numpy()
        if known.sum() < _FEWEST_ROWS:
            continue
        remedy = f"leave it out, as in gp(. - {quoted(str(name))})."
        if _leaks(values[known], predictor[known]):
            warn(
                f"In gp(), {name} gives the response away: it all but repeats it. Validation will look far better "
                "than a map can be.",
                "Unless it is known wherever you predict, " + remedy,
            )
        elif _identifies(values[known]):
            warn(
                f"In gp(), {name} looks like an identifier: it has {values.nunique():,} distinct values in "
                f"{known.sum():,} rows{', which count up' * is_numeric(values)}.",
                "Unless it measures something, " + remedy,
            )


def _leaks(values: pd.Series, predictor: np.ndarray) -> bool:
    """A number that ranks the rows as the response does, or labels that each stand for one response."""
    if not np.ptp(predictor) or values.nunique() < 2:
        return False
    ranks = pd.Series(predictor).rank().to_numpy()
    if is_numeric(values):
        return bool(abs(np.corrcoef(values.rank(), ranks)[0, 1]) > _LEAK)
    within = ranks - pd.Series(ranks).groupby(pd.factorize(values)[0]).transform("mean")
    return values.nunique() <= len(values) / 2 and bool(within.var() < (1 - _LEAK**2) * ranks.var())


def _identifies(values: pd.Series) -> bool:
    """Labels that are nearly all distinct, or distinct whole numbers that leave few gaps."""
    if not is_numeric(values):
        return values.nunique() > _DISTINCT * len(values)
    return values.is_unique and not (values % 1).any() and bool(np.ptp(values) < 3 * len(values))
