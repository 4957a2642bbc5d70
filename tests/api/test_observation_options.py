"""`weights`, `link`, `zero_inflation` and the families of two parts: what they mean, and what they refuse."""

import numpy as np
import pandas as pd
import pytest
import sdmtmb
from grids import LOC, tiny_mesh
from scipy import special, stats

import pyfns
from pyfns import Likelihood, Model, Params

MESH, DATA = tiny_mesh(8), sdmtmb.table("data")[::2]
PLAIN, NO_FIELD = Model(nu=1, anisotropic=False), Model(field=False)
pytestmark = pytest.mark.filterwarnings("ignore::pyfns.errors.PyfnsWarning")


def fit(formula, data=DATA, model=PLAIN, **options):
    return pyfns.fit(formula, data, loc=LOC, mesh=MESH if model.field else None, model=model, **options)


@pytest.mark.parametrize(
    ("family", "own"),
    [("gaussian", {"noise": 0.5}), ("poisson", {}), ("tweedie", {"phi": 2.0, "power": 1.4})],
)
def test_weights_of_two_are_rows_given_twice(family, own):
    twice, held = DATA.index % 3 == 0, {"nu": 0.7, "range": 4.0, "sigma": 0.8, **own}
    options = {"family": family, "method": "ml", "fixed": held, "model": Model(anisotropic=False)}
    weighted = fit(f"{family} ~ 0", weights=1 + twice, **options)
    repeated = fit(f"{family} ~ 0", pd.concat([DATA, DATA[twice]]), **options)
    assert weighted.loglik == pytest.approx(repeated.loglik, abs=1e-8)
    np.testing.assert_allclose(
        *(each.predict(DATA[:5])[["mean", "sd"]] for each in (weighted, repeated)), atol=1e-8
    )


def test_a_weight_of_zero_leaves_its_row_out():
    found = fit("gaussian ~ depth", weights=1.0 * (DATA.time > 1))
    assert found.loglik == pytest.approx(fit("gaussian ~ depth", DATA[DATA.time > 1]).loglik)
    assert "or a weight of 0" in found.summary()


def test_proportions_with_weights_are_counts_that_are_predicted_as_proportions(tmp_path):
    data = DATA.assign(share=(DATA.binomial / DATA.trials).round(3))
    counts, shares = (
        fit(f"{name} ~ depth", data, family="binomial", **{argument: "trials"})
        for name, argument in (("binomial", "trials"), ("share", "weights"))
    )
    shares.save(tmp_path / "fit.pyfns")
    assert shares.loglik == pytest.approx(counts.loglik)
    expected = counts.predict(scale="response").div(data.trials, axis=0)
    for each, new in ((shares, None), (pyfns.load(tmp_path / "fit.pyfns"), data)):
        pd.testing.assert_frame_equal(each.predict(new, scale="response"), expected, rtol=1e-6)
    np.testing.assert_allclose(
        shares.predict(data.drop(columns="trials"), scale="response")["mean"], expected["mean"]
    )
    assert shares.total(data)["estimate"].item() == pytest.approx(expected["mean"].sum())
    assert shares.sample(n=3, seed=0, noise=True).max() <= 1
    assert abs(shares.residuals("response")).max() < 1


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("gaussian", {"weights": np.r_[-1, np.ones(199)]}, "`weights` is negative in row 0"),
        ("gaussian", {"weights": np.r_[1, np.nan, np.ones(198)]}, "`weights` is missing in row 2"),
        ("gaussian", {"weights": np.zeros(200)}, "0 in every row"),
        (
            "beta",
            {"family": "binomial", "weights": np.full(200, 3)},
            "`weights` are the trials.*family='beta'",
        ),
        (
            "poisson",
            {"family": "poisson", "link": "probit"},
            "cannot have the link 'probit'.*'log'.*'binomial'",
        ),
        ("poisson", {"family": "hurdle_poisson", "link": "poisson"}, "cannot have the link.*'delta_gamma'"),
        ("I(-gamma)", {"link": "log"}, "needs a positive mean"),
        ("gamma", {"link": "log", "censored": np.zeros(200)}, "with the log link has no use"),
        ("gamma", {"family": "gamma", "zero_inflation": "~ 1"}, "is for counts.*'nbinom2'"),
        ("poisson", {"family": "hurdle_poisson", "zero_inflation": "~ 1"}, "counts with one predictor"),
        ("I(poisson + 1)", {"family": "poisson", "zero_inflation": "~ 1"}, "never 0"),
        ("bernoulli", {"family": "binomial", "zero_inflation": "~ 1"}, "single trial"),
        ("poisson", {"family": "poisson", "zero_inflation": "~ s(depth)"}, "only linear terms"),
        ("bernoulli", {"family": "betabinomial"}, "cannot show overdispersion"),
        ("tweedie", {"family": "hurdle_nbinom2"}, "not a whole number"),
        ("I(poisson + 1)", {"family": "hurdle_poisson"}, "never 0.*family='poisson'"),
        ("bernoulli", {"family": "hurdle_poisson"}, "is 1 in every row"),
        ("poisson", {"family": "hurdle_poisson", "dispersion": "~ depth"}, "has no dispersion"),
    ],
)
def test_bad_input_is_refused_with_its_remedy(formula, options, message):
    with pytest.raises(ValueError, match=message):
        fit(f"{formula} ~ depth", **options)


