"""Leave-one-out residuals, in closed form."""

from __future__ import annotations

import numpy as np

from pyfns.core.posterior import Posterior
from pyfns.inference.prediction import element_moments
from pyfns.inference.record import FitRecord

_LEAST_NOISE = 1e-3  # of sigma. Below it `noise - sd^2` cancels, and the noise no longer affects the result.


def standardised(fit: FitRecord) -> np.ndarray:
    """Each row's error when all other rows predict it, over that prediction's `sd_obs`.

    The covariance stays as fitted, and the fixed effects are estimated without the row. With the posterior
    `mean` and `sd` given all rows, and the row's own variance `s2`, that is `(y - mean) / sqrt(s2 - sd^2)`.
    A row that alone determines a fixed effect cannot be predicted, and gets NaN.
    """
    spec, posterior = fit.spec, fit.posterior
    if not isinstance(posterior, Posterior):
        precision = posterior.weights * (1 - posterior.weights * posterior.variances)
        return posterior.alpha / np.sqrt(np.where(precision > 0, precision, np.nan))
    noise, sigma = fit.structure.table["noise"], fit.structure.table["sigma"]
    least = posterior.phi[sigma] + np.log(_LEAST_NOISE)
    if posterior.phi[noise] < least:
        phi = posterior.phi.copy()
        phi[noise] = least
        posterior = Posterior(posterior.problem.evaluate(phi))
    mean, of_mean, own = element_moments(spec, posterior)
    variance = own - of_mean
    alone = np.vecdot(spec.data.design, spec.data.design) > 1 - 1e-9
    return (spec.observations.y - mean) / np.sqrt(np.where(alone | (variance <= 0), np.nan, variance))
