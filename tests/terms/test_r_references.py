"""Models with no field, against the fits of mgcv, nlme and glmmTMB that `tests/data/smooths/record.R` recorded."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pyfns

FOLDER = Path(__file__).parents[1] / "data" / "smooths"
DATA, FITTED, EDF, LOGLIKS = (
    pd.read_csv(FOLDER / f"{name}.csv", keep_default_na=False)
    for name in ("data", "fitted", "edf", "logliks")
)
SMOOTHS = {
    "tp": "s(x1)",
    "cr": "s(x1, bs='cr')",
    "cc": "s(hour, bs='cc', knots=(0, 24))",
    "surface": "s(x1, x2, k=30)",
    "by_factor": "g + s(x1, by=g)",
    "by_number": "s(x1, by=w)",
}


def fit_of(formula, method, **options):
    fit = pyfns.fit(formula, DATA, model=pyfns.Model(field=False), method=method, **options)
    assert fit.converged
    return fit


def recorded_loglik(response, dispersion=""):
    return LOGLIKS.set_index(["response", "dispersion"]).loc[(response, dispersion), "loglik"]


@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial"])
@pytest.mark.parametrize("smooth", SMOOTHS)
def test_a_smooth_is_mgcvs(smooth, family):
    response = f"{smooth}_{family}"
    trials = "trials" if family == "binomial" else None
    fit = fit_of(f"{response} ~ {SMOOTHS[smooth]}", "reml", family=family, trials=trials)
    theirs = FITTED[FITTED["response"] == response]
    ours = fit.predict(DATA.iloc[theirs["row"] - 1], parts=True)
    # mgcv's fitted value is the posterior mode. The mean adds a skewness correction, unless the response is Gaussian.
    mean, mode = (ours[name].to_numpy() for name in ("mean", "mean" if family == "gaussian" else "mode"))
    in_se, relative = (0.01, 0.01) if smooth == "cr" else (0.25, 0.15)  # "cr" has the very same basis
    assert np.abs((mean - theirs["mean"]) / theirs["se"]).max() < 0.25
    assert np.abs((mode - theirs["mean"]) / theirs["se"]).max() < in_se
    np.testing.assert_allclose(ours["sd"], theirs["se"], rtol=relative)
    edf = [float(each) for each in re.findall(r"^  s\(.* ([\d.]+) of \d+$", str(fit.summary()), re.M)]
    np.testing.assert_allclose(edf, EDF.loc[EDF["response"] == response, "edf"], atol=0.1)


def test_the_reml_of_a_random_intercept_is_nlmes():
    fit = fit_of("grouped ~ x1 + g + (1 | site)", "reml")
    assert fit.loglik == pytest.approx(recorded_loglik("grouped"), abs=1e-3)


@pytest.mark.parametrize("dispersion", ["~ g", "~ x2", "~ g * x2"])
@pytest.mark.parametrize("family", ["gaussian", "nbinom2", "gamma", "beta", "tweedie"])
def test_a_dispersion_formula_is_glmmtmbs(family, dispersion):
    fit = fit_of(f"{family} ~ x1", "ml", family=family, dispersion=dispersion)
    assert fit.loglik == pytest.approx(recorded_loglik(family, dispersion), abs=1e-3)
