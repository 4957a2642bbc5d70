"""Leave-one-out predictions and residuals, in closed form."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pyfns.inference.prediction import PREDICTORS
from pyfns.inference.record import FitRecord
from pyfns.inference.response import distribution


def standardised(fit: FitRecord) -> np.ndarray:
    """Each observation's error when all the others predict it, over that prediction's `sd_obs`.

    The hyperparameters stay as fitted, and the fixed effects are estimated without the observation. One that alone
    determines a fixed effect cannot be predicted, and gets NaN.
    """
    return fit.posterior.standardised_residuals()


def leave_one_out(fit: FitRecord) -> pd.DataFrame:
    """Each observation's `mean` and `sd` on the link's scale given all the others, and for Gaussian data `sd_obs`."""
    posterior = fit.posterior
    mean, variance = posterior.leave_one_out()
    table = pd.DataFrame({"mean": mean, "sd": np.sqrt(variance)})
    if (predictors := posterior.predictors_left_out()) is not None:
        return table.assign(**dict(zip(PREDICTORS, predictors, strict=True)))
    if not fit.structure.family.normal:
        return table
    return table.assign(sd_obs=np.sqrt(variance + posterior.error_variance(posterior.problem.sites)))


def quantile(fit: FitRecord, rng: np.random.Generator) -> np.ndarray:
    """Leave-one-out quantile residuals: each observation's probability integral transform, as a normal score.

    Those of counts, zeros and censored values are randomised (Dunn and Smyth, 1996).
    """
    spec, rows = fit.spec, fit.spec.response
    if spec.observations.is_normal:
        return standardised(fit)
    others, new_data = leave_one_out(fit), spec.observations.as_new_data()
    found = distribution(spec, fit.posterior, new_data, others, undo=False)
    return found.residuals(rows.y, rng, rows.censored)
