"""`--censored`: a column of -1, 0 and 1, or else marks such as `<0.1` in the response's own column."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

from pyfns.errors import InputError, warn
from pyfns.inputs import formula
from pyfns.tables.bounds import sides_of
from pyfns.variables.columns import as_numbers, column


def marked_columns(args: Namespace) -> list[str]:
    """The columns in which to read `<` and `>`."""
    own = list(formula.parse(args.formula).response.uses)
    return own if args.censored is True else [name for name in own if name == args.censored]


def censored(args: Namespace, data: pd.DataFrame) -> Any:
    """What `fit` takes as `censored`. A response that falls as its column rises, such as 1 / x, swaps the sides."""
    if not (marked := marked_columns(args)):
        return args.censored
    response = formula.parse(args.formula, [str(name) for name in data.columns]).response
    values = {
        name: pd.Series(as_numbers(column(data, name, "The formula"), f"The column {name!r}"))
        for name in response.uses
    }
    moved = {
        name: values[name] + data[sides_of(name)].to_numpy() * 1e-6 * (values[name].abs() + 1e-300)
        for name in marked
    }
    with np.errstate(all="ignore"):
        there, beyond = (response.evaluate(values | each, {}, np.asarray) for each in ({}, moved))
    sides = np.sign(np.nan_to_num(np.asarray(beyond, float) - np.asarray(there, float)))
    has_mark = np.any([data[sides_of(name)] for name in marked], axis=0)
    if (has_mark & (sides == 0) & np.isfinite(there)).any():
        raise InputError(
            f"The marks < and > do not say on which side {response.label} lies.",
            "Give a column of -1, 0 and 1, as in --censored COL.",
        )
    if not has_mark.any():
        warn(f"--censored finds no value such as <0.1 or >5 in {response.label}, so none is censored.")
    return sides
