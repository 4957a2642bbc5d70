"""What varying coefficients and random slopes ask of the covariate that they multiply."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pyfns.errors import InputError, warn
from pyfns.terms.base import is_numeric
from pyfns.variables import labels

_OFF_CENTRE = 20  # SDs between the mean and zero


def numbers_of(table: pd.DataFrame, name: str, label: str) -> np.ndarray:
    """The covariate `name` of the term with this `label`. Raises for a factor."""
    if len(table) and not is_numeric(table[name]):
        column = name[2:-1] if name.startswith("C(") else name
        level = labels.plain(table[name].iloc[0])
        raise InputError(
            f"The term {label} is a slope of {name}, which is a factor.",
            f"Give each level that matters a term of its own, with an indicator such as I({column} == {level!r}).",
        )
    return table[name].to_numpy(float)


def unit_of(table: pd.DataFrame, name: str, label: str, if_constant: str) -> float:
    """The covariate's root mean square, which scales the default prior. Raises if it is constant, with that remedy."""
    x = numbers_of(table, name, label)
    if not np.ptp(x):
        raise InputError(
            f"The term {label} is a slope of {name}, which is {x[0]:g} in every row.", if_constant
        )
    if abs(x.mean()) > _OFF_CENTRE * x.std():
        warn(
            f"In {label}, {name} lies far from zero: its mean is {x.mean():.4g}, and its SD {x.std():.3g}. A slope "
            "that varies is then hard to tell from an intercept that varies.",
            f"Centre it, as in I({name} - {float(f'{x.mean():.4g}'):.12g}).",
        )
    return float(np.sqrt(np.mean(x**2)))
