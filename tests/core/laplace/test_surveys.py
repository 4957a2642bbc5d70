"""Links, weights, zeros and two predictors, against what sdmTMB and glmmTMB gave for the same data and mesh."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import sdmtmb

import pyfns

OFFSET, GROUP = " + offset(log_effort)", " + (1 | group)"
IN_TIME = {"time": "time"}
# The response, what the formula adds to depth, and the arguments of `fit`.
MODELS = {
    "binomial_cloglog": ("cloglog", "", {"family": "binomial", "link": "cloglog", "trials": "trials"}),
    "gaussian_log": ("gaussian_log", "", {"link": "log"}),
    "nbinom1": ("nbinom1", OFFSET, {"family": "nbinom1"}),
    "betabinomial": ("betabinomial", "", {"family": "betabinomial", "trials": "trials"}),
    "weights_gaussian": ("gaussian", "", {"weights": "weight"}),
    "weights_poisson": ("poisson", OFFSET, {"family": "poisson", "weights": "weight"}),
    "weights_tweedie": ("tweedie", OFFSET, {"family": "tweedie", "weights": "weight"}),
    "weights_delta_gamma": ("delta_gamma", OFFSET, {"family": "delta_gamma", "weights": "weight"}),
    "delta_lognormal": ("delta_lognormal", OFFSET, {"family": "delta_lognormal"}),
    "delta_nbinom2": ("delta_nbinom2", OFFSET, {"family": "hurdle_nbinom2"}),
    "link_gamma": ("link_gamma", OFFSET, {"family": "delta_gamma", "link": "poisson"}),
    "link_lognormal": ("link_lognormal", OFFSET, {"family": "delta_lognormal", "link": "poisson"}),
    "binomial_probit": (
        "I(probit / trials)",
        GROUP,
        {"family": "binomial", "link": "probit", "weights": "trials"},
    ),
    "beta_probit": ("beta_probit", GROUP, {"family": "beta", "link": "probit"}),
    "beta_cloglog": ("beta_cloglog", GROUP, {"family": "beta", "link": "cloglog"}),
    "hurdle_poisson": ("hurdle_poisson", OFFSET, {"family": "hurdle_poisson"}),
    "hurdle_nbinom2": ("hurdle_nbinom2", OFFSET, {"family": "hurdle_nbinom2"}),
    "zi_poisson": ("zi_poisson", OFFSET, {"family": "poisson", "zero_inflation": "~ depth"}),
    "zi_nbinom2": ("zi_nbinom2", OFFSET, {"family": "nbinom2", "zero_inflation": "~ depth"}),
    "zi_poisson_group": (
        "zi_poisson_group",
        OFFSET + GROUP,
        {"family": "poisson", "zero_inflation": "~ depth"},
    ),
    "poisson_time": ("poisson_time", OFFSET, {"family": "poisson", **IN_TIME}),
    "link_gamma_time": ("link_gamma_time", OFFSET, {"family": "delta_gamma", "link": "poisson", **IN_TIME}),
}
SLOW = {"link_gamma_time", "poisson_time", "link_lognormal", "weights_delta_gamma", "delta_nbinom2"}
pytestmark = pytest.mark.filterwarnings("ignore::pyfns.errors.PyfnsWarning")


def each(names):
    slow = [pytest.mark.large, pytest.mark.xdist_group("surveys")]
    return pytest.mark.parametrize(
        "name", [pytest.param(name, marks=slow * (name in SLOW)) for name in names]
    )


@cache
def table(name):
    return pd.read_csv(sdmtmb.FOLDER / "sdmtmb_surveys" / f"{name}.csv")


def recorded(name, model):
    return table(name).query("model == @model")


@cache
def refit(name):
    response, more, options = MODELS[name]
    in_time = {"temporal": "iid", "share_range": True} if "time" in options else {}
    model = pyfns.Model(nu=1, anisotropic=False, **in_time)
    spatial = {"loc": ("x", "y"), "mesh": sdmtmb.mesh(), "model": model}
    if recorded("fits", name).package.item() == "glmmTMB":
        spatial = {"model": pyfns.Model(field=False)}
    return pyfns.fit(f"{response} ~ depth{more}", table("data"), method="ml", **spatial, **options)


def under_our_names(name, part, fit):
    rows = recorded("estimates", name).query("part == @part")
    names = {"intercept": "Intercept", "sigma_group": "group_sd:group", "zi_depth": "zero_inflation:depth"}
    names |= {"phi": "noise"} if fit.params.noise else {}
    names |= {"sigma": "persistent_sigma", "sigma_st": "sigma"} if "sigma_st" in set(rows.term) else {}
    return rows.assign(term=rows.term.map(lambda term: names.get(term, term))).set_index("term")


@each(MODELS)
def test_maximum_likelihood_is_the_peers(name):
    whole, case = refit(name), recorded("fits", name).iloc[0]
    assert whole.converged
    assert whole.df == case.df
    assert whole.loglik == pytest.approx(case.loglik, abs=1e-3)
    for part, fit in enumerate([whole.presence, whole.amount] if hasattr(whole, "amount") else [whole], 1):
        theirs, ours = under_our_names(name, part, fit), fit.tidy().set_index("term")
        if "zi_intercept" in theirs.index:  # ours is at the mean depth
            at_zero = fit.params.zero_logit - fit.params.zero_inflation["depth"] * table("data").depth.mean()
            assert at_zero == pytest.approx(theirs.estimate["zi_intercept"], rel=0.01)
            theirs = theirs.drop("zi_intercept")
        np.testing.assert_allclose(ours.estimate[theirs.index], theirs.estimate, rtol=0.01)
        np.testing.assert_allclose(ours.std_error[theirs.index], theirs.std_error, rtol=0.05)


@each(["link_gamma", "link_lognormal"])
def test_both_predictors_and_their_sum_are_sdmtmbs(name):
    whole, new = refit(name), table("newdata").assign(log_effort=0.0)
    theirs = recorded("predictions", name).astype({"part": str})
    for part, fit in {"1": whole.presence, "2": whole.amount, "sum": whole}.items():
        ours, own = fit.predict(new, scale="link"), theirs[theirs.part == part]
        np.testing.assert_allclose(ours["mode" if "mode" in ours else "mean"], own.eta, atol=1e-3, rtol=0)
        np.testing.assert_allclose(
            ours["sd"], own.se, rtol=0.1
        )  # theirs has the hyperparameters' uncertainty


@each(["poisson_time", "link_gamma_time"])
def test_the_index_and_the_centre_of_gravity_are_sdmtmbs(name):
    fit, cells = refit(name), table("index_grid").assign(log_effort=0.0)
    index, centre = fit.total(cells, "area", "time"), fit.total(cells, "area", "time", mean_of=["x", "y"])
    for corrected, column in ((False, "plug_in"), (True, "estimate")):
        theirs = recorded("index", name).query(f"bias_correct == {corrected}")
        np.testing.assert_allclose(index[column], theirs.est, rtol=0.01)
        theirs = recorded("cog", name).query(f"bias_correct == {corrected}").sort_values(["time", "variable"])
        assert list(centre.variable) == list(theirs.variable)
        np.testing.assert_allclose(centre[column], theirs.est, rtol=0.01)
    np.testing.assert_allclose(index.std_error / index.estimate, recorded("index", name).se[:5], rtol=0.05)
    np.testing.assert_allclose(centre.std_error, theirs.se, rtol=0.05)
