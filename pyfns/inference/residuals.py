"""Leave-one-out predictions and residuals, in closed form."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pyfns.core.posterior import Posterior
from pyfns.inference.prediction import element_moments, noise_variance
from pyfns.inference.record import FitRecord
from pyfns.inference.response import distribution

_LEAST_NOISE = 1e-3  # of sigma. Below it `noise - sd^2` cancels, and the noise no longer affects the result.


def _left_out(fit: FitRecord) -> tuple[np.ndarray, np.ndarray]:
    """Each row's error when all other rows predict it, and the variance of that error.

    With the posterior `mean` and `sd` given all rows, and the row's own variance `s2`, they are `y - mean` and
    `s2`, each times `s2 / (s2 - sd^2)`. Outside the normal families they are those of the working response.
    """
    spec, posterior = fit.spec, fit.posterior
    if not isinstance(posterior, Posterior):
        precision = posterior.weights * (1 - posterior.weights * posterior.variances)
        variance = 1 / np.where(precision > 0, precision, np.nan)
        return posterior.alpha * variance, variance
    noise, sigma = fit.structure.table["noise"], fit.structure.table["sigma"]
    least = posterior.phi[sigma] + np.log(_LEAST_NOISE)
    if posterior.phi[noise] < least:
        phi = posterior.phi.copy()
        phi[noise] = least
        posterior = Posterior(posterior.problem.evaluate(phi))
    mean, of_mean, own = element_moments(spec, posterior)
    factor = own / np.where(_alone(fit) | (own <= of_mean), np.nan, own - of_mean)
    return (spec.observations.y - mean) * factor, own * factor


def _alone(fit: FitRecord) -> np.ndarray:
    """The rows that alone determine a fixed effect."""
    return np.vecdot(fit.spec.data.design, fit.spec.data.design) > 1 - 1e-9


def standardised(fit: FitRecord) -> np.ndarray:
    """Each row's error when all other rows predict it, over that prediction's `sd_obs`.

    The covariance stays as fitted, and the fixed effects are estimated without the row. A row that alone
    determines a fixed effect cannot be predicted, and gets NaN.
    """
    error, variance = _left_out(fit)
    return error / np.sqrt(variance)


def leave_one_out(fit: FitRecord) -> pd.DataFrame:
    """Each row's `mean` and `sd` on the link's scale given all other rows, and for Gaussian data its `sd_obs`.

    Outside the normal families they come from taking the row's term out of Laplace's approximation.
    """
    spec, posterior, targets = fit.spec, fit.posterior, fit.observations.own_targets()
    noise = noise_variance(spec, posterior, targets) if spec.observations.family == "gaussian" else None
    if isinstance(posterior, Posterior):
        error, total = _left_out(fit)
        mean, variance = spec.observations.y - error, np.maximum(total - noise, 0)
    else:
        kept = 1 - posterior.weights * posterior.variances
        variance = posterior.variances / np.where(_alone(fit) | (kept <= 0), np.nan, kept)
        skew = posterior.skew  # the other rows' part of it stays
        mean = posterior.mode + skew.u + targets.X @ posterior.coef_shift
        mean -= variance * (posterior.alpha + skew.a)
        variance += posterior.independent
    table = pd.DataFrame({"mean": mean, "sd": np.sqrt(variance)})
    return table if noise is None else table.assign(sd_obs=np.sqrt(variance + noise))


def quantile(fit: FitRecord, rng: np.random.Generator) -> np.ndarray:
    """Each row's place in its distribution given all other rows, as a standard normal score.

    A count, a zero or a censored value takes a random place within its chance. Plain Gaussian rows get `standardised`.
    """
    spec, rows = fit.spec, fit.spec.response
    if spec.observations.family == "gaussian" and not np.any(rows.censored):
        return standardised(fit)
    others, targets = leave_one_out(fit), spec.observations.own_targets()
    found = distribution(spec, fit.posterior, targets, others, undo=False)
    return found.residuals(rows.y, rng, rows.censored)
