"""The Gaussian log-likelihood, with its exact gradient and its average information."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyfns.support.threads import serial_blas

from .ad import FactorisationError
from .ad.backend import Backend
from .arrays import Array, namespace
from .components.base import Operator
from .data import Data, Group
from .field import Fields, State
from .kriging import GroupKriging, Kriging
from .routes import Route, RouteType, choose_route
from .structure import RowVariances, Structure

KEPT_FACTORS = 3


@dataclass(frozen=True, eq=False)
class Problem:
    """A model with its data. Fixed effects are integrated out if `restricted`, and profiled out if not.

    `fixed_precision` is that of their normal prior, with 0 for a flat one. `route` overrides the choice,
    which stays within `memory` bytes.
    """

    structure: Structure
    data: Data
    backend: Backend
    restricted: bool = True
    fixed_precision: float = 0.0
    route: RouteType | None = None
    memory: float = np.inf
    quadratic = True

    @cached_property
    def variances(self) -> list[RowVariances]:
        return [RowVariances(self.structure, group.coords, group.points) for group in self.data.groups]

    @cached_property
    def routes(self) -> list[RouteType]:
        sizes = [group.points.n for group in self.data.groups]
        each = self.memory / min(len(sizes), KEPT_FACTORS + 1)
        return [self.route or choose_route(self.structure, self.backend, n, memory=each) for n in sizes]

    def evaluate(self, phi: np.ndarray, gradient: bool = False, near: np.ndarray | None = None) -> Evaluation:
        """There is no mode to search for, so `near` plays no part."""
        return Evaluation(self, phi, gradient)


class FixedEffects:
    """Generalised least squares, from each group's `columns' S^-1 columns`.

    `gamma` and `covariance` belong to the orthonormal design. `value` is the log-likelihood, given `logdet`.
    """

    def __init__(
        self, data: Data, grams: list[Array], logdet: Array, restricted: bool, prior: float = 0.0
    ) -> None:
        xp, U = namespace(logdet), data.to_coef
        precision, score = prior * U.T @ U, -prior * U.T @ data.least_squares
        squares = prior * data.least_squares @ data.least_squares
        for group, gram in zip(data.groups, grams, strict=True):
            r, C = len(group.replicates), group.loadings
            precision = precision + (C.mT @ gram[r:, r:] @ C).sum(axis=0)
            score = score + xp.einsum("rup,ur->p", C, gram[r:, :r])
            squares = squares + xp.trace(gram[:r, :r])
        self.covariance = xp.linalg.inv(precision)
        self.gamma = self.covariance @ score
        deviance = data.n * np.log(2 * np.pi) + logdet + squares - score @ self.gamma
        if restricted:
            deviance += (
                xp.linalg.slogdet(precision)[1] + data.log_design - data.p * np.log(prior or 2 * np.pi)
            )
        self.value = -deviance / 2


def gram_matrix(alpha: Array, gathered: list[Array], noise: Array, operators: list[Operator]) -> Array:
    """`y' S^-1 y = alpha' noise alpha + l' D l`, a form that does not cancel."""
    latent = (l.T @ (operator.D[:, None] * l) for l, operator in zip(gathered, operators, strict=True))
    return sum(latent, alpha.T @ (noise[:, None] * alpha))


