"""R's `fitted` and `residuals`, which as in `glm` are on the scale of the response, and per trial."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pyfns.api.result import Fit, unwrap, whole
from pyfns.core.families.links import IDENTITY
from pyfns.errors import InputError, msg
from pyfns.inference.prediction import noise_variance
from pyfns.inference.prediction_tables import response_at, sources_of
from pyfns.rbridge.session import fits
from pyfns.rbridge.session.rows import Rows, for_predicting


def _means(fit: Fit, newdata: pd.DataFrame | None) -> np.ndarray:
    """Unlike `predict`, this leaves a transform on the formula's left as it is."""
    if whole(fit).observations.traits.link is IDENTITY:
        return fit.predict(newdata)["mean"].to_numpy()
    new_data = whole(fit).observations.asked(newdata)
    return response_at(
        sources_of(whole(fit)), replace(new_data, extras=replace(new_data.extras, trials=None))
    ).mean


def means(fit: Mapping[str, Any], rows: Rows | None) -> pd.DataFrame:
    live = fits.restore(fit)
    return pd.DataFrame({"mean": _means(live, for_predicting(whole(live).observations, rows))})


def residuals(fit: Mapping[str, Any], kind: str, seed: Any = None) -> pd.DataFrame:
    """Quantile residuals; or observed less fitted, for "pearson" over the noise, and none for a censored row."""
    rows = whole(live := fits.restore(fit)).observations
    if kind == "quantile":
        return live.residuals(seed=seed).to_frame()
    values = rows.y / (1 if rows.extras.trials is None else rows.extras.trials) - _means(live, None)
    if rows.extras.censored is not None:
        values[rows.extras.censored != 0] = np.nan
    if kind == "pearson":
        if not rows.traits.normal:
            raise InputError(
                msg("Pearson's residuals are for the Gaussian family, and this is {!r}.", live.family),
                "Leave `type` out.",
            )
        record = unwrap(live)
        values /= np.sqrt(noise_variance(record.spec, record.posterior, record.observations.as_new_data()))
    return pd.DataFrame({"residual": values})
