"""Subgrid variance outside the Gaussian family: it counts once, in means, totals, draws and new observations."""

from dataclasses import replace

import dense
import numpy as np
import pandas as pd
import pytest
from grids import LOC, tiny_mesh
from scipy import integrate, stats
from scipy.spatial.distance import cdist
from scipy.special import expit

import pyfns
from pyfns import Model
from pyfns.core.families import FAMILIES
from pyfns.core.families.links import LOGIT
from pyfns.core.predictive.absorbed import recentred

pytestmark = pytest.mark.filterwarnings("ignore::pyfns.errors.PyfnsWarning")
COARSE, ON = tiny_mesh(), Model(nu=1, anisotropic=False, subgrid=True)
OWN = {
    "tweedie": [np.log(2.0), 1.5],
    "gamma": [np.log(4.0)],
    "nbinom2": [np.log(4.0)],
    "beta": [np.log(30.0)],
}
OWN |= {"poisson": [], "binomial": [], "lognormal": [np.log(0.3)]}


def survey(family, seed, n=300, years=1):
    """Observations, and cells with their true mean, of an exact field that varies much within the mesh's triangles."""
    rng = np.random.default_rng(seed)
    points, year = rng.uniform(0, 10, (n + 400, 2)), np.arange(n + 400) % years
    correlation = dense.matern(np.sqrt(8) / 2.2 * cdist(points, points), 1) * np.equal.outer(year, year)
    field = 1.3 * np.linalg.cholesky(correlation + 1e-8 * np.eye(n + 400)) @ rng.standard_normal(n + 400)
    eta = field + (-1 if FAMILIES[family].link is LOGIT else 1.5)
    rows = pd.DataFrame(points, columns=LOC).assign(year=year, truth=FAMILIES[family].link.inverse(eta))
    rows["z"] = FAMILIES[family].draw(rng, eta, OWN[family])
    return rows[:n], rows[n:]


def pooled(family, sets, years=1, n=300, **options):
    """The mean of the totals over the truth, and how often their intervals cover it."""
    found = []
    for seed in range(sets):
        data, cells = survey(family, seed, n, years)
        total = pyfns.fit("z ~ 1", data, loc=LOC, family=family, **options).total(cells, by="year")
        truth = cells.groupby("year")["truth"].sum().to_numpy()
        found.append([total["estimate"] / truth, (total["conf_low"] < truth) & (truth < total["conf_high"])])
    return np.mean(found, axis=(0, 2))


@pytest.mark.parametrize("family", OWN)
def test_totals_on_a_coarse_mesh_meet_the_truth(family):
    """The Monte Carlo error of the ratio is about 0.035. Counted twice, the variance makes it 1.3 or more."""
    ratio, coverage = pooled(family, 8, mesh=COARSE, model=ON)
    assert ratio == pytest.approx(1, abs=0.1) and coverage >= 0.75


def test_totals_with_the_defaults_meet_the_truth():
    ratio, coverage = pooled("tweedie", 6, n=150)
    assert ratio == pytest.approx(1, abs=0.15) and coverage >= 0.8


@pytest.mark.parametrize("family", ["tweedie", "poisson"])
def test_totals_in_time_meet_the_truth(family):
    model = replace(ON, temporal="iid", persistent=False)
    ratio, coverage = pooled(family, 6, 2, 500, mesh=COARSE, model=model, time="year")
    assert ratio == pytest.approx(1, abs=0.1) and coverage >= 0.75


@pytest.mark.large
def test_a_delta_fit_in_time_makes_its_own_mesh():
    data, cells = survey("tweedie", 0, 120, 2)
    fit = pyfns.fit(
        "z ~ 1", data, loc=LOC, family="delta_gamma", time="year", model=Model(nu=1, temporal="iid")
    )
    assert fit.total(cells, average=True)["estimate"][0] == pytest.approx(data["z"].mean(), rel=0.25)


@pytest.mark.parametrize("family", ["tweedie", "beta"])
def test_it_widens_the_predictor_and_leaves_the_mean_and_new_observations(family):
    data, cells = survey(family, 0)
    on, off = (
        pyfns.fit("z ~ 1", data, loc=LOC, family=family, mesh=COARSE, model=replace(ON, subgrid=flag))
        for flag in (True, False)
    )
    found, expected = (fit.predict(cells, scale="response", exceed=0.3) for fit in (on, off))
    for name in ("mean", "obs_high", "p_exceed"):
        np.testing.assert_allclose(found[name], expected[name], rtol=0.03)
    truth = FAMILIES[family].link.forward(cells["truth"])
    sizes = [(((link := fit.predict(cells))["mean"] - truth) / link["sd"]).std() for fit in (on, off)]
    assert sizes[0] == pytest.approx(1, abs=0.2) and sizes[1] > 1.25
    scores = [
        pyfns.cross_validate(fit, folds=3, refit=False, seed=0).scores["log_score"] for fit in (on, off)
    ]
    assert scores[0] == pytest.approx(scores[1], abs=0.005)

    some, inverse = cells[:5], FAMILIES[family].link.inverse
    np.testing.assert_allclose(inverse(on.sample(some, 40_000, 0)).mean(axis=1), found["mean"][:5], rtol=0.04)
    np.testing.assert_allclose(
        (on.sample(some, 40_000, 0, True) > 0.3).mean(axis=1), found["p_exceed"][:5], atol=0.01
    )


def test_the_posterior_counts_it_once_too():
    data, cells = survey("gamma", 1)
    fit = pyfns.fit("z ~ 1", data, loc=LOC, family="gamma", mesh=COARSE, model=ON)
    posterior, at_mode = fit.posterior(100, seed=0), fit.predict(cells[:40], scale="response")
    assert posterior.total(cells, over=16)["estimate"][0] == pytest.approx(
        fit.total(cells)["estimate"][0], rel=0.03
    )
    ratios = posterior.predict(cells[:40], scale="response", over=16) / at_mode
    np.testing.assert_allclose(ratios[["mean", "median", "obs_high"]].mean(), 1, atol=0.04)


def test_lognormal_is_the_gaussian_fit_of_the_logarithm():
    data, cells = survey("lognormal", 0)
    ours = pyfns.fit("z ~ 1", data, loc=LOC, family="lognormal", mesh=COARSE, model=ON)
    logged = pyfns.fit("log(z) ~ 1", data, loc=LOC, mesh=COARSE, model=ON)
    found, expected = (fit.predict(cells, scale="response") for fit in (ours, logged))
    pd.testing.assert_frame_equal(found, expected, rtol=0.01)
    np.testing.assert_allclose(ours.residuals(seed=0), logged.residuals(), atol=0.02)


@pytest.mark.parametrize("mean", [-12.0, -3.0, 0.0, 0.7, 5.0])
def test_recentring_keeps_the_mean_probability(mean):
    def probability(centre, variance):
        return integrate.quad(
            lambda z: stats.norm.pdf(z) * expit(centre + np.sqrt(variance) * z), -12, 12, epsabs=0
        )[0]

    moved = recentred(LOGIT, np.array([mean, np.nan]), np.full(2, 0.4), np.full(2, 2.5))
    assert probability(moved[0], 2.5) == pytest.approx(probability(mean, 0.4), rel=1e-5) and np.isnan(
        moved[1]
    )
