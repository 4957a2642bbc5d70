"""Small data and fits that the tests of explanations share."""

import warnings

import numpy as np
import pandas as pd
import pytest

import pyfns

LOC = ("x", "y")


@pytest.fixture(scope="package")
def mesh():
    square = np.array([[0.0, 0.0], [1, 0], [1, 1], [0, 1]])
    return pyfns.make_mesh(square, boundary=square, max_edge=0.16)


@pytest.fixture(scope="package")
def data():
    rng, n = np.random.default_rng(1), 90
    rows = pd.DataFrame(rng.uniform(size=(n, 2)), columns=list(LOC))
    rows = rows.assign(a=rng.uniform(1, 5, n), b=rng.normal(size=n), junk=rng.normal(size=n))
    rows = rows.assign(soil=rng.choice(["sand", "clay", "peat"], n), effort=rng.uniform(1, 3, n))
    rows = rows.assign(year=2001 + np.arange(n) % 3, boat=rng.choice(list("pqrstu"), n))
    eta = np.log(rows["a"]) + 0.4 * rows["b"] + 0.6 * (rows["soil"] == "clay") + 0.6 * np.sin(5 * rows["x"])
    catch = (rng.random(n) < 0.7) * rng.gamma(4, np.exp(eta) / 4)
    return rows.assign(
        z=eta + 0.25 * rng.normal(size=n), count=rng.poisson(rows["effort"] * np.exp(eta)), catch=catch
    )


@pytest.fixture(scope="package")
def fitted(data, mesh):
    """A function that fits by REML, and keeps quiet about the coarse mesh."""

    def fit(formula, rows=data, field=True, model=None, **options):
        model = pyfns.Model(**({"nu": 1, "subgrid": False} if field else {"field": False}) | (model or {}))
        options = {"loc": LOC, "method": "reml", "mesh": mesh if field else None} | options
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pyfns.errors.PyfnsWarning)
            return pyfns.fit(formula, rows, model=model, **options)

    return fit


@pytest.fixture(scope="package")
def linear(fitted):
    return fitted("z ~ log(a) * b + soil + junk")


@pytest.fixture(scope="package")
def smooth(fitted):
    return fitted("z ~ s(a, k=5) + b + (1 | boat)")


@pytest.fixture(scope="package")
def learnt(fitted, data):
    return fitted(
        "z ~ gp(a, b, junk, soil)", data.assign(junk=data["junk"].mask(data.index < 5)), field=False
    )


@pytest.fixture(scope="package")
def delta(fitted):
    return fitted("catch ~ a + b + offset(log(effort))", field=False, family="delta_gamma")
