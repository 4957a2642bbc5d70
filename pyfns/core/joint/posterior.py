"""The predictor at any rows given the data, at fixed parameters. New rows join the model with a weight of zero."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pyfns.support.threads import serial_blas

from ..components.subgrid import LocalMatern, mean_excess, mean_shortfall, shortfall
from ..elements import Projector
from ..families import SubgridRole
from ..field import Fields
from ..kriging import prior_covariance
from ..posterior import DRAWS_AT_ONCE
from .absorbed import absorbed_shares, share_at_vertices
from .covariance import Covariance
from .independent import WithIndependentEffects
from .laplace import Laplace
from .layers import Sites, layers_at
from .mode import Conditioned, Linear
from .routes import Plan

_TAIL = 0.02  # of a draw's size, at which the series for negative weights ends
_SUMS_AT_ONCE = 16


class JointPosterior:
    """It keeps a few numbers per row, and no factor. `coef` and `coef_covariance` are in the user's units.

    `mode`, `variances`, `weights` and `alpha` belong to the fitted rows: the predictor's mode and variance, and minus
    the second and plus the first derivative of the log density there. Any independent effects, whose variances are
    `independent`, are integrated out of all four.
    """

    def __init__(self, evaluation: Laplace) -> None:
        self.problem = problem = evaluation.problem
        self.phi, self.observed, self.alpha = evaluation.phi, evaluation.observed, evaluation.state.a
        self.independent = problem.independent(self.phi) if problem.independent else np.zeros(problem.data.n)
        with serial_blas():
            given, skew = evaluation.conditioned, evaluation.skew
            self._family_pulls = evaluation.family_slopes[1] / (1 + given.weights * self.independent)
            if isinstance(given.route, WithIndependentEffects):
                given = Conditioned(given.route.shared, given.route.reduced, problem.linear)
            elif problem.structure.coefficients:
                given = Conditioned(given.route, given.weights, problem.linear)
            self.variances = given.route.variances() + np.vecdot(
                given.unexplained @ given.covariance, given.unexplained
            )
        self.mode, self.weights = evaluation.mode - self.independent * self.alpha, given.weights
        self.skew = skew._replace(u=skew.u - self.independent * skew.a)
        self.coef, self.loglik = problem.to_coef @ evaluation.coef, float(evaluation.value)
        self.coef_shift = problem.to_coef[:, : len(self.skew.coef)] @ self.skew.coef
        self.coef_covariance = problem.to_coef @ given.covariance @ problem.to_coef.T
        if problem.fixed_precision and problem.restricted and problem.quadratic:
            self.loglik = replace(problem, fixed_precision=0.0).evaluate(self.phi).value

    def score_slopes(self, entries: np.ndarray) -> np.ndarray:
        """The derivatives of `alpha` in `phi[entries]`, while the `mode` is held: (rows, entries)."""
        slopes = np.einsum("kn,kne->ne", self._family_pulls, self.observed.push_forward(entries))
        if independent := self.problem.independent:
            slopes -= (self.weights * self.alpha)[:, None] * independent.slopes(self.phi, entries)
        return slopes

    def seen_excess(self, fields: list[tuple[LocalMatern, np.ndarray]]) -> list[float] | None:
        """What `shortfall` takes as `seen`, for some of the model's `fields`."""
        structure, sites = self.problem.structure, self.problem.sites
        if structure.noise_takes_roughness:
            return None
        if not (share := share_at_vertices(sites)):
            return [0.0] * len(fields)
        points = Projector(structure.elements, sites.triangle, sites.weights)
        return [share * mean_excess(field, theta, points) for field, theta in fields]

    @cached_property
    def fields(self) -> Fields:
        """The fields on the mesh, at one time."""
        whole = self.problem.structure
        spatial = replace(whole, others=tuple(c for c in whole.others if c.elements is whole.elements))
        return Fields(spatial, self.phi[whole.table.places(spatial.table)], self.problem.backend)

    @cached_property
    def prior_covariance(self) -> np.ndarray:
        """Their covariance before any data, on the pattern."""
        return prior_covariance(self.fields)


