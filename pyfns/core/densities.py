"""The priors, as densities of the unconstrained coordinates `u`: `phi` with the logit of `nu / nu_max` for nu."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy.optimize import brentq, minimize_scalar
from scipy.special import betaincinv, expit, log_expit, ndtri

from .structure import NOISE, NU, RANGE, SIGMA, VX, VY, Structure

_RAYLEIGH_95 = np.sqrt(-2 * np.log(0.05))
_ORDERING = 4.0  # how sharply the second field's range is kept above twice the first one's


def _shortest_interval(a: float, b: float) -> float:
    def length(tail: float) -> float:
        return betaincinv(a, b, tail + 0.95) - betaincinv(a, b, tail)

    inner = minimize_scalar(length, bounds=(0, 0.05), method="bounded", options={"xatol": 1e-9}).fun
    return min(inner, length(0), length(0.05))


def longest_interval(mean: float) -> float:
    """The longest 95% highest-density interval that a unimodal beta distribution with this mean can have."""
    return _shortest_interval(*np.array([mean, 1 - mean]) / min(mean, 1 - mean))


@lru_cache
def beta_shapes(mean: float, length: float) -> tuple[float, float]:
    """The unimodal beta distribution on (0, 1) with this mean and 95% highest-density interval."""
    shares, least = np.array([mean, 1 - mean]), -np.log(min(mean, 1 - mean))
    if length >= longest_interval(mean) - 1e-12:
        size = least
    else:
        size = brentq(lambda c: _shortest_interval(*shares * np.exp(c)) - length, least, least + 25)
    return mean * np.exp(size), (1 - mean) * np.exp(size)


def penalised(structure: Structure) -> dict[str, np.ndarray]:
    """Where `phi` has the coefficients that each smoothness penalty acts on."""
    coefs = structure.coefs
    return {
        "range": coefs[0],
        "sigma": coefs[1],
        "anisotropy": coefs[2:].ravel(),
        "noise": structure.noise_coefs,
    }


@dataclass(frozen=True, eq=False)
class Prior:
    """`range`, `sigma`, `noise` and `background` are medians. `bounds` has `C_NS` for each of `penalised`."""

    structure: Structure
    nu_max: float
    nu_shapes: tuple[float, float]
    range: float
    sigma: float
    noise: float
    anisotropy: float
    effect: float
    background: tuple[float, float]
    bounds: Mapping[str, float]

    @cached_property
    def sd(self) -> np.ndarray:
        """The SD of each normal prior, and infinity for the others."""
        st = self.structure
        sd = np.full(st.size, np.inf)
        sd[[VX, VY]] = np.log(self.anisotropy) / _RAYLEIGH_95
        for name, where in penalised(st).items():
            if where.size:
                sd[where] = np.resize(
                    st.basis.prior_sd(self.bounds[name], 1 + (name == "anisotropy")), where.size
                )
        for covariate, where in zip(st.covariates, st.effects, strict=True):
            quantile = _RAYLEIGH_95 if covariate.field in ("vx", "vy") else ndtri(0.975)
            sd[where] = np.log(self.effect) / (2 * covariate.values.std() * quantile)
        return sd

    @property
    def centre(self) -> np.ndarray:
        """`u` with the ranges and SDs at their medians, and zero for the rest."""
        u, far = np.zeros(self.structure.size), self.structure.background_logs
        u[[RANGE, SIGMA, NOISE, *far]] = np.log(
            [self.range, self.sigma, self.noise, *self.background[: len(far)]]
        )
        return u

    def __call__(self, u: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The log density up to a constant, Jacobians included; its gradient; and minus its Hessian."""
        st, curvature = self.structure, self.sd**-2.0
        value, gradient = -curvature @ u**2 / 2, -curvature * u

        (a, b), p = self.nu_shapes, expit(u[NU])
        value += a * log_expit(u[NU]) + b * log_expit(-u[NU])
        gradient[NU], curvature[NU] = a - (a + b) * p, (a + b) * p * (1 - p)

        # Sigma, the noise and the inverse of the range are exponential.
        exponential = [(RANGE, -1, self.range), (SIGMA, 1, self.sigma), (NOISE, 1, self.noise)]
        exponential += zip(st.background_logs, (-1, 1), self.background, strict=False)
        for where, sign, median in exponential:
            x = sign * (u[where] - np.log(median))
            rate = np.log(2) * np.exp(x)
            value += x - rate
            gradient[where], curvature[where] = sign * (1 - rate), rate
        precision = np.diag(curvature)

        if st.background:
            gap = np.zeros(st.size)
            gap[[st.background_logs[0], RANGE]] = _ORDERING, -_ORDERING
            x = gap @ u - _ORDERING * np.log(2)
            value += log_expit(x)
            gradient += expit(-x) * gap
            precision += expit(x) * expit(-x) * np.outer(gap, gap)
        return float(value), gradient, precision
