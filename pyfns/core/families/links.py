"""Link functions, which take the mean of a response to the linear predictor `eta`."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from ..arrays import Array

REAL, POSITIVE, PROPORTION = (-np.inf, np.inf), (0.0, np.inf), (0.0, 1.0)


class Link(NamedTuple):
    """`eta = forward(mean)` and `mean = inverse(eta)`, whose derivative is `slope(eta)`.

    The inverse increases over the `range` of the mean, which is `REAL`, `POSITIVE` or `PROPORTION`.
    """

    name: str
    forward: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    slope: Callable[[Array], Array]
    range: tuple[float, float]


def logistic_slope(eta: Array) -> Array:
    return special.expit(eta) * special.expit(-eta)


def _normal_density(eta: Array) -> Array:
    return np.exp(-(eta**2) / 2) / np.sqrt(2 * np.pi)


def _cloglog(mean: Array) -> Array:
    return np.log(-np.log1p(-mean))


def _inverse_cloglog(eta: Array) -> Array:
    return -np.expm1(-np.exp(np.minimum(eta, 700)))


def _cloglog_slope(eta: Array) -> Array:
    return np.exp(eta - np.exp(np.minimum(eta, 700)))


IDENTITY = Link("identity", np.positive, np.positive, np.ones_like, REAL)
LOG = Link("log", np.log, np.exp, np.exp, POSITIVE)
LOGIT = Link("logit", special.logit, special.expit, logistic_slope, PROPORTION)
PROBIT = Link("probit", special.ndtri, special.ndtr, _normal_density, PROPORTION)
CLOGLOG = Link("cloglog", _cloglog, _inverse_cloglog, _cloglog_slope, PROPORTION)
