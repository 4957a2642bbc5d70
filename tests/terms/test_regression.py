"""Models without a field, REML, and the formula of the dispersion."""

import pickle

import numpy as np
import pandas as pd
import pytest
from grids import LOC

import pyfns
from pyfns import Model
from pyfns.errors import InputError

NO_FIELD = Model(field=False)
RNG = np.random.default_rng(0)
DATA = pd.DataFrame(RNG.uniform(0, 10, (200, 4)), columns=[*LOC, "a", "b"]).assign(g=list("pq") * 100)
DATA["z"] = np.sin(DATA["a"]) + RNG.normal(size=200) * np.where(DATA["g"] == "p", 0.2, 0.6)


def test_without_a_field_reml_is_least_squares():
    fit = pyfns.fit("z ~ a + b", DATA[["z", "a", "b"]], model=NO_FIELD, method="reml")
    X = np.column_stack([np.ones(200), DATA[["a", "b"]]])
    coef, (squares,) = np.linalg.lstsq(X, DATA["z"])[:2]
    np.testing.assert_allclose(fit.coef, coef)
    np.testing.assert_allclose(fit.vcov(), squares / 197 * np.linalg.inv(X.T @ X), rtol=1e-3)
    assert (fit.mesh, fit.params.nu, fit.params.range, fit.params.sigma) == (None,) * 4
    assert "REML: converged" in fit.summary()
    assert fit.check().ok
    for refused in (lambda: fit.evidence, fit.posterior):
        with pytest.raises(InputError, match="a REML fit has none"):
            refused()
    with pytest.raises(InputError, match="needs a spatial field"):
        fit.local()
    for folds in (pyfns.Blocks(), pyfns.Stations()):
        with pytest.raises(InputError, match="no locations"):
            pyfns.cross_validate(fit, folds=folds)


def test_a_fit_without_a_field_is_saved_pickled_and_sampled(tmp_path):
    fit = pyfns.fit("z ~ s(a) + (1 | g)", DATA, model=NO_FIELD, dispersion="~ g")
    fit.save(tmp_path / "fit")
    for opened in (pyfns.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        assert opened.summary() == fit.summary()
        pd.testing.assert_frame_equal(opened.predict(DATA), fit.predict())
    draws = fit.posterior(200, seed=0).draws
    assert draws["dispersion:g[q]"].mean() == pytest.approx(fit.params.dispersion["g[q]"], abs=0.04)


def test_the_check_says_when_the_field_adds_nothing():
    mesh = pyfns.make_mesh(DATA[list(LOC)], max_edge=(3, 6), extend=3)
    with pytest.warns(UserWarning, match="no clear spatial structure"):
        fit = pyfns.fit("z ~ s(a)", DATA, loc=LOC, mesh=mesh, model=Model(nu=1), dispersion="~ g")
    assert "`field=False`" in fit.check()["structure"].advice
    without = pyfns.fit("z ~ s(a)", DATA, loc=LOC, model=NO_FIELD, dispersion="~ g")
    table = pyfns.compare({"field": fit, "none": without}, folds=2, seed=0)
    assert "none" in str(table)


def test_slopes_are_shrunk_by_an_estimated_amount_and_may_be_held():
    data = DATA.assign(**{f"n{k}": np.random.default_rng(k).normal(size=200) for k in range(8)})

    def slopes(formula, **options):
        return pd.Series(
            pyfns.fit("z ~ s(a)", data, model=NO_FIELD, dispersion=formula, **options).params.dispersion
        )

    noise = "~ " + " + ".join(f"n{k}" for k in range(8))
    assert np.linalg.norm(slopes(noise)) < 0.8 * np.linalg.norm(slopes(noise, method="reml"))
    assert slopes("~ g")["g[q]"] == pytest.approx(np.log(3), abs=0.2)
    assert slopes("~ g + b", fixed={"dispersion:b": -0.01})["b"] == -0.01


def test_a_linear_term_beside_its_smooth_is_the_same_model():
    alone, both = (
        pyfns.fit(each, DATA, model=NO_FIELD, method="reml") for each in ("z ~ s(a)", "z ~ a + s(a)")
    )
    np.testing.assert_allclose(both.predict()["mean"], alone.predict()["mean"], atol=1e-6)
    assert list(both.coef.index) == ["Intercept", "a"]


def test_many_linear_terms_get_a_suggestion():
    data = DATA.assign(**{f"n{k}": np.random.default_rng(k).normal(size=200) for k in range(10)})
    few, many = (
        pyfns.fit("z ~ " + " + ".join(data.columns[-count:]), data, model=NO_FIELD) for count in (3, 10)
    )
    assert "gp(.)" in many.summary() and "gp(.)" not in few.summary()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dispersion": "g"}, "formula with no left side"),
        ({"dispersion": "~ s(a)"}, "only linear terms"),
        ({"dispersion": "~ gear"}, "In `dispersion`: The formula needs the column 'gear'"),
        ({"dispersion": "~ I(0 * a)"}, "which is constant"),
        ({"dispersion": "~ g", "family": "binomial"}, "'binomial' has no dispersion"),
        ({"dispersion": "~ g", "optimizer": "adam-lbfgs"}, "slopes of the dispersion"),
        ({"fixed": {"range": 3}}, "this model has no field"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(InputError, match=message):
        pyfns.fit("I(z > 0) ~ a", DATA, model=NO_FIELD, **options)


def test_a_posterior_needs_a_hyperparameter():
    with pytest.raises(InputError, match="none to sample"):
        pyfns.fit("I(z > 0) ~ a", DATA, model=NO_FIELD, family="binomial").posterior()


def test_a_model_without_a_field_refuses_what_describes_one():
    with pytest.raises(InputError, match="`nu` describes the field"):
        Model(field=False, nu=1)