class Evaluation:
    """The likelihood at one `phi`: its `value` and, if asked for, its `gradient`.

    Raises `FactorisationError` where the parameters are too extreme for float64.
    """

    mode = mode_slopes = None

    def __init__(self, problem: Problem, phi: np.ndarray, gradient: bool = False) -> None:
        self.problem, self.phi = problem, phi
        self.states: list[State] = []
        self._routes: dict[int, Route] = {}
        with serial_blas(), np.errstate(all="ignore"):
            try:
                self._evaluate(gradient)
            except np.linalg.LinAlgError as error:
                raise FactorisationError(f"The fixed effects cannot be estimated: {error}.") from None
        if not np.isfinite(self.value) or (gradient and not np.isfinite(self.gradient).all()):
            raise FactorisationError("The log-likelihood or its gradient is not finite.")

    def _evaluate(self, gradient: bool) -> None:
        problem, groups = self.problem, self.problem.data.groups
        invert = gradient and any(route.needs_inverses for route in problem.routes)
        self.fields = fields = Fields(problem.structure, self.phi, problem.backend, invert)
        self.noise = [
            own(self.phi) + g.known_variance for own, g in zip(problem.variances, groups, strict=True)
        ]
        self.logdet, self.grams, noise_bars = 0.0, [], []
        self.bars = [Operator(*map(np.zeros_like, operator)) for operator in fields.operators]

        def add(weight: float, parts: list[Operator]) -> None:
            self.bars = [bar.plus(weight, part) for bar, part in zip(self.bars, parts, strict=True)]

        for index, group in enumerate(groups):
            route, weight = self.route(index), len(group.replicates)
            self.states.append(state := route.condition(group.columns))
            gathered = [field.gather(l) for field, l in zip(fields, state.l, strict=True)]
            self.grams.append(gram_matrix(state.alpha, gathered, self.noise[index], fields.operators))
            if gradient:
                parts, noise_bar = route.logdet_gradient()
                add(-weight / 2, parts)
                noise_bars.append(-weight / 2 * noise_bar)
            self.logdet += weight * route.logdet
            del route
        self.fixed = FixedEffects(
            problem.data, self.grams, self.logdet, problem.restricted, problem.fixed_precision
        )
        self.value = float(self.fixed.value)
        if gradient:
            self.gradient = np.zeros(len(self.phi))
            for index, group in enumerate(groups):
                parts, noise_bar = self._quadratic_gradient(group, self.states[index])
                add(1 / 2, parts)
                self.gradient += problem.variances[index].pull_back(
                    self.phi, noise_bars[index] + noise_bar / 2
                )
            self.gradient += fields.pull_back(self.bars)

    def route(self, index: int) -> Route:
        """A group's factorised covariance. The first few are kept, and the others made again."""
        if index in self._routes:
            return self._routes[index]
        route = self.problem.routes[index](
            self.fields, self.problem.data.groups[index].points, self.noise[index]
        )
        if index < KEPT_FACTORS:
            self._routes[index] = route
        return route

    def kriging(self) -> Kriging:
        known = {i: r.known_covariance for i, r in self._routes.items() if r.known_covariance is not None}
        return GroupKriging(
            self.fields, self.problem.data, self.noise, self.states, self.problem.route, known
        )

    def _whitener(self, index: int) -> Callable[[np.ndarray], np.ndarray]:
        return self.route(index).whiten

    def _column_weights(self, group: Group) -> np.ndarray:
        """The weights of the pairs of a group's columns, which make its residuals and the design's share."""
        r, residuals = len(group.replicates), group.residual_weights(self.fixed.gamma)
        weight = residuals @ residuals.T
        if self.problem.restricted:
            weight[r:, r:] += (group.loadings @ self.fixed.covariance @ group.loadings.mT).sum(axis=0)
        return weight

    def _quadratic_gradient(self, group: Group, state: State) -> tuple[list[Operator], np.ndarray]:
        """The gradient of `alpha' S alpha` at fixed `alpha`, summed over the residuals and the design's share."""
        weight = self._column_weights(group)

        def weighted(columns: np.ndarray) -> np.ndarray:
            return columns @ weight if self.problem.data.p else columns

        z, bars = (group.points.matrix.T @ state.alpha).ravel(), []
        for field, l, x in zip(self.fields, state.l, map(weighted, state.x), strict=True):
            gathered = field.gather(l)
            bars.append(
                field.quadratic_gradient(
                    l, x, x.reshape(len(x), -1) @ z, np.vecdot(gathered, weighted(gathered))
                )
            )
        return bars, np.vecdot(state.alpha, weighted(state.alpha))

    def information(self, parameters: np.ndarray, enough: float = np.inf) -> np.ndarray:
        """The average information of `phi[parameters]`: `g' S^-1 g / 2` for `g = dS S^-1 r`, less the design's share.

        Once three replicates with `enough` observations between them are in, they stand for the others.
        """
        data = self.problem.data
        chosen: list[tuple[int, int]] = []
        used = 0
        for index, group in enumerate(data.groups):
            for r in range(len(group.replicates) if group.points.n else 0):
                if len(chosen) < 3 or used < enough:
                    chosen.append((index, r))
                    used += group.points.n
        total, cross = np.zeros((len(parameters),) * 2), np.zeros((data.p, len(parameters)))
        with serial_blas():
            slopes = self._covariance_slopes(parameters, chosen)
            for index in dict.fromkeys(index for index, _ in chosen):
                whiten, group = self._whitener(index), data.groups[index]
                for r in (r for i, r in chosen if i == index):
                    g = slopes[index, r]
                    white = whiten(g)
                    total += g.T @ white
                    cross += group.loadings[r].T @ (group.columns[:, len(group.replicates) :].T @ white)
        total -= cross.T @ self.fixed.covariance @ cross
        return (total + total.T) * data.n / (4 * used)

    def _covariance_slopes(
        self, parameters: np.ndarray, chosen: list[tuple[int, int]]
    ) -> dict[tuple[int, int], np.ndarray]:
        """`dS S^-1 r` for each chosen group and replicate in it, with a column per parameter."""
        groups, states, slopes = self.problem.data.groups, {}, {}
        for i, r in chosen:
            (alpha, l, x), own = self.states[i], groups[i].residual_weights(self.fixed.gamma)[:, r]
            states[i, r] = State(alpha @ own, [part @ own for part in l], [part @ own for part in x])
            slopes[i, r] = states[i, r].alpha[:, None] * self.problem.variances[i].slopes(
                self.phi, parameters
            )
        for k, columns, derivatives in self.fields.push_forward(parameters):
            for (i, r), (alpha, l, x) in states.items():
                A = groups[i].points.matrix
                slopes[i, r][:, columns] += A @ self.fields[k].covary_slopes(
                    A.T @ alpha, l[k], x[k], derivatives
                )
        return slopes
