"""The delta-gamma family."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import sdmtmb
from scipy import stats

import pyfns
from pyfns.inputs.delta import presence_formula

SIMPLE = pyfns.Model(nu=1, anisotropic=False)
HELD = {"range": 5.0, "sigma": 0.8, "phi": 1.1}
DATA = sdmtmb.table("data")
CELLS = sdmtmb.table("index_grid").query("time == 1").assign(log_effort=0.0)


def fitted(formula, data=DATA, **options):
    options = {"model": SIMPLE, "fixed": HELD, "mesh": sdmtmb.mesh()} | options
    return pyfns.fit(formula, data, loc=("x", "y"), family="delta_gamma", **options)


@pytest.fixture(scope="module")
def fit():
    return fitted("tweedie ~ bs(depth, df=3, extrapolation='clip') + offset(log_effort)")


def test_maximum_likelihood_is_sdmtmbs():
    fit = sdmtmb.refit("delta_gamma")
    case, table = sdmtmb.recorded("fits", "delta_gamma").iloc[0], fit.tidy().set_index(["part", "term"])
    assert fit.converged and fit.df == case.df and fit.loglik == pytest.approx(case.loglik, abs=1e-3)
    for number, name in enumerate(["presence", "amount"], 1):
        theirs = sdmtmb.estimates("delta_gamma").query(f"part == {number}")
        np.testing.assert_allclose(table.loc[name].loc[theirs.index, "estimate"], theirs["estimate"], 0.01)
        np.testing.assert_allclose(table.loc[name].loc[theirs.index, "std_error"], theirs["std_error"], 0.05)
        eta = sdmtmb.recorded("predictions", "delta_gamma").query(f"part == {number}")["eta"]
        np.testing.assert_allclose(
            getattr(fit, name).predict(sdmtmb.table("newdata"))["mode"], eta, atol=1e-3
        )
    assert stats.kstest(fit.residuals(seed=0), "norm").pvalue > 0.01
    assert "Presence" in fit.summary() and "I(tweedie > 0) ~ depth" in fit.summary()


def test_predictions_and_totals_match_draws(fit):
    table, total = fit.predict(CELLS, exceed=3), fit.total(CELLS, 4).iloc[0]
    means, catches = (fit.sample(CELLS, 3000, 0, noise) for noise in (False, True))
    np.testing.assert_allclose(table["mean"], means.mean(axis=1), 0.04)
    np.testing.assert_allclose(table[["low", "high"]].T, np.quantile(means, [0.025, 0.975], axis=1), 0.12)
    np.testing.assert_allclose(table["p_exceed"], np.mean(catches > 3, axis=1), atol=0.03)
    assert total["estimate"] == pytest.approx(4 * table["mean"].sum())
    assert total["std_error"] == pytest.approx(4 * means.sum(axis=0).std(), rel=0.12)


def test_an_offset_scales_the_amount_alone(fit):
    doubled = fit.predict(CELLS.assign(log_effort=np.log(2)))
    np.testing.assert_allclose(doubled, 2 * fit.predict(CELLS), 1e-5)
    chance = fit.presence.predict(CELLS.drop(columns="log_effort"), scale="response")["mean"]
    np.testing.assert_allclose(fit.predict(CELLS, exceed=0)["p_exceed"], chance)


@pytest.mark.parametrize(
    ("whole", "presence"),
    [
        ("z ~ offset(log(a + b)) - 1 + x", "I(z > 0) ~ 1 - 1 + x"),
        ("`a~b` ~ 0 + `offset(q)` + offset(e) + (1 | g)", "I(`a~b` > 0) ~ 0 + `offset(q)` + (1 | g)"),
    ],
)
def test_the_presence_has_a_formula_of_its_own(whole, presence):
    assert presence_formula(whole) == presence


def test_it_is_saved_and_pickled_whole(fit, tmp_path):
    fit.save(tmp_path / "fit.pyfns")
    for again in (pyfns.load(tmp_path / "fit.pyfns"), pickle.loads(pickle.dumps(fit))):
        assert again.summary() == fit.summary() and repr(again) == repr(fit)
        pd.testing.assert_frame_equal(again.predict().iloc[:, :2], fit.predict(DATA).iloc[:, :2])


def test_arguments_may_be_pairs_and_both_parts_share_a_mesh():
    models, fixed = (SIMPLE, pyfns.Model(nu=1)), [{"range": 3.0, "sigma": 1.0}, HELD | {"v": (0.1, 0)}]
    fit = fitted("tweedie ~ 1", DATA[:80], model=models, fixed=fixed, priors=(pyfns.Priors(),) * 2, mesh=None)
    assert (fit.presence.params.range, fit.amount.params.range) == pytest.approx((3, 5))
    assert fit.amount.model.anisotropic and fit.amount.nobs == (DATA["tweedie"][:80] > 0).sum()
    np.testing.assert_array_equal(fit.presence.mesh.vertices, fit.amount.mesh.vertices)
    assert {"presence:edges", "amount:calibration"} <= set(fit.check())


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda fit: fit.predict(scale="link"), "fit.presence"),
        (lambda fit: fit.params, "fit.presence"),
        (lambda fit: fit.plot("range"), "'range' belongs to one part"),
        (lambda _: fitted("gamma ~ 1"), "never 0"),
        (lambda _: fitted("gaussian ~ 1"), "negative in .* 'delta_gamma'"),
        (lambda _: fitted("tweedie ~ 1", trials="trials"), "no use for it"),
        (lambda _: fitted("tweedie ~ 1", model=[SIMPLE] * 3), "3 entries"),
        (
            lambda _: fitted("z ~ C(time)", DATA.assign(z=DATA.tweedie * (DATA.index < 6))),
            "positive rows alone",
        ),
    ],
)
def test_what_it_cannot_do_is_refused_by_name(fit, call, words):
    with pytest.raises(ValueError, match=words):
        call(fit)


def test_a_fold_is_scored_as_a_fit_without_it_predicts():
    data, formula = DATA[:120], "tweedie ~ depth + offset(log_effort)"
    fit, held = fitted(formula, data), data.index % 2 == 0
    found = pyfns.cross_validate(fit, folds=held).predictions[held]
    table = fitted(formula, data[~held]).predict(data[held], exceed=0)
    np.testing.assert_allclose(found[["mean", "obs_high"]], table[["mean", "obs_high"]], 1e-4)
    zero = found["observed"] == 0
    np.testing.assert_allclose(found["log_score"][zero], -np.log1p(-table["p_exceed"][zero]), 1e-4)


def test_it_is_compared_with_tweedie_one_row_at_a_time():
    result = pyfns.compare(delta=sdmtmb.refit("delta_gamma"), tweedie=sdmtmb.refit("tweedie"), folds="loo")
    assert result["family"].tolist() == ["delta_gamma", "tweedie"]
    np.testing.assert_allclose(*result[["crps", "log_score", "coverage"]].to_numpy(), 0.03)
