"""Varying coefficients and random slopes, against the fits that sdmTMB and glmmTMB gave of simulated data."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import sdmtmb

import pyfns

FOLDER = Path(__file__).parents[1] / "data"
FIELD = {"loc": ("x", "y"), "model": pyfns.Model(nu=1, anisotropic=False)}
# The response, the term, and its label. sdmTMB's "rw0" is our "rw".
SURVEYS = {
    "svc_gaussian": ("svc_gaussian", "spatial(depth)", "spatial(depth)"),
    "svc_poisson": ("svc_poisson", "spatial(depth)", "spatial(depth)"),
    "rw0_slope": ("rw_slope", "temporal(depth)", "temporal(depth)"),
    "ar1_slope": ("ar1_slope", "temporal(depth, kind='ar1')", "temporal(depth)"),
    "rw0_intercept": ("rw_intercept", "temporal(1)", "temporal(1)"),
    "ar1_intercept": ("ar1_intercept", "temporal(1, kind='ar1')", "temporal(1)"),
    "slopes_gaussian": ("slopes_gaussian", "(1 + depth | group)", "depth|group"),
    "slopes_poisson": ("slopes_poisson", "(1 + depth | group)", "depth|group"),
}


@cache
def table(name):
    return pd.read_csv(FOLDER / f"{name}.csv")


def recorded(name, model):
    return table(name).query("model == @model")


def assert_same(fit, loglik, expected):
    found = fit.tidy().set_index("term")
    assert fit.converged and set(found.index) - {"nu"} == set(expected["term"])
    assert fit.loglik == pytest.approx(loglik, abs=1e-3)
    np.testing.assert_allclose(found.loc[expected["term"], "estimate"], expected["estimate"], rtol=0.01)
    np.testing.assert_allclose(found.loc[expected["term"], "std_error"], expected["std_error"], rtol=0.05)


@cache
def survey_fit(name):
    (response, term, _), counts = SURVEYS[name], name.endswith(("poisson", "intercept"))
    return pyfns.fit(
        f"{response} ~ depth + {term}" + " + offset(log_effort)" * counts,
        table("sdmtmb_surveys/data"),
        mesh=sdmtmb.mesh(),
        method="ml",
        family="poisson" if counts else "gaussian",
        time="year" if "temporal" in term else None,
        **FIELD,
    )


@pytest.mark.parametrize("name", SURVEYS)
def test_each_term_meets_sdmtmb(name):
    label = SURVEYS[name][2]
    names = dict.fromkeys(("sigma_svc", "sigma_time", "sigma_slope"), f"sd:{label}")
    names |= {"rho_time": f"rho:{label}", "cor": f"cor:{label}", "sigma_group": "group_sd:group"}
    names |= {"intercept": "Intercept", "phi": "noise"}
    expected = recorded("sdmtmb_surveys/estimates", name).replace({"term": names})
    assert_same(survey_fit(name), recorded("sdmtmb_surveys/fits", name)["loglik"].item(), expected)


@pytest.mark.parametrize("name", ["svc_gaussian", "svc_poisson"])
def test_predictions_meet_sdmtmb(name):
    found = survey_fit(name).predict(table("sdmtmb_surveys/newdata").assign(log_effort=0.0))
    expected = recorded("sdmtmb_surveys/predictions", name)["eta"]
    np.testing.assert_allclose(found.get("mode", found["mean"]), expected, atol=1e-3)


@pytest.mark.parametrize("name", ["rw0_slope", "ar1_slope"])
def test_the_series_meets_sdmtmb(name):
    fit, expected = survey_fit(name), recorded("sdmtmb_surveys/time_effects", name)
    found = fit.predict(expected.assign(x=5.0, y=5.0, depth=2.0), parts=True)
    np.testing.assert_allclose(found["temporal(depth)"], 2 * expected["estimate"], atol=1e-3)
    np.testing.assert_allclose(
        found["coef:temporal(depth)"], expected["estimate"] + fit.coef["depth"], atol=1e-3
    )


def test_a_walk_with_a_flat_start_is_ours_with_its_fixed_effect_integrated_out():
    """That is sdmTMB's "rw". Its intercept is not integrated out, so here it is an offset."""
    theirs = recorded("sdmtmb_surveys/estimates", "rw_slope").set_index("term")["estimate"]
    held = {"range": theirs["range"], "sigma": theirs["sigma"], "noise": theirs["phi"]}
    data = table("sdmtmb_surveys/data").assign(level=theirs["intercept"])
    formula = "rw_slope ~ 0 + depth + offset(level) + temporal(depth)"
    fit = pyfns.fit(formula, data, mesh=sdmtmb.mesh(), time="year", method="reml", fixed=held, **FIELD)
    assert fit.loglik == pytest.approx(recorded("sdmtmb_surveys/fits", "rw_slope")["loglik"].item(), abs=1e-3)
    assert fit.params.terms["temporal(depth)"]["sd"] == pytest.approx(theirs["sigma_time"], rel=0.01)
    expected = recorded("sdmtmb_surveys/time_effects", "rw_slope")
    found = fit.predict(expected.assign(x=5.0, y=5.0, depth=0.0, level=0.0), parts=True)
    np.testing.assert_allclose(found["coef:temporal(depth)"], expected["estimate"], atol=1e-3)
    ratios = found["coef:temporal(depth)_sd"] / expected["std_error"]  # theirs allow for the uncertain SD too
    assert ratios.max() < 1 and ratios.median() > 0.97


@cache
def slopes_fit(name):
    case = recorded("slopes/fits", name).iloc[0]
    return pyfns.fit(
        f"{case.family} ~ x + w + {case.terms}",
        table("slopes/data").assign(trials=6),
        model=pyfns.Model(field=False),
        method="ml",
        family=case.family,
        trials="trials" if case.family == "binomial" else None,
    )


@pytest.mark.filterwarnings("ignore::pyfns.errors.PyfnsWarning")  # some leave out effects that the data have
@pytest.mark.parametrize("name", table("slopes/fits")["model"])
def test_random_slopes_meet_glmmtmb(name):
    loglik = recorded("slopes/fits", name)["loglik"].item()
    assert_same(slopes_fit(name), loglik, recorded("slopes/estimates", name))


def test_each_level_meets_glmmtmb():
    keys = ["group", "level", "term"]
    found, expected = (
        each.set_index(keys).sort_index()
        for each in (slopes_fit("three").random_effects(), table("slopes/effects"))
    )
    assert found.index.equals(expected.index)
    np.testing.assert_allclose(found["estimate"], expected["estimate"], atol=1e-3)
    np.testing.assert_allclose(found["std_error"], expected["std_error"], rtol=0.01)
