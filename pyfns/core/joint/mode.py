"""The most probable linear predictor at fixed parameters, by Newton's method.

A `State` holds the latent part `u` of the predictor together with `a = Sigma^-1 u`, so the prior's share of the log
density is `-a'u / 2`, and `Sigma` is never inverted. A step with any weights keeps the two in agreement.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..ad import FactorisationError
from .observed import Observed
from .routes import Route

_ROUNDING = 1e-7  # a promise below this that no longer falls is rounding
_STALE = 0.25  # a factor is kept for as long as each step promises at most this share of the one before
_MOST_STEPS = 300


class State(NamedTuple):
    a: np.ndarray
    u: np.ndarray
    coef: np.ndarray

    def plus(self, length: float, other: State) -> State:
        return State(*(mine + length * theirs for mine, theirs in zip(self, other, strict=True)))


class Position(NamedTuple):
    """A state with its joint log density, less the constants, and the first two derivatives of the rows' share."""

    state: State
    value: float
    alpha: np.ndarray
    second: np.ndarray


class Linear(NamedTuple):
    """The predictor's part `offset + X coef`, with a normal prior on `coef` whose `precision` may be zero."""

    X: np.ndarray
    offset: np.ndarray
    mean: np.ndarray
    precision: np.ndarray


class Conditioned:
    """The predictor's covariance at some `weights`, with the fixed effects integrated out.

    That is `C + unexplained covariance unexplained'`, where `covariance` is that of the fixed effects.
    """

    def __init__(self, route: Route, weights: np.ndarray, linear: Linear) -> None:
        self.route, self.weights, weighted = route, weights, weights[:, None] * linear.X
        self.unexplained = linear.X - route.times(weighted)
        precision = weighted.T @ self.unexplained + linear.precision
        self.covariance = np.linalg.inv((precision + precision.T) / 2)

    def times(self, columns: np.ndarray) -> np.ndarray:
        return self.route.times(columns) + self.unexplained @ (
            self.covariance @ (self.unexplained.T @ columns)
        )

    def step(self, X: np.ndarray, pull: np.ndarray, coef_pull: np.ndarray | float = 0.0) -> State:
        """The response to a `pull` on the predictor, and one more on the fixed effects alone."""
        coef = self.covariance @ (self.unexplained.T @ pull + coef_pull)
        change = self.route.times(pull[:, None])[:, 0] + self.unexplained @ coef
        return State(pull - self.weights * change, change - X @ coef, coef)


@dataclass(frozen=True, eq=False)
class Search:
    observed: Observed
    linear: Linear
    route: Callable[[np.ndarray], Route]

    def eta(self, state: State) -> np.ndarray:
        return self.linear.offset + self.linear.X @ state.coef + state.u

    def at(self, state: State) -> Position:
        values, alpha, second, _ = self.observed(self.eta(state))
        gap = state.coef - self.linear.mean
        prior = state.a @ state.u + gap @ self.linear.precision @ gap
        return Position(state, float(values.sum() - prior / 2), alpha, second)

    def _conditioned(self, weights: np.ndarray) -> Conditioned:
        return Conditioned(self.route(weights), weights, self.linear)

    def _along(self, here: Position, direction: State, length: float) -> Position:
        """The first position, going back from `length`, that is no lower."""
        for _ in range(40):
            trial = self.at(here.state.plus(length, direction))
            if trial.value >= here.value - 1e-11 * (1 + abs(here.value)):
                return trial
            length /= 2
        return here

    def run(self, near: np.ndarray, coef: np.ndarray, tolerance: float) -> tuple[Position, Conditioned]:
        """The mode and the covariance there, from a predictor `near` it and rough fixed effects.

        Steps take the sizes of the weights, and are made conjugate while they share a factor. They end when
        twice the rise that one promises is below the `tolerance` per row.
        """
        X, precision, state = self.linear.X, self.linear.precision, State(0 * near, 0 * near, coef)
        _, alpha, second, _ = self.observed(near)
        current = self._conditioned(np.abs(second))
        pull = alpha + current.weights * (near - self.eta(state))
        here = self._along(self.at(state), current.step(X, pull, precision @ (self.linear.mean - coef)), 1.0)
        direction, last = None, np.inf
        for _ in range(_MOST_STEPS):
            state, _, alpha, second = here
            pull, coef_pull = alpha - state.a, X.T @ state.a + precision @ (self.linear.mean - state.coef)

            def slope(move: State, pull: np.ndarray = pull, coef_pull: np.ndarray = coef_pull) -> float:
                return float(pull @ (move.u + X @ move.coef) + coef_pull @ move.coef)

            def curvature(one: State, other: State, second: np.ndarray = second) -> float:
                rows = -second * (one.u + X @ one.coef) @ (other.u + X @ other.coef)
                return float(rows + one.a @ other.u + one.coef @ precision @ other.coef)

            step = current.step(X, pull, coef_pull)
            promise = slope(step)
            if not np.isfinite(promise):
                break
            if promise < tolerance * len(near) or _ROUNDING > promise > 0.9 * last:
                weights = self.observed.weights(self.eta(state))[0]
                if not np.allclose(weights, current.weights, 10 * np.sqrt(tolerance), 0):
                    del current  # its factor is as large as the next one
                    current = self._conditioned(weights)
                return here, current
            if promise > _STALE * last and not np.allclose(np.abs(second), current.weights, 0.05, 0):
                del current
                current, direction, last = self._conditioned(np.abs(second)), None, np.inf
                continue
            if direction is not None and curvature(direction, direction) > 0:
                bent = step.plus(-curvature(step, direction) / curvature(direction, direction), direction)
                step = bent if slope(bent) > promise / 2 else step
            length = slope(step) / max(curvature(step, step), slope(step) / 4)
            here, direction, last = self._along(here, step, length), step, promise
        raise FactorisationError("The field has no most probable value, or the search for it failed.")
