"""`Regressor` in scikit-learn's tools, against `pyfns.fit`."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import pyfns
from pyfns.errors import InputError, PyfnsWarning

pytestmark = pytest.mark.filterwarnings("ignore::pyfns.errors.PyfnsWarning")
QUICK = pyfns.Model(nu=1, anisotropic=False)
NO_FIELD = {"model": pyfns.Model(field=False)}


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.uniform(0, 3, (60, 3)), columns=["x", "y", "wet"], index=np.arange(60)[::-1])
    return X, np.exp(0.5 * X["wet"] + 0.4 * np.sin(2 * X["x"]) + rng.normal(0, 0.2, 60)).to_numpy()


@pytest.fixture(scope="module")
def fitted(data):
    return pyfns.Regressor("log(zinc) ~ wet + x", model=QUICK).fit(*data)


def test_it_predicts_as_the_fit_does_on_the_targets_scale(data, fitted):
    X, y = data
    link = pyfns.fit("log(zinc) ~ wet + x", X.assign(zinc=y), loc=("x", "y"), model=QUICK).predict(X)
    mean, sd = pickle.loads(pickle.dumps(fitted)).predict(X, return_std=True)
    np.testing.assert_allclose(mean, np.exp(link["mean"] + link["sd_obs"] ** 2 / 2), rtol=1e-6)
    np.testing.assert_allclose(sd, mean * np.sqrt(np.expm1(link["sd_obs"] ** 2)), rtol=1e-5)
    assert clone(fitted).get_params() == fitted.get_params()
    with pytest.raises(NotFittedError):
        clone(fitted).predict(X)
    with pytest.raises(ValueError, match="wet"):
        fitted.predict(X.drop(columns="wet"))


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_the_sd_of_a_count_has_the_familys_variance(data, family):
    X, y = data
    counts = np.random.default_rng(1).poisson(8 * y if family == "poisson" else y / 3)
    regressor = pyfns.Regressor("wet", family=family, **NO_FIELD)
    mean, sd = regressor.fit(X, counts if family == "poisson" else counts > 0).predict(X, return_std=True)
    of_mean = regressor.fit_.predict(X, scale="response")["sd"]
    np.testing.assert_allclose(
        sd**2, mean + of_mean**2 if family == "poisson" else mean * (1 - mean), rtol=0.01
    )


def test_beyond_the_mesh_the_field_is_the_borders_and_the_covariates_are_the_rows_own(data, fitted):
    east = fitted.fit_.mesh.vertices[np.argmax(fitted.fit_.mesh.vertices[:, 0])]
    rows = pd.DataFrame({"x": [east[0], east[0] + 2], "y": east[1], "wet": 1.0})
    with pytest.warns(PyfnsWarning, match="row 1 lie beyond the mesh"):
        mean, sd = fitted.predict(rows, return_std=True)
    medians = np.log(mean) - np.log1p((sd / mean) ** 2) / 2
    border = fitted.fit_.predict(rows[:1])["mean"].iloc[0]
    assert medians == pytest.approx([border, border + 2 * fitted.fit_.coef["x"]], abs=1e-3)


def test_a_pipeline_gives_it_names_or_positions(data, fitted):
    X, y = data
    scaled = make_column_transformer(
        (StandardScaler(), ["wet"]), remainder="passthrough", verbose_feature_names_out=False
    )
    bare = make_pipeline(clone(scaled), pyfns.Regressor("log(z) ~ x0 + x1", loc=(-2, -1), model=QUICK))
    named = make_pipeline(scaled, clone(fitted)).set_output(transform="pandas")
    for pipeline in (bare, named):
        np.testing.assert_allclose(pipeline.fit(X, y).predict(X), fitted.predict(X), rtol=1e-3)


def test_by_default_it_takes_every_column_but_the_coordinates(data):
    X = data[0].assign(soil=["clay", "sand", None] * 20)
    regressor = pyfns.Regressor(**NO_FIELD).fit(X, data[1])
    assert set(regressor.fit_.importance()["covariate"]) == {"wet", "soil"}
    assert regressor.score(X.assign(soil="peat"), data[1]) > 0.4


def test_a_search_finds_the_covariate(data):
    folds = KFold(2, shuffle=True, random_state=0)
    search = GridSearchCV(pyfns.Regressor(**NO_FIELD), {"formula": ["1", "~ wet"]}, cv=folds).fit(*data)
    assert search.best_params_ == {"formula": "~ wet"}
    assert cross_val_score(search.best_estimator_, *data, cv=folds).mean() == pytest.approx(
        search.best_score_
    )


@pytest.mark.parametrize(
    ("options", "change", "message"),
    [
        ({}, lambda X, y: (X.to_numpy(), y), r"X has 3 feature\(s\): x0, x1, x2.*positions"),
        ({}, lambda X, y: (X[:1], y[:1]), "1 sample"),
        ({"loc": (0, 3)}, None, "positions"),
        ({"formula": "y ~ wet"}, None, "which is a coordinate"),
        ({"formula": "I(z / 2) ~ wet"}, None, "TransformedTargetRegressor"),
        ({"formula": "log(z) ~ wet", "family": "gamma"}, None, "TransformedTargetRegressor"),
        ({}, lambda X, y: (X, np.append(np.nan, y[1:])), "NaN in row 59"),
    ],
)
def test_bad_input_is_named(data, options, change, message):
    with pytest.raises(InputError, match=message):
        pyfns.Regressor(**options).fit(*(change(*data) if change else data))


def test_without_scikit_learn_only_making_one_fails():
    code = "import sys; sys.modules['sklearn'] = None; from pyfns import *; print('imported'); Regressor()"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stdout == "imported\n" and "pip install" in done.stderr and "[sklearn]" in done.stderr
