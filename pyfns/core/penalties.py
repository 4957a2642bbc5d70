"""Smoothness penalties from the data, by the Laplace approximation of the marginal likelihood."""

from __future__ import annotations

import numpy as np

from .objective import Objective, Point

_LOG_LOG_BOUNDS = np.log(np.log([1.001, 1e6]))
_LARGEST_MOVE = 1.5
_SWEEPS = 60


class Penalties:
    """Fellner-Schall updates on the quadratic model of the likelihood, so they cost no evaluation.

    With `z` a group's coefficients over their prior SD, and `e` their effective number, the approximation is
    flat in that SD where `z'z = e`. An update multiplies the SD, and so `log C_NS`, by `sqrt(z'z / e)`.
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
            marginal.append(
                (slope @ step - extra @ theta**2 - np.linalg.slogdet(hessian)[1]) / 2
                - move @ list(map(len, groups))
            )
            effective = np.array([np.sum(inverse[g] * information[g]) for g in groups])
            squares = np.array([weight[g] @ (theta + step)[g] ** 2 for g in groups])
            change = np.log(np.maximum(squares, 1e-300) / np.maximum(effective, 1e-300)) / 2
            move, before = np.clip(move + change, low, high), move
            if np.abs(move - before).max() < 1e-3:
                break
        self._damping = np.where(move * self._last < 0, self._damping * 0.7, self._damping)
        self._last = move
        objective.set_bounds(
            dict(zip(objective.auto, np.exp(np.exp(level + self._damping * move)), strict=True))
        )
        return float(abs(marginal[-1] - marginal[0]) * self._damping.max())