def test_fits_with_different_weights_are_not_compared():
    fits = {"plain": fit("gaussian ~ 1"), "weighted": fit("gaussian ~ 1", weights="trials")}
    with pytest.raises(ValueError, match="different weights"):
        pyfns.compare(fits)


@pytest.mark.parametrize("method", ["map", "ml"])
@pytest.mark.parametrize(
    ("options", "remedy"),
    [
        ({"family": "poisson", "zero_inflation": "~ 1"}, "Leave out `zero_inflation`"),
        ({"family": "nbinom1"}, "family='poisson'"),
        ({"family": "betabinomial", "trials": "tries"}, "family='binomial'"),
        ({"family": "hurdle_nbinom2"}, "family='hurdle_poisson'"),
    ],
)
def test_a_parameter_that_runs_to_its_limit_gives_a_finite_fit_and_a_finding(options, remedy, method):
    """The counts are less scattered than any of these families allows."""
    data = pd.DataFrame({"z": np.repeat(np.arange(6), [2, 30, 60, 60, 30, 10]), "tries": 8})
    with pytest.warns(UserWarning, match="runs to its limit"):
        found = pyfns.fit("z ~ 1", data, model=NO_FIELD, method=method, **options)
    assert found.converged
    assert found.predict(data[:1], scale="response")["mean"].item() == pytest.approx(data.z.mean(), rel=0.03)
    assert remedy in "".join(
        finding.advice for name, finding in found.check().items() if name.endswith("bounds")
    )


def test_a_total_allows_for_the_uncertain_zero_inflation():
    """With no covariates the estimate is the data's mean, whose standard error is known."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"z": rng.poisson(20, 400) * (rng.random(400) < 0.6)})
    found = pyfns.fit("z ~ 1", data, model=NO_FIELD, family="poisson", zero_inflation="~ 1", method="ml")
    total = found.total(data[:1]).iloc[0]
    assert total.plug_in == pytest.approx(data.z.mean(), rel=1e-3)
    assert total.std_error == pytest.approx(stats.sem(data.z), rel=0.03)


def test_the_likelihood_of_two_parts_is_the_sum_of_theirs():
    pair, common = (Params(0.7, 4.0, 0.9), Params(1.2, 3.0, 0.5, noise=0.6)), {"loc": LOC, "mesh": MESH}
    both = Likelihood("tweedie ~ depth + offset(log_effort)", DATA, family="delta_lognormal", **common)
    presence = Likelihood("I(tweedie > 0) ~ depth", DATA, family="binomial", **common)
    positive = DATA[DATA.tweedie > 0]
    amount = Likelihood("tweedie ~ depth + offset(log_effort)", positive, family="lognormal", **common)
    assert both(pair) == pytest.approx(presence(pair[0]) + amount(pair[1]), abs=1e-8)
    means = [
        each.predict(own, DATA[:4], scale="response")["mean"]
        for each, own in zip((presence, amount), pair, strict=True)
    ]
    np.testing.assert_allclose(both.predict(pair, DATA[:4])["mean"], means[0] * means[1])


FLAT = {"nu": 1, "range": 4.0, "sigma": 1e-6}


@pytest.mark.parametrize(
    ("options", "own", "zero", "mean"),
    [
        ({"family": "binomial", "link": "probit", "fixed": 0.5}, {}, special.ndtr(-0.5), special.ndtr(0.5)),
        ({"family": "gaussian", "link": "log", "fixed": 1.0}, {"noise": 0.3}, 0, np.e),
        ({"family": "poisson", "zero_inflation": "~ 1"}, {"zero_logit": 0.0}, 0.5 + 0.5 / np.e, 0.5),
        ({"family": "hurdle_poisson", "fixed": (0.0, 0.0)}, {}, 0.5, 0.5 / (1 - 1 / np.e)),
        ({"family": "delta_lognormal", "fixed": (0.0, 1.0)}, {"noise": 0.5}, 0.5, np.e / 2),
        (
            {"family": "delta_gamma", "link": "poisson", "fixed": (-0.5, 1.0)},
            {"phi": 4},
            np.exp(-np.exp(-0.5)),
            np.exp(0.5),
        ),
    ],
)
def test_simulated_observations_have_their_mean_and_their_zeros(options, own, zero, mean):
    draws = pyfns.simulate(MESH, Params(**FLAT, **own), n=400, seed=0, **options)
    assert np.mean(draws == 0) == pytest.approx(zero, abs=0.01)
    assert draws.mean() == pytest.approx(mean, rel=0.025)


def test_simulated_zero_inflation_follows_its_covariate():
    params, points = Params(**FLAT, zero_logit=-0.5, zero_inflation={"depth": 1.0}), DATA[[*LOC, "depth"]]
    draws = pyfns.simulate(
        MESH, params, points, n=2000, seed=0, family="poisson", fixed=4.0, zero_inflation="~ depth"
    )
    expected = special.expit(-0.5 + DATA.depth - DATA.depth.mean())
    np.testing.assert_allclose(np.mean(draws == 0, axis=1), expected, atol=0.045)
    with pytest.raises(ValueError, match="`fixed` must be a pair"):
        pyfns.simulate(MESH, Params(**FLAT), family="hurdle_poisson", fixed=1.0)
