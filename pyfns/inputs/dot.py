"""What the dot of `gp(.)` stands for: every column and raster that the call does not use otherwise."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import Any

import pandas as pd

from pyfns.errors import InputError, suggest
from pyfns.inputs.formula import Written, mentioned, parse
from pyfns.inputs.rasters import names_in
from pyfns.variables.columns import column
from pyfns.variables.text import quoted


def with_dot(formula: Written, data: pd.DataFrame, covariates: Any, used: Iterable[Hashable]) -> Written:
    """The formula with its dot's columns. Other arguments have `used` some already."""
    own, rasters = [str(name) for name in data.columns], covariates is not None
    subtracted = (parse(formula) if rasters else parse(formula, own)).not_in_dot
    if subtracted is None:
        return formula
    known = [*own, *mentioned(formula)]
    folded = {name.casefold() for name in known}  # a raster answers to its name in any case
    available = own + [
        name for name in names_in(covariates, [*known, *subtracted]) if name.casefold() not in folded
    ]
    for name in (name for name in subtracted if name not in available):
        raise InputError(
            f"The formula takes {name!r} out of the '.', and the data have no such column.",
            suggest(name, available),
        )
    shapes = [str(name) for name, kind in data.dtypes.items() if kind.name == "geometry"]
    taken = {*subtracted, *mentioned(formula), *shapes, *(str(name) for name in used if name is not None)}
    dot = sorted(set(available) - taken)
    for name in (
        name for name in dot if name in own and column(data, name, "The formula").dtype.kind in "mM"
    ):
        raise InputError(
            f"The '.' of the formula takes in {name!r}, which holds dates or times.",
            f"Make a column of numbers from it, or leave it out with gp(. - {quoted(name)}).",
        )
    return formula._replace(dot=tuple(dot))
