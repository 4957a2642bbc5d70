"""gp(): what it takes, what it learns, and what validation lets it see."""

import numpy as np
import pandas as pd
import pytest
from grids import LOC

import pyfns
from pyfns import Model
from pyfns.errors import InputError

NO_FIELD = Model(field=False)


def simulated(n, seed, noise_columns=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.uniform(-1, 1, (n, 3)), columns=["a", "b", "c"]).assign(
        g=rng.choice(list("pqr"), n)
    )
    truth = np.sin(3 * data["a"]) + 2 * data["b"] * data["c"] + (data["g"] == "p")
    data["z"] = truth + rng.normal(0, 0.5, n)
    return data.join(pd.DataFrame(rng.normal(size=(noise_columns, n)).T).add_prefix("noise")), truth


DATA, (NEW, TRUTH) = simulated(300, 0)[0], simulated(2000, 1, 10)


def fitted(data, formula="z ~ gp(.)", **options):
    return pyfns.fit(formula, data, model=NO_FIELD, **options)


def scores(fit, new=NEW):
    return pyfns.scores(new["z"], *fit.predict(new)[["mean", "sd_obs"]].to_numpy().T)


@pytest.fixture(scope="module")
def fit():
    return fitted(DATA)


def test_it_learns_curves_factors_and_a_pure_interaction(fit):
    """The interaction alone has an SD of 0.67."""
    found = fit.predict(NEW)
    assert np.std(found["mean"] - TRUTH) < 0.25
    assert np.mean(np.abs(found["mean"] - TRUTH) < 1.96 * found["sd"]) > 0.9
    assert 0.93 < scores(fit)["coverage"] < 0.97


def test_ten_columns_of_noise_cost_little(fit):
    assert scores(fitted(simulated(300, 0, 10)[0]))["crps"] == pytest.approx(scores(fit)["crps"], rel=0.02)


def test_units_names_and_orders_change_nothing(fit):
    def changed(data):
        data = data.assign(a=1e6 * data["a"] + 3e7, b=-data["b"] / 1e4).rename(columns={"a": "zz", "c": "C"})
        return data[data.columns[::-1]]

    again = fitted(changed(DATA).sample(frac=1, random_state=0))
    pd.testing.assert_frame_equal(again.predict(changed(NEW)), fit.predict(NEW), atol=1e-6)


def test_it_stays_bounded_beyond_the_fitted_range(fit):
    at_edge, far = (fit.predict(NEW[:5].assign(a=value)) for value in (DATA["a"].max(), 7.3))
    pd.testing.assert_frame_equal(far, at_edge)


def test_a_missing_value_or_a_new_level_widens_the_interval(fit):
    known = fit.predict(NEW)
    for changed in (NEW.assign(a=np.nan), NEW.assign(g="new"), NEW.assign(g=None)):
        found = fit.predict(changed)
        assert found["sd"].mean() > 1.5 * known["sd"].mean()
        assert scores(fit, changed)["coverage"] > 0.93


def test_rows_with_gaps_are_fitted_saved_and_validated(tmp_path):
    data = DATA[:100].assign(empty=np.nan, same=1.0, copy=DATA["b"], flag=(DATA["c"] > 0).astype(object))
    data.loc[:19, "a"], data.loc[10:29, "g"], data.loc[5:9, "flag"] = np.nan, None, None
    fit = fitted(data)
    assert fit.nobs == 100
    fit.save(tmp_path / "fit")
    opened = pyfns.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(opened.predict(data), fit.predict())
    assert pyfns.cross_validate(opened, folds=2, seed=0).scores["rmse"] < data["z"].std()


def test_more_columns_than_rows_beat_a_constant_and_cover():
    (data, _), (new, _) = simulated(80, 2, 100), simulated(500, 3, 100)
    found = scores(fitted(data), new)
    assert found["rmse"] < 0.95 * new["z"].std()
    assert found["coverage"] > 0.92


