"""The paper's four model classes, and their estimates side by side."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import pandas as pd

from pyfns.model import Model
from pyfns.result import Fit

_TERMS = ("nu", "range", "sigma", "noise", "ratio", "angle", "background_range", "background_sigma")


def four_classes(flexible: Model) -> dict[str, Model]:
    """The classes of which `flexible` is F-NS. The stationary ones have no covariates in the covariance."""
    stationary = replace(flexible, nonstationary=0, varying=Model.varying, covariates=None)
    return {
        "NF-S": replace(stationary, nu=1),
        "NF-NS": replace(flexible, nu=1),
        "F-S": stationary,
        "F-NS": flexible,
    }


def estimates(fits: Mapping[str, Fit]) -> str:
    """A table to print, with a row per fit."""
    rows = {
        name: fit.tidy().query("kind != 'fixed'").set_index("term")["estimate"] for name, fit in fits.items()
    }
    table = pd.DataFrame(rows).reindex(_TERMS).dropna(how="all").T.rename_axis(columns=None)
    table["loglik"] = [f"{fit.loglik:.2f}" for fit in fits.values()]
    table["converged"] = ["yes" if fit.converged else "NO" for fit in fits.values()]
    heading = "Estimates from all the rows (where a part varies, its central value)"
    return f"{heading}\n\n{table.to_string(float_format='{:.4g}'.format)}"
