"""Permutation importance, as the rise of the leave-one-out log score.

Without observation `i` its predictor has the mean `m_i`, and the dense coefficients are `b_i`. Giving it another row's
value of a covariate changes its design by `d`, and so moves that mean to `m_i + d b_i`. The fields stay as the other
observations predict them. So a covariate gains nothing from fitting an observation's own noise.
"""

from __future__ import annotations

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from pyfns.core.predictive import predictive
from pyfns.errors import InputError
from pyfns.explaining.predictor import Predictor, predictors_of
from pyfns.inference.delta import AnyRecord
from pyfns.inference.gridded import Evaluated
from pyfns.inference.prediction import family_values
from pyfns.support import arguments
from pyfns.support.threads import serial_blas

_ALL_ROWS = 60_000  # that are scored, over all the covariates
_LEAST_ROWS, _MOST_ROWS = 400, 8_000  # for one covariate
_RANKINGS: WeakKeyDictionary[AnyRecord, pd.Series] = WeakKeyDictionary()


def importance(fit: AnyRecord, seed: Any = None, formula: Evaluated | None = None) -> pd.DataFrame:
    """See `Fit.importance`."""
    rng, parts = arguments.generator(seed), predictors_of(fit, formula, "importance of covariates")
    everywhere = np.arange(fit.nobs)
    own_rows = [everywhere, *[everywhere[fit.observations.y > 0]] * (len(parts) - 1)]
    rises = sum(
        _rises(part, part.table.iloc[rows], rng) * len(rows) / fit.nobs
        for part, rows in zip(parts, own_rows, strict=True)
    )
    table = pd.DataFrame({"covariate": parts[0].covariates, "importance": rises})
    return table.sort_values("importance", ascending=False, kind="stable", ignore_index=True)


def ranking(fit: AnyRecord, formula: Evaluated | None = None) -> pd.Series:
    """The importance at the seed 0, by covariate. Plots, reports and the area of applicability share it."""
    own = formula is None or formula.table is None
    if own and fit in _RANKINGS:
        return _RANKINGS[fit]
    found = importance(fit, 0, formula).set_index("covariate")["importance"]
    if own:
        _RANKINGS[fit] = found
    return found


def _rises(predictor: Predictor, table: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
    """The mean rise of the log score for each covariate. `table` has the rows that this part was fitted to."""
    fit, names = predictor.fit, predictor.covariates
    with serial_blas():
        mean, variance = fit.posterior.leave_one_out()
        if len(usable := np.flatnonzero(np.isfinite(mean) & np.isfinite(variance))) < 2:
            raise InputError(
                "No observation can be predicted from the others, since each determines a fixed effect.",
                "Fit fewer fixed effects.",
            )
        rows, donors = _pairs(usable, int(np.clip(_ALL_ROWS // len(names), _LEAST_ROWS, _MOST_ROWS)), rng)
        coef = predictor.coef + fit.posterior.dense_coef_changes()[rows]

    def predicted(changed: list[str | None]) -> np.ndarray:
        """The covariates' part of the predictor, with each of these in turn from the donors: (changed, rows)."""
        columns = {}
        for name, values in table.items():
            source = np.concatenate([donors if name == each else rows for each in changed])
            columns[name] = values.array[source]
        try:
            design = predictor.design(pd.DataFrame(columns))[0]
        except InputError as error:
            cause = str(error.cause).partition(" in row")[0].rstrip(".")
            raise InputError(
                f"The covariates cannot be permuted one at a time: {cause}.",
                "Compute that term as a column of the data, and fit again.",
            ) from None
        return np.vecdot(design.reshape(len(changed), len(rows), -1), coef)

    changes: list[str | None] = [None, *names]
    moved = np.vstack([predicted(changes[batch]) for batch in predictor.batches(len(changes), len(rows))])

    def at_rows(values: Any) -> np.ndarray:
        return np.broadcast_to(values, len(table))[rows]

    response = fit.spec.response
    own = list(map(at_rows, family_values(fit.spec, fit.posterior, fit.observations.as_new_data())))
    scores = []
    for shift in moved - moved[0]:
        found = predictive(
            fit.structure.family, mean[rows] + shift, variance[rows], own, at_rows(response.trials)
        )
        scores.append(-found.log_density(response.y[rows], at_rows(response.censored)).mean())
    return np.array(scores[1:]) - scores[0]


def _pairs(usable: np.ndarray, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """About `count` of the `usable` rows, each with another that gives it a covariate's value.

    In a random order, each row takes that of the one so many places on. Few rows are repeated, at other such steps.
    """
    order, n = rng.permutation(usable), len(usable)
    steps = 1 + rng.permutation(n - 1)[: max(count // n, 1)]
    places = np.arange(min(count, n))
    return np.tile(order[places], len(steps)), order[(places + steps[:, None]).ravel() % n]
