"""Bias and coverage of smooths and of `gp()` with the defaults, against a known truth.

A set has 300 observations of an exact Matérn field, plus a curve in `a` and a slope in `b`. Six more covariates do
nothing. The scores are of the linear predictor at 200 new points.
"""

from __future__ import annotations

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import pyfns
from benchmarks.common import LOC
from benchmarks.kriging import matern

FORMULAS, FAMILIES = ("z ~ s(a) + s(b)", "z ~ gp(.)"), ("gaussian", "poisson")
_FITTED, _NEW = 300, 200


def draw(family: str, seed: int) -> tuple[pd.DataFrame, np.ndarray]:
    """The rows, and their linear predictor."""
    rng, n = np.random.default_rng(seed), _FITTED + _NEW
    rows = pd.DataFrame(rng.random((n, 10)), columns=[*LOC, *"abcdefgh"])
    covariance = matern(cdist(*[rows[list(LOC)]] * 2), rng.uniform(0.5, 1.5), rng.uniform(0.2, 0.5))
    field = 0.6 * np.linalg.cholesky(covariance + 1e-8 * np.eye(n)) @ rng.standard_normal(n)
    eta = (1 + 0.7 * np.sin(rng.uniform(3, 9) * rows["a"]) + rows["b"] - 0.5 + field).to_numpy()
    return rows.assign(z=rng.normal(eta, 0.4) if family == "gaussian" else rng.poisson(np.exp(eta))), eta


def outcome(formula: str, family: str, seed: int) -> dict[str, float]:
    rows, eta = draw(family, seed)
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always", pyfns.errors.PyfnsWarning)
        fit = pyfns.fit(formula, rows[:_FITTED], loc=LOC, family=family, progress=False)
        found = fit.predict(rows[_FITTED:], level=0.95)
    truth = eta[_FITTED:]
    covered = (found["low"] < truth) & (truth < found["high"])
    bias = (found["mean"] - truth).mean()
    return {"bias": bias, "coverage": covered.mean(), "converged": fit.converged, "silent": not heard}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=20, help="for each formula and family")
    sets = parser.parse_args().sets
    for formula in FORMULAS:
        for family in FAMILIES:
            table = pd.DataFrame([outcome(formula, family, seed) for seed in range(sets)]).astype(float)
            figures = (f"{name} {own.mean():.3f} ± {own.sem():.3f}" for name, own in table.items())
            print(f"{formula:<17}{family:<10}{', '.join(figures)}", flush=True)


if __name__ == "__main__":
    main()
