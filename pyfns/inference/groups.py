"""The random intercepts' own estimates."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pyfns.core.ad import workspace
from pyfns.core.joint.posterior import JointPosterior
from pyfns.errors import InputError
from pyfns.inference.prediction import joint_prediction
from pyfns.inference.record import FitRecord
from pyfns.support import arguments
from pyfns.support.threads import serial_blas


def random_effects(fit: FitRecord, level: float) -> pd.DataFrame:
    """A row for each level of each grouping."""
    z, rows = ndtri((1 + arguments.number(level, "level", below=1)) / 2), fit.observations
    if rows.extras.levels is None:
        raise InputError(
            "This fit has no random intercepts.", "Add a term such as (1 | vessel) to its formula."
        )
    posterior, free, tables = fit.posterior, fit.estimate.free, []
    assert isinstance(posterior, JointPosterior)
    layers = [component.layer for component in fit.structure.latent]
    for number, (name, labels) in enumerate(rows.roles.groups.items()):
        _, first, counts = np.unique(rows.extras.levels[:, number], return_index=True, return_counts=True)
        part = [layers.index(number)]
        with serial_blas():
            joint = joint_prediction(fit.spec, posterior, rows.take(first).own_targets())
            slopes = joint.slopes(free, part)
            moved = np.vecdot(slopes @ fit.estimate.covariance[np.ix_(free, free)], slopes)
            mode, sd = joint.latent(part)[0], np.sqrt(joint.variances(part) + moved)
        sd = sd if fit.estimate.converged else np.nan * sd
        limits = {"conf_low": mode - z * sd, "conf_high": mode + z * sd, "rows": counts}
        named = {"group": name, "level": pd.Index(labels, tupleize_cols=False)}
        tables.append(pd.DataFrame(named | {"estimate": mode, "std_error": sd} | limits))
    workspace.release()
    return pd.concat(tables, ignore_index=True)
