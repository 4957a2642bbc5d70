"""R's `fitted` and `residuals`, which as in `glm` are on the scale of the response, and per trial."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyfns.api.result import Fit, unwrap
from pyfns.errors import InputError, msg
from pyfns.inference.prediction import noise_variance
from pyfns.rbridge.session import fits
from pyfns.rbridge.session.rows import Rows, for_predicting


def _means(fit: Fit, newdata: pd.DataFrame | None) -> np.ndarray:
    link, table = unwrap(fit).structure.family.link, fit.predict(newdata)
    if link.name == "identity":
        return table["mean"].to_numpy()
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    return link.inverse(table[["mean", "sd"]].to_numpy() @ [np.ones(60), nodes]) @ weights / weights.sum()


def means(fit: Mapping[str, Any], rows: Rows | None) -> pd.DataFrame:
    live = fits.restore(fit)
    return pd.DataFrame({"mean": _means(live, for_predicting(unwrap(live).observations, rows))})


def residuals(fit: Mapping[str, Any], kind: str) -> pd.DataFrame:
    """Observed less fitted, for "pearson" over the noise. A censored row has no observed value."""
    record = unwrap(live := fits.restore(fit))
    response = record.spec.response
    values = np.where(response.censored, np.nan, response.y / response.trials - _means(live, None))
    if kind == "pearson":
        if live.family != "gaussian":
            raise InputError(
                msg("Pearson's residuals are for the Gaussian family, and this is {!r}.", live.family),
                "Leave `type` out.",
            )
        values /= np.sqrt(noise_variance(record.spec, record.posterior, record.observations.own_targets()))
    return pd.DataFrame({"residual": values})
