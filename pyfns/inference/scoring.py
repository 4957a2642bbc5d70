"""Scores of Gaussian predictions."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from pyfns import geo
from pyfns.errors import InputError, msg, name_rows, warn
from pyfns.support import arguments

# The scores by which models can be ranked.
TITLES = {
    "crps": "CRPS",
    "log_score": "log score",
    "rmse": "RMSE",
    "mae": "MAE",
    "interval_score": "interval score",
}


def pointwise(observed: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> dict[str, np.ndarray]:
    """Each row's term of each score. That of "rmse" is the squared error."""
    error, half = observed - mean, ndtri(0.975) * sd
    z = error / sd
    return {
        "rmse": error**2,
        "mae": np.abs(error),
        "crps": sd * (z * (2 * ndtr(z) - 1) + (np.sqrt(2) * np.exp(-(z**2) / 2) - 1) / np.sqrt(np.pi)),
        "log_score": np.log(sd) + (np.log(2 * np.pi) + z**2) / 2,
        "interval_score": 2 * half + 2 / 0.05 * np.maximum(np.abs(error) - half, 0),
        "coverage": 1.0 * (np.abs(error) <= half),
    }


def scores(observed: Any, mean: Any, sd: Any) -> dict[str, float]:
    """`rmse`, `mae`, `crps`, `log_score`, and the `interval_score` and `coverage` of central 95% intervals.

    Lower is better, except for the coverage. `log_score` is the mean negative log density. Each `observed` value
    is scored against the normal `mean` and `sd` in its position. Take the prediction's `sd_obs` for measurements,
    and its `sd` for a known latent field. Rows with a missing value are left out, with a warning.
    """
    try:
        given = [np.atleast_1d(arguments.floats(a, "A value").squeeze()) for a in (observed, mean, sd)]
    except (TypeError, ValueError):
        raise InputError("`observed`, `mean` and `sd` must be numbers.") from None
    if given[0].ndim > 1 or any(a.shape not in (given[0].shape, (1,)) for a in given):
        shapes = ", ".join(str(a.shape) for a in given)
        raise InputError(
            f"`observed`, `mean` and `sd` have the shapes {shapes}.", "Give one value per row in each."
        )
    table, index = np.stack(np.broadcast_arrays(*given)), geo.index_of(observed)
    for bad, fault in (
        (np.isinf(table).any(axis=0), "A value is infinite"),
        (table[2] <= 0, "`sd` is not positive"),
    ):
        if bad.any():
            raise InputError(msg("{} in {}.", fault, name_rows(bad, index)), "Correct or drop those rows.")
    missing = np.isnan(table).any(axis=0)
    if missing.all():
        raise InputError("There is nothing to score: no row has all of `observed`, `mean` and `sd`.")
    if missing.any():
        warn(msg("The scores leave out {}, where a value is missing.", name_rows(missing, index)))
    means = {name: float(terms.mean()) for name, terms in pointwise(*table[:, ~missing]).items()}
    return means | {"rmse": means["rmse"] ** 0.5}
