"""The Laplace approximation of the log-likelihood, with its exact gradient and its average information.

For Gaussian rows it is exact. docs/method.md has the formulas.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy.linalg import block_diag

from pyfns.support.threads import serial_blas

from ..ad import FactorisationError
from ..ad.backend import Backend
from ..components.base import RowVariance
from ..data import Data
from ..elements import Projector
from ..families import Response, SubgridRole
from ..families.base import IDENTITY
from ..structure import RowVariances, Structure
from .independent import WithIndependentEffects
from .layers import Layer, Sites, layers_at
from .mode import Linear, Search, State
from .observed import Observed
from .routes import Plan, Route

# The SD of the root mean square of each orthonormal direction of the fixed effects, on the link's scale.
_WEAK_SD = 5.0
# Tolerances of the mode: for a single value, on an optimiser's way, and for a start.
EXACT, CLIMBING, STARTING = 1e-21, 1e-15, 1e-3
_FOLDING = -2.0  # the row's variance is then three times what the other rows leave


@dataclass(frozen=True, eq=False)
class JointProblem:
    """A model with its rows. `data` has their rough values on the link's scale, less the `offset`.

    Fixed effects are integrated out if `restricted`, and else maximised over: with the other parameters where the
    structure has `coefficients`, and with the field where it has not. `fixed_precision` is that of their normal
    prior. With 0 the prior is flat for plain Gaussian rows, and weak for any others. `route` overrides the choice.
    Where `data` has fewer fixed effects than the user's design, `estimable` takes them to the user's.
    """

    structure: Structure
    data: Data
    backend: Backend
    sites: Sites
    response: Response
    offset: np.ndarray
    restricted: bool = True
    fixed_precision: float = 0.0
    route: type[Route] | None = None
    estimable: np.ndarray | None = None

    @property
    def quadratic(self) -> bool:
        return self.structure.family.is_quadratic(self.response)

    @cached_property
    def layers(self) -> list[Layer]:
        return layers_at(self.structure, self.sites)

    @cached_property
    def plan(self) -> Plan:
        return Plan(self.structure, self.layers, self.backend, self.data.n, self.route)

    def _row_variances(self, components: list[RowVariance]) -> RowVariances:
        points = Projector(self.structure.elements, self.sites.triangle, self.sites.weights)
        return RowVariances(self.structure, self.data.coords, points, components, self.sites.time)

    @cached_property
    def variances(self) -> RowVariances:
        """Those that make up the family's noise."""
        structure = self.structure
        return self._row_variances([*structure.errors, *structure.subgrids_as(SubgridRole.NOISE)])

    @cached_property
    def independent(self) -> RowVariances | None:
        """The variances of an independent effect for each observation, where the model has one."""
        subgrids = self.structure.subgrids_as(SubgridRole.EFFECT)
        return self._row_variances([*subgrids]) if subgrids else None

    @cached_property
    def to_coef(self) -> np.ndarray:
        """From the coefficients of `linear.X`, whose columns are orthogonal with mean squares of 1, to the user's."""
        return self._to_data_coef if self.estimable is None else self.estimable @ self._to_data_coef

    @property
    def _to_data_coef(self) -> np.ndarray:
        return self.data.to_coef * np.sign(np.diag(self.data.to_coef)) * np.sqrt(self.data.n)

    @cached_property
    def rough_coef(self) -> np.ndarray:
        return np.linalg.solve(self._to_data_coef, self.data.least_squares)

    @cached_property
    def linear(self) -> Linear:
        data, family, flat = self.data, self.structure.family, np.zeros((self.data.p,) * 2)
        X = data.design * np.sign(np.diag(data.to_coef)) * np.sqrt(data.n)
        if not self.restricted or self.fixed_precision or (self.quadratic and family.link is IDENTITY):
            return Linear(
                X,
                self.offset,
                np.zeros(data.p),
                self.restricted * self.fixed_precision * self.to_coef.T @ self.to_coef + flat,
            )
        rough = data.residual + X @ self.rough_coef
        sd = _WEAK_SD * ((rough.std() or 1) if family.link is IDENTITY else 1)
        return Linear(X, self.offset, X.mean(axis=0) * rough.mean(), np.eye(data.p) / sd**2)

    def evaluate(self, phi: np.ndarray, gradient: bool = False, near: np.ndarray | None = None) -> Laplace:
        return Laplace(self, phi, gradient, near, CLIMBING if gradient and near is not None else EXACT)


