"""Families of whole numbers."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from ..arrays import Array
from .base import LOG, LOGIT, Family, Own, Response, SubgridRole, draw_counts, expit, gammaln, softplus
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


class _Counts(Family):
    discrete = True

    def cdf(self, rows: Response, eta: Array, p: Own) -> Array:
        return np.where(rows.y < 0, 0.0, self.smooth_cdf(rows._replace(y=np.floor(rows.y)), eta, p))


def _above_minus_one(rows: Response) -> Array:
    return np.maximum(rows.y + 1, 1e-100)


class Binomial(_Counts):
    """Successes in `trials`, each of chance `expit(eta)`."""

    name, link, least_spread = "binomial", LOGIT, 1.5

    def kernel(self, rows: Response, eta: Array, p: Own) -> tuple[Array, Array, Array, Array]:
        return _logistic(rows.y, rows.trials, eta)

    def constant(self, rows: Response, p: Own) -> Array:
        return gammaln(rows.trials + 1) - gammaln(rows.y + 1) - gammaln(rows.trials - rows.y + 1)

    def smooth_cdf(self, rows: Response, eta: Array, p: Own) -> Array:
        inside = special.betainc(
            np.maximum(rows.trials - rows.y, 1e-100), _above_minus_one(rows), expit(-eta)
        )
        return np.where(rows.y >= rows.trials, 1.0, inside)

    def draw(self, rng: np.random.Generator, eta: Array, p: Own, trials: Array = 1.0) -> Array:
        return 1.0 * rng.binomial(np.asarray(trials, np.int64), expit(eta))

    def subgrid_role(self, rows: Response) -> SubgridRole:
        """Single trials cannot be overdispersed, and Laplace's approximation is poor for an effect on each."""
        return SubgridRole.EFFECT if np.max(rows.trials) > 1 else SubgridRole.ABSORBED

    def guess(self, rows: Response) -> Array:
        return (rows.y + 0.5) / (rows.trials + 1)


class Poisson(_Counts):
    """Counts of mean `exp(eta)`."""

    name, link, least_spread = "poisson", LOG, 0.7

    def kernel(self, rows: Response, eta: Array, p: Own) -> tuple[Array, Array, Array, Array]:
        mean = np.exp(eta)
        return rows.y * eta - mean, rows.y - mean, -mean, -mean

    def constant(self, rows: Response, p: Own) -> Array:
        return -gammaln(rows.y + 1)

    def smooth_cdf(self, rows: Response, eta: Array, p: Own) -> Array:
        return special.gammaincc(_above_minus_one(rows), np.exp(eta))

    def draw(self, rng: np.random.Generator, eta: Array, p: Own, trials: Array = 1.0) -> Array:
        return draw_counts(rng, np.exp(eta))

    def subgrid_role(self, rows: Response) -> SubgridRole:
        """With no dispersion to absorb it, the field would be bent through each count."""
        return SubgridRole.ABSORBED if self.dispersed else SubgridRole.EFFECT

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

    def smooth_cdf(self, rows: Response, eta: Array, p: Own) -> Array:
        return special.betainc(np.exp(p[0]), _above_minus_one(rows), expit(p[0] - eta))

    def draw(self, rng: np.random.Generator, eta: Array, p: Own, trials: Array = 1.0) -> Array:
        return draw_counts(rng, rng.gamma(np.exp(p[0]), np.exp(eta - p[0])))
