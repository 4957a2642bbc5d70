"""Smoothness penalties from the data, by the Laplace approximation of the marginal likelihood, under a prior."""

from __future__ import annotations

import numpy as np

from .objective import Objective, Point

USUAL_BOUND = 2.0  # the prior mean of `log C_NS` is the log of this, and without data `C_NS` stays here
_LOG_LOG_BOUNDS = np.log(np.log([1.001, 1e6]))
_LARGEST_MOVE = 1.5
_SWEEPS = 60


def bound_prior(level: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The log density of `level = log log C_NS`, where `log C_NS` is exponential, and minus its curvature."""
    x = level - np.log(np.log(USUAL_BOUND))
    return x - np.exp(x), np.exp(x)


class Penalties:
    """Fellner-Schall updates on the quadratic model of the likelihood, so they cost no evaluation.

    With `z` a group's coefficients over their prior SD, and `e` their effective number and `x` its `log C_NS`
    over the prior mean of that, the posterior of `log log C_NS` is flat where `z'z + 1 = e + x`. An update
    multiplies the SD, and so `log C_NS`, by the root of the ratio of the two sides.
    """

    def __init__(self, objective: Objective) -> None:
        self._objective = objective
        self._last = np.zeros(len(objective.auto))
        self._damping = np.ones(len(objective.auto))

    def update(self, point: Point, information: np.ndarray) -> float:
        """Move the objective's bounds. Returns about how much that raises the log marginal likelihood."""
        objective, theta = self._objective, point.theta
        groups = [objective.varying[name] for name in objective.auto]
        level = np.log(np.log([objective.prior.bounds[name] for name in objective.auto]))
        low, high = np.clip([level - _LARGEST_MOVE, level + _LARGEST_MOVE], *_LOG_LOG_BOUNDS) - level
        gradient, precision = objective.total(point)[1], objective.log_prior(theta)[2]
        move, marginal = np.zeros(len(groups)), []
        for _ in range(_SWEEPS):
            extra = np.zeros(len(theta))
            for group, shift in zip(groups, move, strict=True):
                extra[group] = precision[group, group] * np.expm1(-2 * shift)
            hessian, slope = information + precision + np.diag(extra), gradient - extra * theta
            inverse, weight = np.linalg.inv(hessian), np.diag(precision) + extra
            step = inverse @ slope
            belief, excess = bound_prior(level + move)
            marginal.append(
                (slope @ step - extra @ theta**2 - np.linalg.slogdet(hessian)[1]) / 2
                - move @ list(map(len, groups))
                + belief.sum()
            )
            effective = np.array([np.sum(inverse[g] * information[g]) for g in groups])
            squares = np.array([weight[g] @ (theta + step)[g] ** 2 for g in groups])
            change = np.log((squares + 1) / (np.maximum(effective, 0) + excess)) / 2
            move, before = np.clip(move + change, low, high), move
            if np.abs(move - before).max() < 1e-3:
                break
        self._damping = np.where(move * self._last < 0, self._damping * 0.7, self._damping)
        self._last = move
        objective.set_bounds(
            dict(zip(objective.auto, np.exp(np.exp(level + self._damping * move)), strict=True))
        )
        return float(abs(marginal[-1] - marginal[0]) * self._damping.max())
