"""Profile intervals, against profiles found by a general optimiser."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import expit, logit
from scipy.stats import beta, norm

import pyfns
from pyfns import Model, Params, Priors
from pyfns.core import optimisers
from pyfns.core.densities import beta_shapes
from pyfns.errors import InputError, PyfnsWarning

TERMS = ["nu", "range", "sigma", "noise"]
LIMITS = ["conf_low", "conf_high"]
MESH = pyfns.make_mesh([[0, 0], [10, 0], [0, 10], [10, 10]], max_edge=(1, 4))


@pytest.fixture(scope="module")
def given(small_obs):
    return {"formula": "z ~ depth", "data": small_obs, "loc": ("x", "y"), "mesh": MESH}


@pytest.fixture(scope="module")
def fit(given):
    return pyfns.fit(**given, model=Model(anisotropic=False), priors=Priors(range=2, sigma=0.5, noise=0.1))


def test_at_each_limit_the_posterior_has_fallen_by_half_the_squared_deviate(fit, given):
    lik, shapes = pyfns.Likelihood(**given, model=fit.model), beta_shapes(0.5, 0.9)

    def posterior(u):
        p, scaled = expit(u[0]), np.exp((u[1:] - np.log([2, 0.5, 0.1])) * [-1, 1, 1])
        prior = beta.logpdf(p, *shapes) + np.log(p * (1 - p)) + np.sum(np.log(scaled) - np.log(2) * scaled)
        return lik(Params(2 * p, *np.exp(u[1:]))) + prior

    def unconstrained(values):
        return np.append(logit(values[0] / 2), np.log(values[1:]))

    def profile(i, value):
        rest = np.delete(mode, i)
        return -minimize(lambda x: -posterior(np.insert(x, i, value)), rest, method="SLSQP", tol=1e-4).fun

    table = fit.tidy(0.9, profile=True).set_index("term").loc[TERMS]
    mode = unconstrained(table["estimate"].to_numpy())
    for column, side in zip(LIMITS, (-1, 1), strict=True):
        for i, value in enumerate(unconstrained(table[column].to_numpy())):
            deviate = np.sign(value - mode[i]) * np.sqrt(2 * (posterior(mode) - profile(i, value)))
            assert deviate == pytest.approx(side * norm.ppf(0.95), abs=0.025)


def test_only_the_named_limits_change(fit):
    plain, named = fit.tidy(), fit.tidy(profile="range")
    assert named["term"][(plain != named).any(axis=1)].tolist() == ["range"]
    assert plain.columns[(plain != named).any()].tolist() == LIMITS
    pd.testing.assert_frame_equal(fit.tidy(profile=["range"]), named)


def test_maximum_likelihood_limits_are_those_of_the_likelihood_ratio_test(given):
    options = given | {"model": Model(nu=1), "method": "ml"}
    fit = pyfns.fit(**options)
    for limit in fit.tidy(profile="noise").set_index("term").loc["noise", LIMITS]:
        held = pyfns.fit(**options, fixed={"noise": limit})
        assert np.sqrt(2 * (fit.loglik - held.loglik)) == pytest.approx(1.96, abs=0.025)


def test_a_limit_that_the_data_do_not_set_is_the_bound(given):
    data = given["data"][:40].copy()
    data["z"] = pyfns.simulate(MESH, Params(1, 3, 1, 1), data[["x", "y"]], seed=1)[:, 0]
    options = given | {"data": data, "model": Model(nu=1, anisotropic=False), "method": "ml"}
    fit = pyfns.fit(**options)
    table = fit.tidy(profile=True).set_index("term")
    low, high = table.loc["noise", LIMITS]
    assert low == 0
    assert np.isfinite(table[LIMITS].to_numpy()).all()
    assert 2 * (fit.loglik - pyfns.fit(**options, fixed={"noise": high}).loglik) == pytest.approx(
        3.84, abs=0.1
    )


def test_a_limit_that_cannot_be_found_is_missing_with_a_warning(fit, given, monkeypatch):
    monkeypatch.setattr(optimisers, "MAX_EVALUATIONS", 1)
    with pytest.warns(PyfnsWarning, match="no (lower|upper) limit for 'range'.*did not converge"):
        assert fit.tidy(profile="range").set_index("term").loc["range", LIMITS].isna().any()
    with pytest.warns(PyfnsWarning, match="did not converge"):
        unfinished = pyfns.fit(**given, start={"range": 20, "noise": 1})
    monkeypatch.undo()
    with pytest.warns(PyfnsWarning, match="rose .* above that of the estimates"):
        assert unfinished.tidy(profile="range").set_index("term").loc["range", LIMITS].isna().all()


@pytest.mark.parametrize(
    ("profile", "message"),
    [("rnage", "Did you mean 'range'"), ("nu", "holds fixed"), (1, "True or False"), (["vx"], "cannot be")],
)
def test_bad_terms_are_refused(given, profile, message):
    with pytest.raises(InputError, match=message):
        pyfns.fit(**given, model=Model(nu=1)).tidy(profile=profile)
