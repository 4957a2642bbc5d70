"""Totals of the families with two parts or extra zeros, fitted with no mesh and no options, against a known truth."""

import dense
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial.distance import cdist
from scipy.special import expit

import pyfns

FITTED, CELLS = 200, 300
pytestmark = [pytest.mark.large, pytest.mark.filterwarnings("ignore::pyfns.errors.PyfnsWarning")]


def models(first, second):
    """The arguments, the probability that a row is drawn at all, its distribution then, and its least value."""
    mean, met, share = np.exp(1.5 + first), -np.expm1(-np.exp(second)), expit(0.5 + second)
    grouped = stats.gamma(4, scale=mean * np.exp(second) / met / 4)
    return [
        ({"family": "nbinom1"}, 1, stats.nbinom(mean / 2, 1 / 3), 0),
        (
            {"family": "betabinomial", "trials": "trials"},
            1,
            stats.betabinom(9, 8 * share, 8 * (1 - share)),
            0,
        ),
        ({"family": "poisson", "zero_inflation": "~ 1"}, 0.75, stats.poisson(mean), 0),
        ({"family": "hurdle_poisson"}, share, stats.poisson(mean), 1),
        ({"family": "hurdle_nbinom2"}, share, stats.nbinom(4, 4 / (4 + mean)), 1),
        ({"family": "delta_lognormal"}, share, stats.lognorm(0.5, scale=mean), 0),
        ({"family": "delta_gamma", "link": "poisson"}, met, grouped, 0),
    ]


def test_totals_meet_the_truth():
    """The Monte Carlo error of the pooled ratio is about 0.02."""
    ratios, covered = [], []
    for seed in range(21):
        rng = np.random.default_rng(seed)
        points = rng.uniform(0, 10, (FITTED + CELLS, 2))
        correlation = dense.matern(np.sqrt(8) / 3 * cdist(points, points), 1) + 1e-8 * np.eye(len(points))
        fields = 0.7 * np.linalg.cholesky(correlation) @ rng.standard_normal((len(points), 2))
        options, drawn, distribution, least = models(*fields.T)[seed % 7]
        below = distribution.cdf(least - 1)
        values = distribution.ppf(rng.uniform(below, 1)) * (rng.random(len(points)) < drawn)
        rows = pd.DataFrame(points, columns=["x", "y"]).assign(z=values, trials=9)
        total = pyfns.fit("z ~ 1", rows[:FITTED], loc=("x", "y"), **options).total(rows[FITTED:]).iloc[0]
        truth = np.sum((drawn * distribution.mean() / (1 - below))[FITTED:])
        ratios.append(total["estimate"] / truth)
        covered.append(total["conf_low"] < truth < total["conf_high"])
    assert np.mean(ratios) == pytest.approx(1, abs=0.05)
    assert np.mean(covered) > 0.8
