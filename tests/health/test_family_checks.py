"""What `fit` refuses, warns of and checks outside the plain Gaussian model."""

import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import sdmtmb
from scipy import optimize, special, stats

import pyfns
from pyfns.api.result import unwrap
from pyfns.errors import InputError
from pyfns.health import no_field
from pyfns.inputs.preparing import prepare
from pyfns.inputs.separation import separation

DATA = sdmtmb.table("data")
N = len(DATA)


def fit(formula, family="gaussian", data=DATA, **options):
    """The fit, and the text of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = pyfns.Model(nu=1, anisotropic=False)
        found = pyfns.fit(
            formula, data, loc=("x", "y"), mesh=sdmtmb.mesh(), model=model, family=family, **options
        )
    return found, " ".join(str(w.message) for w in caught)


def changed(column, value, rows=3):
    data = DATA.astype({column: float})
    data.loc[rows, column] = value
    return data


@pytest.fixture(scope="module")
def field():
    return pyfns.simulate(sdmtmb.mesh(), pyfns.Params(1, 4, 0.7, 1), DATA[["x", "y"]], seed=1)[:, 0]


@pytest.mark.parametrize(
    ("family", "value", "words"),
    [
        *(
            (name, -1, "negative")
            for name in ("binomial", "poisson", "nbinom2", "gamma", "lognormal", "tweedie", "beta")
        ),
        *((name, 0.5, "not a whole number") for name in ("binomial", "poisson", "nbinom2")),
        *((name, 0, "0") for name in ("gamma", "lognormal")),
        *(("beta", value, "exactly 0 or 1") for value in (0, 1)),
        ("beta", 35, "above 1"),
        ("binomial", 99, "above its number of trials"),
        ("poisson", 1e19, "above 1,000,000,000"),
    ],
)
def test_a_value_that_the_family_cannot_give_is_refused_with_its_row(family, value, words):
    with pytest.raises(InputError, match=f"{family} is {words} in row 3 .*'{family}'") as caught:
        fit(
            f"{family} ~ 1", family, changed(family, value), trials="trials" if family == "binomial" else None
        )
    assert caught.value.remedy


@pytest.mark.parametrize(
    ("formula", "family", "options", "words"),
    [
        ("binomial ~ 1", "binomial", {}, "above 1 in rows.*`trials`"),
        ("binomial ~ 1", "binomial", {"trials": DATA["trials"] * 1e19}, "`trials` is above"),
        ("binomial ~ 1", "binomial", {"trials": DATA["trials"] + 0.5}, "not a positive whole number"),
        ("poisson ~ 1", "poisson", {"trials": "trials"}, "`trials` is given.*'binomial'"),
        ("gamma ~ 1", "gamma", {"censored": np.zeros(N)}, "`censored` is given.*'gaussian' or 'lognormal'"),
        ("beta ~ 1", "beta", {"noise_sd": np.ones(N)}, "`noise_sd` is given"),
        ("gaussian ~ 1", "gaussian", {"censored": -np.ones(N)}, "Every value .* is censored"),
        ("trials ~ 1", "binomial", {"trials": "trials"}, "a success in every trial"),
        *(
            ("I(0 * poisson) ~ 1", name, {}, "is 0 in every row")
            for name in ("poisson", "binomial", "tweedie")
        ),
        ("I(0 * gamma + 2) ~ 1", "gamma", {}, "constant .2 in every row"),
        ("exp(depth) ~ depth", "gamma", {}, "fit the response .* exactly"),
        (
            "poisson ~ offset(log(bernoulli))",
            "poisson",
            {},
            r"offset\(log\(bernoulli\)\) is infinite .* in rows 0,",
        ),
        ("gaussian ~ (1 | x)", "gaussian", {}, "'x' has a level for each"),
        ("bernoulli ~ (1 | x)", "binomial", {}, "'x' has a level for each"),
    ],
)
def test_input_that_leaves_nothing_to_fit_is_refused(formula, family, options, words):
    with pytest.raises(InputError, match=words):
        fit(formula, family, DATA.assign(x=DATA["x"] + 1e-8 * np.arange(N)), **options)


@pytest.mark.filterwarnings("ignore:.*far beyond the fitted")
def test_draws_far_beyond_the_data_stay_finite():
    for family in ("poisson", "nbinom2", "tweedie"):
        draws = sdmtmb.refit(family).sample(DATA[:1].assign(depth=120.0), 20, seed=1, noise=True)
        assert np.isfinite(draws).all() and np.median(draws) > 1e19


@pytest.mark.parametrize(
    ("formula", "family", "options", "terms"),
    [
        ("I(depth > 0.2) ~ depth + log_effort", "binomial", {}, "'depth' can"),
        ("I(poisson * (group != 'g03')) ~ depth + group", "poisson", {}, r"'group\[T.g03\]' can"),
        ("gaussian ~ C(time)", "gaussian", {"censored": -1 * (DATA["time"] == 4)}, r"'C\(time\)\[T.4\]' can"),
    ],
)
def test_separation_is_finite_under_the_prior_and_an_error_without_it(formula, family, options, terms):
    found, said = fit(formula, family, **options)
    assert found.converged and np.abs(found.coef).max() < 50 and "There is separation" in said
    with pytest.raises(InputError, match=f"separation: {terms}"):
        fit(formula, family, method="ml", **options)


def test_separation_is_found_just_where_a_threshold_divides_the_rows():
    rng, found = np.random.default_rng(0), set()
    for _ in range(40):
        rows = DATA.sample(9, random_state=rng).assign(z=rng.permutation(9) < 2)
        ones, zeros = rows["depth"][rows["z"]], rows["depth"][~rows["z"]]
        divided = ones.min() > zeros.max() or ones.max() < zeros.min()
        assert bool(separation(prepare("z ~ depth", rows, loc=("x", "y"), family="binomial"))) == divided
        found.add(divided)
    assert found == {True, False}


@pytest.mark.parametrize("method", ["map", "ml"])
@pytest.mark.parametrize(
    ("family", "draw", "name"),
    [
        ("nbinom2", lambda rng, u: rng.binomial(8, special.expit(u)), "phi"),
        ("student", lambda rng, u: u + rng.uniform(-0.5, 0.5, N), "student_df"),
        ("gamma", lambda rng, u: np.exp(u), "phi"),
        ("lognormal", lambda rng, u: np.exp(u), "noise"),
        ("tweedie", lambda rng, u: rng.poisson(np.exp(u)), "power"),
    ],
)
def test_a_dispersion_at_its_limit_gives_a_finite_fit_and_a_warning(
    family, draw, name, method, field, tmp_path
):
    found, said = fit(
        "z ~ depth", family, DATA.assign(z=draw(np.random.default_rng(0), field)), method=method
    )
    assert found.converged and f"{name} runs to its limit" in said
    assert np.isfinite(found.tidy().select_dtypes("number")).all(axis=None)
    found.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(pyfns.load(tmp_path / "fit").tidy(), found.tidy())


def test_the_gain_of_the_field_is_that_over_a_plain_regression():
    found = sdmtmb.refit("nbinom2")

    def deviance(v):
        mean, phi = np.exp(v[0] + v[1] * DATA["depth"]), np.exp(v[2])
        return -stats.nbinom.logpmf(DATA["nbinom2"], phi, phi / (phi + mean)).sum()

    expected = found.loglik + optimize.minimize(deviance, np.zeros(3)).fun
    assert no_field.gain(unwrap(found)) == pytest.approx(expected, abs=0.05)


def test_groups_alone_are_no_spatial_structure():
    rng, codes = np.random.default_rng(1), pd.factorize(DATA["group"])[0]
    found, said = fit(
        "z ~ (1 | group)", "poisson", DATA.assign(z=rng.poisson(np.exp(rng.normal(1, 1, 99)[codes])))
    )
    assert "no clear spatial structure" in said and "structure" in found.check().problems


@pytest.mark.parametrize(
    "family", ["binomial", "nbinom2", "gamma", "lognormal", "tweedie", "student", "beta"]
)
def test_the_right_family_passes_its_checks(family):
    found, said = fit(f"{family} ~ depth", family, trials="trials" if family == "binomial" else None)
    assert not said and set(found.check().problems) <= {"edges"}
    assert f"Family {family}" in found.summary() and f"family {family}" in repr(found)


def test_counts_that_vary_too_much_are_sent_to_another_family(field):
    rng = np.random.default_rng(2)
    found, _ = fit("z ~ 1", "poisson", DATA.assign(z=rng.poisson(rng.gamma(1, np.exp(2.5 + field)))))
    assert "nbinom2" in found.check()["calibration"].advice


def test_censored_rows_are_counted_and_calibrated():
    data = DATA.assign(side=-1 * (DATA["lognormal"] < 1), z=DATA["lognormal"].clip(1))
    found, _ = fit("z ~ depth + (1 | group)", "lognormal", data, censored="side")
    assert f"censored rows: {-data['side'].sum()} below" in found.summary()
    assert f"group ({DATA['group'].nunique()} levels)" in found.summary()
    assert found.check()["calibration"].ok


@pytest.mark.parametrize("name", sdmtmb.table("group_effects")["model"].unique())
def test_random_intercepts_are_sdmtmbs(name):
    ours, theirs = sdmtmb.refit(name).random_effects(), sdmtmb.recorded("group_effects", name)
    assert list(ours["level"]) == list(theirs["group"]) and ours["rows"].sum() == N
    np.testing.assert_allclose(ours["estimate"], theirs["estimate"], atol=1e-3)
    np.testing.assert_allclose(ours["std_error"], theirs["std_error"], rtol=0.01)