def test_each_fold_learns_from_its_training_rows_alone():
    data, folds = DATA[:120], np.arange(120) % 2
    formula = "z ~ gp(.) + s(a)"
    found = pyfns.cross_validate(fitted(data, formula, method="reml"), folds=folds).predictions
    by_hand = fitted(data[folds == 1], formula, method="reml").predict(data[folds == 0])
    np.testing.assert_allclose(found[["mean", "sd_obs"]][folds == 0], by_hand[["mean", "sd_obs"]], atol=2e-3)


def test_leave_one_out_says_that_it_is_optimistic(fit):
    assert "optimistic, since gp" in pyfns.cross_validate(fit, folds="loo").description


def test_the_dot_is_what_the_call_does_not_use(small_mesh, small_obs):
    data = small_obs[:40].assign(
        **{name: np.arange(40) % 7 + 1.0 for name in ["a b", "e", "g", "k", "se", "w"]}, r=0
    )
    formula = "z ~ gp(. - `a b`) + offset(log(e)) + (1 | g)"
    lik = pyfns.Likelihood(formula, data, loc=LOC, mesh=small_mesh, repl="r", noise_sd="se", dispersion="~ w")
    assert lik._spec.observations.roles.terms[0].spec.inputs == ("depth", "k")


def test_the_automatic_model_finds_a_noise_that_follows_a_covariate(small_obs):
    rng = np.random.default_rng(0)
    data = DATA[:200].assign(**small_obs[list(LOC)])
    data["z"] = data["a"] + np.sin(data["x"] / 2) + rng.normal(size=200) * np.exp(data["b"]) / 3
    mesh = pyfns.make_mesh(data[list(LOC)], max_edge=(2, 5), extend=3)
    fit = pyfns.fit("z ~ gp(a, b)", data, loc=LOC, mesh=mesh, model="auto")
    found = fit.predict(data)
    assert "The dispersion follows the covariates" in fit.summary()
    assert (
        np.std(np.log(found["sd_obs"] ** 2 - found["sd"] ** 2) / 2 - (data["b"] - np.log(3)))
        < data["b"].std() / 2
    )


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (np.exp(DATA["z"]), "gives the response away"),
        (np.arange(300), "looks like an identifier"),
        ([f"plot {k}" for k in range(300)], "looks like an identifier"),
    ],
)
def test_a_leak_or_an_identifier_is_warned_of(column, message):
    with pytest.warns(UserWarning, match=rf"extra {message}.*gp\(\. - extra\)"):
        pyfns.Likelihood("z ~ gp(.)", DATA.assign(extra=column)[:50], model=NO_FIELD)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("z ~ a + b + c + g + gp(. - day - one)", "gp has no covariates"),
        ("z ~ gp(one)", "Every covariate of the term gp is constant"),
        ("z ~ gp(. - aa)", "takes 'aa' out of the '.'"),
        ("z ~ gp(.)", r"'day', which holds dates.*gp\(\. - day\)"),
        ("z ~ gp(2 * .)", "stands alone"),
        ("z ~ gp(a) + gp(b)", "gp twice"),
        ("z ~ gp(a, k=3)", "no option 'k'"),
        ("z ~ s(a, k=400)", r"s\(a\) has k=400, and only 300 distinct values. Lower k to 300"),
        ("z ~ s(g)", r"s\(g\) is a smooth of g, which is a factor"),
        ("z ~ s(one)", r"s\(one\) is a smooth of one, which is constant"),
        ("z ~ s(a, k=2.5)", "whole number from 3"),
        ("z ~ s(a, bs='ps')", "Give 'tp'"),
        ("z ~ s(a, b, bs='cr')", "takes one"),
        ("z ~ s(a, b, c)", "has 3 covariates"),
        ("z ~ s(a, 2 * a)", "linear function of the other"),
        ("z ~ s(a, knots=(0, 1))", "two ends of a cycle"),
        ("z ~ s(a, bs='cc', knots=(0, 1))", "lie beyond that"),
        ("z ~ s(a):b", "as a term of its own"),
    ],
)
def test_bad_terms_are_named(formula, message):
    with pytest.raises(InputError, match=message):
        fitted(DATA.assign(one=1.0, day=pd.Timestamp("2020-01-01")), formula)
