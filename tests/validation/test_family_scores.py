"""Held-out scores outside the Gaussian family, against sums and integrals over the predictor done here."""

from functools import cache

import numpy as np
import pytest
from helpers import sdmtmb
from scipy import stats

import pyfns
from pyfns.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore::pyfns.errors.PyfnsWarning")
DATA = sdmtmb.table("data")[::2].reset_index(drop=True)
DATA = DATA.assign(side=-1 * (DATA["gaussian"] < 0.5), limited=DATA["gaussian"].clip(0.5))
HALVES = np.arange(len(DATA)) % 2


def fit_to(rows, formula, family="gaussian", **options):
    model = pyfns.Model(nu=1, anisotropic=False)
    return pyfns.fit(formula, rows, loc=("x", "y"), mesh=sdmtmb.mesh(), model=model, family=family, **options)


@cache
def fitted(formula, family="gaussian", **options):
    return fit_to(DATA, formula, family, **options)


def test_the_scores_of_counts_are_sums_over_the_predictive_chances():
    fit = fitted(formula := "poisson ~ depth + offset(log_effort) + (1 | group)", "poisson")
    result, held = pyfns.cross_validate(fit, folds=HALVES), [DATA[k == HALVES] for k in (0, 1)]
    counts, z = np.arange(300)[:, None], np.linspace(-5, 5, 81)
    chances = np.zeros((len(counts), len(DATA)))
    for test, train in (held, held[::-1]):
        link = fit_to(train, formula, "poisson", priors=fit.priors, start=fit.params).predict(test)
        for node, weight in zip(z, stats.norm.pdf(z) * (z[1] - z[0]), strict=True):
            chances[:, test.index] += weight * stats.poisson.pmf(
                counts, np.exp(link["mean"] + node * link["sd"])
            )
    y, below = DATA["poisson"].to_numpy(), chances.cumsum(axis=0)
    own, upto = (table[y, np.arange(len(y))] for table in (chances, below))
    expected = {
        "log_score": -np.log(own).mean(),
        "crps": np.sum((below - (counts >= y)) ** 2, axis=0).mean(),
        "rmse": np.sqrt(np.mean((y - np.sum(counts * chances, axis=0)) ** 2)),
        "mae": np.abs(y - (below < 0.5).sum(axis=0)).mean(),
        "coverage": np.mean([np.abs(upto - own * u - 0.5) <= 0.475 for u in np.linspace(0.001, 0.999, 500)]),
    }
    assert {name: result.scores[name] for name in expected} == pytest.approx(expected, rel=3e-3)
    np.testing.assert_array_equal(result.predictions["obs_high"], (below < 0.975).sum(axis=0))
    assert "group_sd:group" in result.folds and "noise" not in result.folds


@pytest.mark.parametrize(
    "family", ["binomial", "nbinom2", "gamma", "lognormal", "tweedie", "student", "beta"]
)
def test_leaving_one_out_in_closed_form_agrees_with_leaving_it_out(family):
    fit = fitted(f"{family} ~ depth", family, **({"trials": "trials"} if family == "binomial" else {}))
    quick = pyfns.cross_validate(fit, folds="loo")
    slow = pyfns.cross_validate(fit, folds=np.minimum(np.arange(len(DATA)), 4), refit=False)
    np.testing.assert_allclose(
        quick.predictions["log_score"][:4], slow.predictions["log_score"][:4], atol=0.05
    )
    assert 0.9 < quick.scores["coverage"] < 0.99


def test_the_family_that_made_the_data_wins():
    fits = {name: fitted("nbinom2 ~ 1", name) for name in ("poisson", "nbinom2")}
    result = pyfns.compare(fits, folds=pyfns.Blocks(3), seed=1, score="log_score")
    assert result.best == "nbinom2" and list(result["family"]) == list(fits)
    assert "The data need" not in result.verdict


def test_a_log_on_the_left_is_undone_to_compare_it_with_a_family():
    logged, own = fitted("log(lognormal) ~ depth"), fitted("lognormal ~ depth", "lognormal")
    result = pyfns.compare(logged=logged, own=own, folds="loo")
    on_logs = pyfns.cross_validate(logged, folds="loo").scores["log_score"]
    assert result.loc["logged", "log_score"] == pytest.approx(on_logs + np.log(DATA["lognormal"]).mean())
    assert result.loc["own", "crps"] == pytest.approx(result.loc["logged", "crps"], rel=0.01)
    assert "on the scale of lognormal" in result.description
    heavy = {"heavy": fitted("log(lognormal) ~ depth", "student"), "own": own}
    assert pyfns.compare(heavy, folds="loo").score == "log_score"
    with pytest.raises(InputError, match="CRPS of 'heavy' is infinite"):
        pyfns.compare(heavy, folds="loo", score="crps")


def test_a_censored_row_is_scored_by_the_chance_of_its_side():
    fit, flat = (fitted(f"limited ~ {right}", censored="side") for right in ("depth", "1"))
    result = pyfns.cross_validate(fit, folds=HALVES)
    link = fit_to(DATA[HALVES == 1], "limited ~ depth", censored="side", priors=fit.priors).predict(DATA[::2])
    normal = stats.norm(link["mean"], link["sd_obs"])
    expected = np.where(DATA["side"][::2], normal.logcdf(0.5), normal.logpdf(DATA["limited"][::2]))
    np.testing.assert_allclose(result.predictions["log_score"][::2], -expected, rtol=0.01, atol=0.01)
    assert list(result.scores) == ["log_score", "coverage"]
    both = pyfns.compare(depth=fit, flat=flat, folds="loo")
    assert (both.best, both.score) == ("depth", "log_score") and "log score" in repr(both)
    with pytest.raises(InputError, match="some are censored"):
        pyfns.compare(depth=fit, flat=flat, score="rmse")
    with pytest.raises(InputError, match="censor different rows"):
        pyfns.compare(depth=fit, ignored=fitted("limited ~ depth"))


@pytest.mark.parametrize(
    ("response", "mass", "density"), [("nbinom2", "nbinom2", "tweedie"), ("tweedie", "tweedie", "gaussian")]
)
def test_a_probability_is_not_set_against_a_density(response, mass, density):
    with pytest.raises(
        InputError, match=rf"'b' \({mass}\) gives the response a probability and 'a' \({density}\) a"
    ):
        pyfns.compare(a=fitted(f"{response} ~ 1", density), b=fitted(f"{response} ~ 1", mass))
