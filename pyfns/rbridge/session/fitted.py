"""What R checks a fit by. As in `glm`, `fitted` and `residuals` are on the scale of the response, and per trial."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pyfns.api.result import Fit, unwrap, whole
from pyfns.core.families.links import IDENTITY
from pyfns.errors import InputError, msg, name_rows, require_memory, warn
from pyfns.inference.prediction import noise_variance
from pyfns.inference.prediction_tables import response_at, sources_of
from pyfns.rbridge.session import fits
from pyfns.rbridge.session.rows import Rows, for_predicting
from pyfns.support import arguments
from pyfns.validation import holdout
from pyfns.validation.schemes import split

_FEWEST_SCORES = 200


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
                msg(
                    "Pearson's residuals need the Gaussian family and the identity link, not {!r} and {!r}.",
                    live.family,
                    rows.traits.link.name,
                ),
                'Use `type = "quantile"`, whose residuals are standard normal in every family if the model is right.',
            )
        record = unwrap(live)
        values /= np.sqrt(noise_variance(record.spec, record.posterior, record.observations.as_new_data()))
    return pd.DataFrame({"residual": values})


def left_out_draws(fit: Mapping[str, Any], n: Any, seed: Any) -> np.ndarray:
    """Independent draws from each row's distribution given all the others: (rows, n), as the formula's left side."""
    record, n, rng = whole(fits.restore(fit)), arguments.whole(n, "nsim"), arguments.generator(seed)
    rows, count = record.observations, max(n, _FEWEST_SCORES)
    require_memory(32.0 * count * len(rows.y), f"{n:,} draws of {len(rows.y):,} rows", msg("Lower `nsim`."))
    (fold,) = split(rows, "loo", 0).folds
    outcome = holdout.run(holdout.Task(record, fold, refit=False, shared=False))
    if outcome.predictive is None:
        mean, sd = outcome.predictions[["mean", "sd_obs"]].to_numpy().T
        draws = mean + sd * rng.standard_normal((n, len(mean)))
    else:
        # All rows share the predictor's normal scores, so those are stratified, and each row takes its own order.
        scores = ndtri((np.arange(count) + rng.random(count)) / count)
        draws = rng.permuted(outcome.predictive.draw(scores, rng), axis=0)[:n]
    if (alone := np.isnan(draws).any(axis=0)).any():
        warn(
            msg("The draws are NA in {}, which the other rows cannot predict.", name_rows(alone, rows.index)),
            "Each determines a fixed effect alone. Merge its level with another, or leave it out of the check.",
        )
    return (draws / rows.unit(rows.as_new_data())).T
