"""Simulated responses for the models of surveys: links, weights, extra zeros, two parts and varying coefficients.

Each is drawn from its definition with NumPy and SciPy, about fields that are exact and owe nothing to a mesh.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from scipy.spatial.distance import cdist
from scipy.special import expit, ndtr

from benchmarks.kriging import matern

SLOPE, TRIALS = 0.5, 12
# What each adds to `value ~ z`, and its arguments of `fit`.
MODELS: dict[str, tuple[str, dict[str, Any]]] = {
    "spatial(z)": (" + spatial(z)", {"family": "poisson"}),
    "temporal(z)": (" + temporal(z)", {"family": "poisson", "time": "year"}),
    "random slopes": (" + (1 + z | vessel)", {"family": "poisson"}),
    "probit": ("", {"family": "binomial", "link": "probit", "trials": "trials"}),
    "cloglog": ("", {"family": "binomial", "link": "cloglog", "trials": "trials"}),
    "gaussian, log": ("", {"link": "log"}),
    "weights": ("", {"family": "poisson", "weights": "weight"}),
    "nbinom1": ("", {"family": "nbinom1"}),
    "betabinomial": ("", {"family": "betabinomial", "trials": "trials"}),
    "inflated poisson": ("", {"family": "poisson", "zero_inflation": "~ 1"}),
    "inflated nbinom2": ("", {"family": "nbinom2", "zero_inflation": "~ 1"}),
    "hurdle_poisson": ("", {"family": "hurdle_poisson"}),
    "hurdle_nbinom2": ("", {"family": "hurdle_nbinom2"}),
    "delta_lognormal": ("", {"family": "delta_lognormal"}),
    "gamma, Poisson link": ("", {"family": "delta_gamma", "link": "poisson"}),
    "lognormal, Poisson link": ("", {"family": "delta_lognormal", "link": "poisson"}),
}


class Survey(NamedTuple):
    """The `rows` have the response `value`, and its true mean `truth`."""

    formula: str
    options: dict[str, Any]
    rows: pd.DataFrame


def fields(
    points: np.ndarray, nu: float, range_: float, rng: np.random.Generator
) -> Callable[[], np.ndarray]:
    """What draws independent Matérn fields with an SD of 1."""
    root = np.linalg.cholesky(matern(cdist(points, points), nu, range_) + 1e-8 * np.eye(len(points)))
    return lambda: root @ rng.standard_normal(len(points))


def _distribution(
    name: str, eta: np.ndarray, groups: np.ndarray, rng: np.random.Generator
) -> tuple[Any, Any]:
    """The probability that a row is drawn at all, and its distribution then. `groups` is a second predictor."""
    mean, phi, sd = np.exp(1.5 + eta), rng.uniform(2, 6), rng.uniform(0.4, 0.8)
    drawn = 1.0
    if "inflated" in name:
        drawn = rng.uniform(0.6, 0.85)
    elif "Poisson link" in name:
        drawn = -np.expm1(-np.exp(groups))
        mean = mean * np.exp(groups) / drawn
    elif name.startswith(("hurdle", "delta")):
        drawn = expit(0.5 + groups)
    if name in ("probit", "cloglog"):
        return drawn, stats.binom(
            TRIALS, ndtr(eta / 2) if name == "probit" else -np.expm1(-np.exp(eta / 2 - 0.5))
        )
    by_word = {
        "betabinomial": lambda: stats.betabinom(TRIALS, 3 * phi * expit(eta), 3 * phi * expit(-eta)),
        "gaussian": lambda: stats.norm(10 * mean, 4 * sd),
        "nbinom1": lambda: stats.nbinom(2 * mean / phi, 2 / (2 + phi)),
        "nbinom2": lambda: stats.nbinom(phi, phi / (phi + mean)),
        "gamma": lambda: stats.gamma(phi, scale=mean / phi),
        "lognormal": lambda: stats.lognorm(sd, scale=mean * np.exp(-(sd**2) / 2)),
    }
    return drawn, next((make() for word, make in by_word.items() if word in name), stats.poisson(mean))


def simulate(
    name: str, rows: pd.DataFrame, field: Callable[[], np.ndarray], rng: np.random.Generator
) -> Survey:
    """The model `name` at `rows` that have the covariate `z` and a `year` from 1. `field` draws at those rows."""
    count, z, year = len(rows), rows["z"].to_numpy(), rows["year"].to_numpy()
    vessel = rng.integers(20, size=count)
    eta, groups = SLOPE * z + field(), SLOPE * z + field()
    if name == "spatial(z)":
        eta += z * field() / 2
    elif name == "temporal(z)":
        eta += z * np.cumsum(rng.normal(0, 0.15, year.max()))[year - 1]
    elif name == "random slopes":
        intercepts, slopes = rng.multivariate_normal([0, 0], [[0.16, 0.05], [0.05, 0.09]], 20)[vessel].T
        eta += intercepts + slopes * z
    drawn, distribution = _distribution(name, eta, groups, rng)
    below = distribution.cdf(0) if name.startswith("hurdle") else 0  # the zeros that truncation removes
    value = distribution.ppf(rng.uniform(below, 1, count)) * (rng.random(count) < drawn)
    columns = {"vessel": vessel, "trials": TRIALS, "weight": rng.uniform(0.3, 1, count)}
    rows = rows.assign(**columns, value=value, truth=drawn * distribution.mean() / (1 - below))
    return Survey(f"value ~ z{MODELS[name][0]}", MODELS[name][1], rows)