class Laplace:
    """The log-likelihood at one `phi`: its `value` and, if asked for, its `gradient`.

    The search for the `mode` of the predictor starts `near` it, or else at the rows' own values.
    """

    def __init__(
        self,
        problem: JointProblem,
        phi: np.ndarray,
        gradient: bool,
        near: np.ndarray | None,
        tolerance: float,
    ) -> None:
        self.problem, self.phi = problem, phi
        with serial_blas(), np.errstate(all="ignore"):
            try:
                self._evaluate(gradient, near, tolerance)
                if gradient:
                    self._differentiate()
            except np.linalg.LinAlgError as error:
                raise FactorisationError(f"The fixed effects cannot be estimated: {error}.") from None
        if not np.isfinite(self.value) or (gradient and not np.isfinite(self.gradient).all()):
            raise FactorisationError("The log-likelihood or its gradient is not finite.")

    def _evaluate(self, gradient: bool, near: np.ndarray | None, tolerance: float) -> None:
        problem, st, linear, coef = (
            self.problem,
            self.problem.structure,
            self.problem.linear,
            self.problem.rough_coef,
        )
        self.covariance = problem.plan.covariance(self.phi, gradient)
        self.fields = self.covariance.fields
        self.observed = Observed(
            st, problem.response, problem.variances, problem.data.known_variance, self.phi
        )
        if near is None:
            near = linear.offset + linear.X @ coef + problem.data.residual
        self._outer = st.places[st.coefficients] if st.coefficients else np.zeros(0, int)
        if st.coefficients:
            offset, coef = linear.offset + linear.X @ self.phi[self._outer], coef[:0]
            linear = Linear(linear.X[:, :0], offset, coef, np.zeros((0, 0)))
        route: Callable[[np.ndarray], Route] = partial(problem.plan.route, self.covariance)
        if problem.independent:
            route = partial(WithIndependentEffects, route, problem.independent(self.phi))
        search = Search(self.observed, linear, route)
        (self.state, value, _, _), self.conditioned = search.run(near, coef, tolerance)
        self.mode, self._X = search.eta(self.state), linear.X
        self.coef = self.phi[self._outer] if st.coefficients else self.state.coef
        self.value = value + self.observed.constant - self.conditioned.route.logdet / 2
        if problem.restricted:
            flat = problem.data.log_design - problem.data.p * np.log(2 * np.pi * problem.data.n)
            scale = np.linalg.slogdet(linear.precision)[1] if linear.precision.any() else -flat
            self.value += (
                2 * np.log(np.diag(np.linalg.cholesky(self.conditioned.covariance))).sum() + scale
            ) / 2

    @cached_property
    def variances(self) -> np.ndarray:
        """The predictor's, which include the fixed effects' share only where they are integrated out."""
        unexplained = self.conditioned.unexplained
        share = np.vecdot(unexplained @ self.conditioned.covariance, unexplained)
        return self.conditioned.route.variances() + self.problem.restricted * share

    @property
    def folding(self) -> bool:
        """Whether a negative weight has nearly used up a row's precision. The value runs to infinity as it does."""
        return bool((self.conditioned.weights * self.variances).min() < _FOLDING)

    @cached_property
    def skew(self) -> State:
        """What takes the mode to the mean, to second order."""
        if self.problem.quadratic:
            return State(*(0 * part for part in self.state))
        return self.conditioned.step(self._X, -self.variances * self.observed.weights(self.mode)[1] / 2)

    @cached_property
    def family_slopes(self) -> np.ndarray:
        return self.observed.slopes(self.mode)

    def _differentiate(self) -> None:
        given, skew = self.conditioned, self.skew
        columns, weight = np.column_stack([self.state.a, skew.a]), np.array([[1.0, 1.0], [1.0, 0.0]])
        if self.problem.restricted:
            columns = np.column_stack([columns, given.weights[:, None] * given.unexplained])
            weight = block_diag(weight, given.covariance)
        total = self.covariance.quadratic_gradient(columns, weight / 2).plus(
            -1 / 2, given.route.logdet_gradient()
        )
        value, first, second = self.family_slopes
        by_family = value + (skew.u + self._X @ skew.coef) * first + self.variances * second / 2
        self.bars, self.gradient = (
            total.operators,
            self.covariance.pull_back(total) + self.observed.pull_back(by_family),
        )
        if self.problem.independent and isinstance(given.route, WithIndependentEffects):
            # The same two terms as for `Sigma`, of which only the diagonal moves.
            by_variance = (np.vecdot(columns @ weight, columns) - given.route.logdet_slopes()) / 2
            self.gradient += self.problem.independent.pull_back(self.phi, by_variance)
        if self._outer.size:
            self.gradient[self._outer] = self.problem.linear.X.T @ (self.state.a + skew.a)

    def information(self, entries: np.ndarray, enough: float = np.inf) -> np.ndarray:
        """The average information of `phi[entries]`, in a form that holds where weights are zero.

        On the way it finds the derivatives of the mode in those entries, and keeps them as `mode_slopes`.
        """
        with serial_blas(), np.errstate(all="ignore"):
            g, moves = self.covariance.slopes(self.state.a, entries), self.observed.push_forward(entries)
            if self.problem.independent:
                g += self.state.a[:, None] * self.problem.independent.slopes(self.phi, entries)
            own, columns = np.nonzero(self._outer[:, None] == entries)
            g[:, columns] = np.sqrt(2) * self.problem.linear.X[:, own]  # their curvature is not halved
            s, weighted = (
                np.einsum("kn,kne->ne", self.family_slopes[1], moves),
                self.conditioned.weights[:, None] * g,
            )
            curved = np.einsum("jkn,kne->jne", self.observed.curvature(self.mode, self.family_slopes), moves)
            taken_back = self.conditioned.times(weighted - s)
            total = g.T @ (weighted - 2 * s) - (weighted - s).T @ taken_back
            self.mode_slopes = (g - taken_back) / np.where(np.isin(entries, self._outer), np.sqrt(2), 1)
            total += 2 * np.tensordot(moves, curved, ([0, 1], [0, 1]))
        return (total + total.T) / 4
