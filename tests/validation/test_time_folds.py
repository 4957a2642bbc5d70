"""Holding out whole stations and the future, and what `check` and `summary` say of time."""

import warnings

import numpy as np
import pandas as pd
import pytest
from in_time import LOC, MESH

import pyfns
from pyfns import Future, Model, Stations
from pyfns.api.result import unwrap
from pyfns.health import in_time
from pyfns.inference import residuals

MODEL = Model(nu=1, anisotropic=False, temporal="ar1", persistent=False)


@pytest.fixture(scope="module")
def rows():
    """An AR(1) field with rho = 0.8, at 20 stations on 24 days."""
    rng = np.random.default_rng(0)
    places, days = rng.uniform(0.5, 9.5, (20, 2)), np.arange(24)
    K = np.exp(-np.linalg.norm(places[:, None] - places, axis=2) / 2)
    z = (
        np.linalg.cholesky(K)
        @ rng.normal(size=(20, 24))
        @ np.linalg.cholesky(0.8 ** abs(days[:, None] - days)).T
    )
    table = pd.merge(pd.DataFrame(places, columns=LOC), pd.DataFrame({"day": days}), "cross")
    table = table.assign(z=z.ravel() + rng.normal(0, 0.3, z.size)).sample(frac=0.9, random_state=0)
    return table.assign(date=pd.Timestamp("2024-02-20") + pd.to_timedelta(table.day, "D"))


def fitted(rows, model=MODEL, time="date", **options):
    with warnings.catch_warnings(action="ignore"):
        return pyfns.fit("z ~ 1", rows, loc=LOC, mesh=MESH, time=time, model=model, **options)


@pytest.fixture(scope="module")
def fit(rows):
    return fitted(rows)


def given(fit, known, new):
    lik = pyfns.Likelihood("z ~ 1", known, loc=LOC, mesh=MESH, time="date", model=fit.model)
    return lik.predict(fit.params, new)[["mean", "sd"]]


def test_a_station_is_held_out_whole(fit, rows):
    found = pyfns.cross_validate(fit, folds=Stations(4), refit=False, seed=0).predictions
    assert (found.groupby(rows.x).fold.nunique() == 1).all()
    assert (rows.groupby(found.fold).x.nunique() == 5).all()
    held = found.fold == 2
    np.testing.assert_allclose(found[held][["mean", "sd"]], given(fit, rows[~held], rows[held]), atol=1e-8)


def test_a_forecast_sees_only_the_past(fit, rows):
    found = pyfns.cross_validate(fit, folds=Future(2, steps=3), refit=False)
    assert list(found.folds.index) == ["2024-03-09", "2024-03-12"]
    assert found.predictions.index.equals(rows.index[rows.day >= 18])
    new = rows[rows.day.between(18, 20)]
    np.testing.assert_allclose(
        found.predictions.loc[new.index, ["mean", "sd"]], given(fit, rows[rows.day < 18], new), atol=1e-8
    )


def test_a_refitted_forecast_does_not_learn_from_later_rows(fit, rows):
    found = pyfns.cross_validate(fit, folds=Future(2, steps=6)).folds
    past = fitted(rows[rows.day < 12], priors=fit.priors)
    assert found.sigma.iloc[0] == pytest.approx(past.params.sigma, rel=0.005)


def test_folds_that_cannot_be_made_are_refused(fit, rows):
    with pytest.raises(ValueError, match="20 stations: too few for 21 folds"):
        pyfns.cross_validate(fit, folds=Stations(21))
    with pytest.raises(ValueError, match="24 times: too few to hold out 5 periods of 5"):
        pyfns.cross_validate(fit, folds=Future(steps=5))
    with pytest.raises(ValueError, match="the fit has no `time`"):
        pyfns.cross_validate(fitted(rows, Model(nu=1), None), folds=Future())


def test_check_sees_dependence_that_the_model_lacks(fit, rows):
    assert fit.check()["time"].ok
    apart = unwrap(fitted(rows, Model(nu=1, anisotropic=False, temporal="iid")))
    finding = in_time.time(apart, residuals.standardised(apart))
    assert not finding.ok
    assert "temporal='ar1'" in finding.advice


def test_the_summary_has_the_times(fit):
    assert "24 times from 2024-02-20 to 2024-03-14: the field is AR(1)" in fit.summary()
    assert f"halves in {np.log(0.5) / np.log(fit.params.rho):.3g} days" in fit.summary()


@pytest.mark.parametrize("days", [1 / 24, 365.25])
def test_the_unit_of_time_changes_only_rho(rows, days):
    one, other = (fitted(rows.assign(t=rows.day * unit), time="t") for unit in (2, days))
    assert other.params.rho**days == pytest.approx(one.params.rho**2, rel=1e-3)
    np.testing.assert_allclose(other.predict()["mean"], one.predict()["mean"], atol=1e-3)


def test_the_unit_of_time_only_rescales_a_random_walk(rows):
    walk = Model(nu=1, anisotropic=False, temporal="rw")
    days, years = (fitted(rows.assign(t=rows.day / unit), walk, "t") for unit in (1, 365))
    assert years.params.sigma == pytest.approx(days.params.sigma * 365**0.5, rel=1e-4)
    assert years.evaluations == days.evaluations


def test_times_that_cannot_serve_are_refused(rows):
    for times, cause in [
        (1.0, "has one value"),
        (np.where(rows.day == 3, "Monday", "2024-01-01"), "text that is no date, such as 'Monday'"),
        (pd.Timestamp(0) + pd.to_timedelta(rows.day, "s"), "would be too near 0"),
    ]:
        with pytest.raises(ValueError, match=cause):
            fitted(rows.assign(date=times))