class JointPrediction:
    """The predictor at `sites`, whose fixed effects have the matrix `X`. It leaves out any offset."""

    def __init__(self, posterior: JointPosterior, sites: Sites, X: np.ndarray) -> None:
        self._posterior, problem = posterior, posterior.problem
        self._n, self._sites, corners = problem.data.n, sites, Sites(*(part[:0] for part in sites))
        if problem.structure.subgrids:
            corners, self._corner = sites.corners(problem.structure.elements.triangles)
        self.layers = layers_at(problem.structure, problem.sites.then(sites).then(corners))
        self.plan = Plan(problem.structure, self.layers, problem.backend, self._n, problem.route)
        self._own = slice(self._n, self._n + len(X))
        self._design = np.vstack(
            [problem.linear.X, X @ problem.to_coef, np.zeros((len(corners.time), problem.data.p))]
        )
        self._weights = self._padded(posterior.weights)

    def _padded(self, fitted: np.ndarray) -> np.ndarray:
        return np.concatenate([fitted, np.zeros((len(self._design) - len(fitted), *fitted.shape[1:]))])

    @cached_property
    def _covariance(self) -> Covariance:
        return self.plan.covariance(self._posterior.phi)

    def _condition(self, weights: np.ndarray) -> Conditioned:
        problem = self._posterior.problem
        route = self.plan.route(self._covariance, weights)
        return Conditioned(route, weights, Linear(self._design, *problem.linear[1:]))

    @cached_property
    def _given(self) -> Conditioned:
        return self._condition(self._weights)

    def latent(self, parts: Collection[int] | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The mode and the mean of the sum of the latent components, or of some `parts`."""
        return self._whole_latent if parts is None else self._latent(parts)

    @cached_property
    def _whole_latent(self) -> tuple[np.ndarray, np.ndarray]:
        return self._latent(None)

    def _latent(self, parts: Collection[int] | None) -> tuple[np.ndarray, np.ndarray]:
        pulls = self._padded(np.column_stack([self._posterior.alpha, self._posterior.skew.a]))
        mode, shift = self._covariance.times(pulls, parts)[self._own].T
        return mode, mode + shift

    def variances(self, parts: Collection[int] | None = None) -> np.ndarray:
        """The variances of the whole predictor, or of the sum of some latent `parts`."""
        given = self._given
        unexplained = given.unexplained
        if parts is not None:
            unexplained = self._covariance.times(given.weights[:, None] * unexplained, parts)
        variances = np.maximum(given.route.variances(parts), 0) + np.vecdot(
            unexplained @ given.covariance, unexplained
        )
        return variances[self._own]

    def shortfall(self, parts: Collection[int] | None = None) -> np.ndarray:
        """What the mesh leaves out of `variances`. It is zero without `Subgrid`, and may be negative near a vertex."""
        return self.subgrid(parts)[0]

    def subgrid(self, parts: Collection[int] | None = None) -> tuple[np.ndarray, np.ndarray | None]:
        """The `shortfall`, and the part of it that the fit has absorbed: None unless its likelihood leaves that out.

        Such a fit cannot tell a triangle's corners from its middle, so the absorbed part is even within triangles.
        """
        problem, structure = self._posterior.problem, self._posterior.problem.structure
        if not (fields := structure.hidden(self._posterior.phi, parts)):
            return np.zeros(len(self._sites.time)), None
        on_mesh = [
            k for k, component in enumerate(structure.latent) if component.elements is structure.elements
        ]
        whole, own = (
            self._given.route.variances(each) for each in (on_mesh, on_mesh if parts is None else parts)
        )
        A, corner = self.layers[0].matrix, self._own.stop + self._corner
        leverage = np.clip(A @ (A.power(2).T @ self._weights) * whole, 0, 1)
        points = Projector(structure.elements, self._sites.triangle, self._sites.weights)
        temporal = structure.temporal if fields[0][0] is structure.first else None
        growth = temporal.growth(self._sites.time) if temporal else None
        shown, seen = np.maximum(own[self._own], 0), self._posterior.seen_excess(fields)
        short = shortfall(fields, points, shown, own[corner], leverage[corner], growth, seen)
        if structure.subgrid_role is not SubgridRole.ABSORBED:
            return short, None
        share = points.matrix @ absorbed_shares(structure.elements, problem.sites)
        absorbed = share * mean_shortfall(fields, points, own[corner], leverage[corner], growth)
        return (1 - share) * short + absorbed, absorbed

    def hidden_draws(
        self, short: np.ndarray, places: np.ndarray, count: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Draws with the variances `short`, independent between the `places` that the rows have codes of.

        At one place the changing field's share follows that field's correlation in time, and the rest persists.
        """
        structure, (layer, _) = self._posterior.problem.structure, self.layers[0].take(self._own)
        places = np.unique(places * (layer.series.max() + 1) + self._sites.replicate, return_inverse=True)[1]
        draws, short = rng.standard_normal((places.max() + 1, count))[places], np.maximum(short, 0)
        if structure.temporal is None:
            return np.sqrt(short)[:, None] * draws
        changing = np.clip(self.shortfall([0]), 0, short) if len(structure.subgrids) > 1 else short
        draws *= np.sqrt(short - changing)[:, None]
        copy, scale = (
            layer.nodes[:, 0] // layer.elements.n,
            changing / structure.temporal.growth(self._sites.time),
        )
        state = np.zeros((places.max() + 1, count))
        together = np.split(np.argsort(copy), np.cumsum(np.bincount(copy))[:-1])
        for rows, r, d in zip(together, *self._covariance.links(layer), strict=True):
            state = r * state + np.sqrt(d) * rng.standard_normal(state.shape)
            draws[rows] += np.sqrt(scale[rows])[:, None] * state[places[rows]]
        return draws

    def sums(self, loadings: sp.csr_array, entries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each column's weighted sum of the predictor: its variance, and its mode's slopes in `phi[entries]`."""
        posterior, count = self._posterior, loadings.shape[1]
        by_covariance = self._covariance.slopes(self._padded(posterior.alpha), entries)
        by_family = posterior.score_slopes(entries)
        variances, slopes = np.empty(count), np.empty((count, len(entries)))
        for start in range(0, count, _SUMS_AT_ONCE):
            some = slice(start, min(start + _SUMS_AT_ONCE, count))
            columns = np.zeros((len(self._weights), some.stop - start))
            columns[self._own] = loadings[:, some].toarray()
            moved = self._given.times(columns)
            variances[some] = np.sum(columns * moved, axis=0)
            slopes[some] = (columns - self._weights[:, None] * moved).T @ by_covariance
            slopes[some] += moved[: self._n].T @ by_family
        return variances, slopes

    def slopes(self, entries: np.ndarray, parts: Collection[int]) -> np.ndarray:
        """The slopes in `phi[entries]` of the mode of the sum of some latent `parts`, which share no parameter."""
        posterior, structure, weights = (
            self._posterior,
            self._posterior.problem.structure,
            self._weights[:, None],
        )
        direct = self._covariance.slopes(self._padded(posterior.alpha), entries)
        by_family = posterior.score_slopes(entries)
        pull = self._padded(by_family) - weights * direct
        own = np.isin(entries, np.concatenate([structure.places[structure.latent[k]] for k in parts]))
        indirect = self._covariance.times(pull - weights * self._given.times(pull), parts)
        return (direct * own + indirect)[self._own]

    def deviations(self, count: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """Draws of the predictor less its mean, a few columns at a time: prior draws, corrected by kriging.

        With `N` the negative part of the weights and `K` the covariance without it, `C = K + K N K + K N C N K`.
        """
        positive, negative = np.maximum(self._weights, 0), np.maximum(-self._weights, 0)[:, None]
        given = self._condition(positive) if negative.any() else self._given
        root = np.linalg.cholesky(given.covariance)

        def draw(columns: int) -> np.ndarray:
            prior = self._covariance.draw(columns, rng)
            pull = positive[:, None] * prior + np.sqrt(positive)[:, None] * rng.standard_normal(prior.shape)
            return (
                prior
                - given.route.times(pull)
                + given.unexplained @ root @ rng.standard_normal((len(root), columns))
            )

        probe, rounds = rng.standard_normal((len(positive), 1)), 0
        size = float(np.sum(negative * probe**2))
        while np.sum(negative * probe**2) > _TAIL**2 * size and rounds < 50:
            probe, rounds = given.times(negative * probe), rounds + 1
        for start in range(0, count, DRAWS_AT_ONCE):
            draws = draw(columns := min(DRAWS_AT_ONCE, count - start))
            for _ in range(rounds):
                draws = draw(columns) + given.times(
                    negative * draws + np.sqrt(negative) * rng.standard_normal(draws.shape)
                )
            yield draws[self._own]
