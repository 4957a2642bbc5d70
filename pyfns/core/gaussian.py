"""The Gaussian log-likelihood, with its exact gradient and its average information."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyfns.support.threads import serial_blas

from .ad import FactorisationError
from .ad.backend import Backend
from .arrays import Array, namespace
from .data import Data, Group
from .field import Field, State
from .operator import Assembly, Operator
from .routes import Route, RouteType, choose_route
from .structure import Structure

KEPT_FACTORS = 3
_DIRECTIONS = 48  # parameters handled at once in the information, which bounds its memory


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

    @cached_property
    def noise_columns(self) -> list[np.ndarray]:
        return [self.structure.noise_columns(group.coords) for group in self.data.groups]

    @cached_property
    def routes(self) -> list[RouteType]:
        sizes = [group.points.n for group in self.data.groups]
        each = self.memory / min(len(sizes), KEPT_FACTORS + 1)
        return [self.route or choose_route(self.structure, self.backend, n, memory=each) for n in sizes]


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


def gram_matrix(alpha: Array, gathered: Array, noise: Array, D: Array) -> Array:
    """`y' S^-1 y = alpha' noise alpha + l' D l`, a form that does not cancel."""
    return alpha.T @ (noise[:, None] * alpha) + (gathered.mT @ (D[:, :, None] * gathered)).sum(axis=0)


class Evaluation:
    """The likelihood at one `phi`: its `value` and, if asked for, its `gradient`.

    Raises `FactorisationError` where the parameters are too extreme for float64.
    """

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
        problem, st, groups = self.problem, self.problem.structure, self.problem.data.groups
        self.assembly = Assembly(st, self.phi)
        operator = self.assembly.operator
        invert = gradient and any(route.needs_inverses for route in problem.routes)
        self.field = Field(st, operator, problem.backend, invert)
        self._own_noise = [st.noise_variance(self.phi, columns) for columns in problem.noise_columns]
        self.noise = [own + group.known_variance for own, group in zip(self._own_noise, groups, strict=True)]

        self.logdet, self.grams, noise_bars = 0.0, [], []
        bar = Operator(*map(np.zeros_like, operator))
        for index, group in enumerate(groups):
            route, weight = self.route(index), len(group.replicates)
            state = route.condition(group.columns)
            self.states.append(state)
            self.grams.append(
                gram_matrix(state.alpha, self.field.gather(state.l), self.noise[index], operator.D)
            )
            if gradient:
                part, noise_bar = route.logdet_gradient()
                bar = bar.plus(-weight / 2, part)
                noise_bars.append(-weight / 2 * noise_bar)
            self.logdet += weight * route.logdet
            del route
        self.fixed = FixedEffects(
            problem.data, self.grams, self.logdet, problem.restricted, problem.fixed_precision
        )
        self.value = float(self.fixed.value)
        if not gradient:
            return

        by_noise = np.zeros(len(st.noise_parameters))
        for index, group in enumerate(groups):
            part, noise_bar = self._quadratic_gradient(group, self.states[index])
            bar = bar.plus(1 / 2, part)
            by_log_sd = self._own_noise[index] * (2 * noise_bars[index] + noise_bar)
            by_noise += by_log_sd @ problem.noise_columns[index]
        self.gradient, self.log_k0_slope = self.assembly.pull_back(bar)
        self.gradient[st.noise_parameters] = by_noise

    def route(self, index: int) -> Route:
        """A group's factorised covariance. The first few are kept, and the others made again."""
        if index in self._routes:
            return self._routes[index]
        route = self.problem.routes[index](
            self.field, self.problem.data.groups[index].points, self.noise[index]
        )
        if index < KEPT_FACTORS:
            self._routes[index] = route
        return route

    def _quadratic_gradient(self, group: Group, state: State) -> tuple[Operator, np.ndarray]:
        """The gradient of `alpha' S alpha` at fixed `alpha`, summed over the residuals and the design's share."""
        (alpha, l, x), r = state, len(group.replicates)
        weighted, gathered = alpha, self.field.gather(l)
        paired = gathered
        if self.problem.data.p:
            residuals = group.residual_weights(self.fixed.gamma)
            weight = residuals @ residuals.T
            if self.problem.restricted:
                weight[r:, r:] += (group.loadings @ self.fixed.covariance @ group.loadings.mT).sum(axis=0)
            weighted, paired, x = alpha @ weight, gathered @ weight, x @ weight
        by_a = x.reshape(len(x), -1) @ (group.points.matrix.T @ alpha).ravel()
        bar = self.field.quadratic_gradient(l, x, by_a, np.vecdot(gathered, paired))
        return bar, np.vecdot(alpha, weighted)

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
                route, group = self.route(index), data.groups[index]
                for r in (r for i, r in chosen if i == index):
                    g = slopes[index, r]
                    white = route.whiten(g)
                    total += g.T @ white
                    cross += group.loadings[r].T @ (group.columns[:, len(group.replicates) :].T @ white)
        total -= cross.T @ self.fixed.covariance @ cross
        return (total + total.T) * data.n / (4 * used)

    def _covariance_slopes(
        self, parameters: np.ndarray, chosen: list[tuple[int, int]]
    ) -> dict[tuple[int, int], np.ndarray]:
        """`dS S^-1 r` for each chosen group and replicate in it, with a column per parameter."""
        groups, noise_parameters = self.problem.data.groups, self.problem.structure.noise_parameters
        states = {
            (i, r): State(
                *(part @ groups[i].residual_weights(self.fixed.gamma)[:, r] for part in self.states[i])
            )
            for i, r in chosen
        }
        of_noise = 2.0 * (noise_parameters[:, None] == parameters)
        slopes = {
            (i, r): (self._own_noise[i] * state.alpha)[:, None] * self.problem.noise_columns[i] @ of_noise
            for (i, r), state in states.items()
        }
        others = np.flatnonzero(~of_noise.any(axis=0))
        for some in np.array_split(others, -(-len(others) // _DIRECTIONS)) if len(others) else []:
            derivatives = self.assembly.push_forward(parameters[some])
            for (i, r), (alpha, l, x) in states.items():
                A = groups[i].points.matrix
                slopes[i, r][:, some] = A @ self.field.covary_slopes(A.T @ alpha, l, x, derivatives)
        return slopes
