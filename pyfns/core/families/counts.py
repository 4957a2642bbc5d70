"""Families of whole numbers."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from ..arrays import Array
from .base import LOG, LOGIT, Family, Own, Response, expit, gammaln, softplus
from .dispersion import PHI


def _logistic(successes: Array, trials: Array, x: Array) -> tuple[Array, Array, Array, Array]:
    """`successes x - trials log(1 + exp(x))`, and its derivatives."""
    up, down = expit(x), expit(-x)
    value = -successes * softplus(-x) - (trials - successes) * softplus(x)
    return (
        value,
        successes * down - (trials - successes) * up,
        -trials * up * down,
        trials * up * down * (up - down),
    )


class Binomial(Family):
    """Successes in `trials`, each of chance `expit(eta)`."""

    name, link, least_spread = "binomial", LOGIT, 1.5

    def kernel(self, rows: Response, eta: Array, p: Own) -> tuple[Array, Array, Array, Array]:
        return _logistic(rows.y, rows.trials, eta)

    def constant(self, rows: Response, p: Own) -> Array:
        return gammaln(rows.trials + 1) - gammaln(rows.y + 1) - gammaln(rows.trials - rows.y + 1)

    def cdf(self, rows: Response, eta: Array, p: Own) -> Array:
        k = np.floor(rows.y)
        inside = special.betainc(np.maximum(rows.trials - k, 1), np.maximum(k + 1, 1), expit(-eta))
        return np.where(k < 0, 0.0, np.where(k >= rows.trials, 1.0, inside))

    def draw(self, rng: np.random.Generator, eta: Array, p: Own, trials: Array = 1.0) -> Array:
        return 1.0 * rng.binomial(np.asarray(trials, np.int64), expit(eta))

    def guess(self, rows: Response) -> Array:
        return (rows.y + 0.5) / (rows.trials + 1)


class Poisson(Family):
    """Counts of mean `exp(eta)`."""

    name, link, least_spread = "poisson", LOG, 0.7

    def kernel(self, rows: Response, eta: Array, p: Own) -> tuple[Array, Array, Array, Array]:
        mean = np.exp(eta)
        return rows.y * eta - mean, rows.y - mean, -mean, -mean

    def constant(self, rows: Response, p: Own) -> Array:
        return -gammaln(rows.y + 1)

    def cdf(self, rows: Response, eta: Array, p: Own) -> Array:
        return np.where(rows.y < 0, 0.0, special.gammaincc(np.maximum(np.floor(rows.y), 0) + 1, np.exp(eta)))

    def draw(self, rng: np.random.Generator, eta: Array, p: Own, trials: Array = 1.0) -> Array:
        return 1.0 * rng.poisson(np.exp(eta))

    def guess(self, rows: Response) -> Array:
        return rows.y + 0.5 * np.minimum(np.mean(rows.y), 1)


class NegativeBinomial(Poisson):
    """Counts of mean `mu = exp(eta)` and variance `mu + mu^2 / phi`."""

    name = "nbinom2"
    parameters = (replace(PHI, start=lambda s: 2.0, median=lambda s: 4.0),)

    def kernel(self, rows: Response, eta: Array, p: Own) -> tuple[Array, Array, Array, Array]:
        return _logistic(rows.y, rows.y + np.exp(p[0]), eta - p[0])

    def constant(self, rows: Response, p: Own) -> Array:
        return gammaln(rows.y + np.exp(p[0])) - gammaln(np.exp(p[0])) - gammaln(rows.y + 1)

    def cdf(self, rows: Response, eta: Array, p: Own) -> Array:
        below = special.betainc(np.exp(p[0]), np.maximum(np.floor(rows.y), 0) + 1, expit(p[0] - eta))
        return np.where(rows.y < 0, 0.0, below)

    def draw(self, rng: np.random.Generator, eta: Array, p: Own, trials: Array = 1.0) -> Array:
        return 1.0 * rng.poisson(rng.gamma(np.exp(p[0]), np.exp(eta - p[0])))
