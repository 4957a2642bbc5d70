"""The estimates of random effects, level by level."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pyfns.core.ad import workspace
from pyfns.errors import InputError
from pyfns.inference.prediction import prediction_at
from pyfns.inference.record import FitRecord
from pyfns.support import arguments
from pyfns.support.threads import serial_blas


def random_effects(fit: FitRecord, level: float) -> pd.DataFrame:
    """A row for each level of each term that has levels. Its SD allows for the uncertain hyperparameters."""
    z, rows = ndtri((1 + arguments.number(level, "level", below=1)) / 2), fit.observations
    free, tables = fit.estimate.free, []
    for term, values in rows.terms:
        if (levels := term.effects(values)) is None:
            continue
        k = [each.name for each in fit.structure.terms].index(term.name)
        with serial_blas():
            prediction = prediction_at(
                fit.spec, fit.posterior, rows.take(levels.index.to_numpy()).as_new_data()
            )
            mode, slopes = prediction.term_mode(k, free, fit.difference_steps[free])
            by_hyperparameters = np.vecdot(slopes @ fit.estimate.covariance[np.ix_(free, free)], slopes)
            sd = np.sqrt(prediction.term(k)[1] + by_hyperparameters)
        sd = sd if fit.estimate.converged else np.nan * sd
        estimates = levels.assign(
            estimate=mode, std_error=sd, conf_low=mode - z * sd, conf_high=mode + z * sd
        )
        tables.append(estimates[[*estimates.columns.drop("rows"), "rows"]])
    workspace.release()
    if not tables:
        raise InputError(
            "This fit has no random intercepts.", "Add a term such as (1 | vessel) to its formula."
        )
    return pd.concat(tables, ignore_index=True)
