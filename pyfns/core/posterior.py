"""The field and the fixed effects given the data, at fixed parameters."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.linalg import block_diag

from pyfns.support.threads import serial_blas

from .components.subgrid import shortfall
from .elements import Projector
from .gaussian import Evaluation, FixedEffects, Problem
from .kriging import prior_covariance

DRAWS_AT_ONCE = 64


class Posterior:
    """Predictions. It keeps what lives on the mesh's pattern, and no block factor.

    `coef` and `coef_covariance` are in the user's units. `loglik` leaves out their prior.
    """

    def __init__(self, evaluation: Evaluation) -> None:
        self.problem: Problem = evaluation.problem
        self.phi = evaluation.phi
        self.fields, self._noise, self._fixed = evaluation.fields, evaluation.noise, evaluation.fixed
        data = self.problem.data
        with serial_blas():
            self._kriging = evaluation.kriging()
        self._places = {
            code: (i, r) for i, g in enumerate(data.groups) for r, code in enumerate(g.replicates)
        }
        self.coef = data.least_squares + data.to_coef @ self._fixed.gamma
        self.coef_covariance = data.to_coef @ self._fixed.covariance @ data.to_coef.T
        self.loglik = float(
            FixedEffects(data, evaluation.grams, evaluation.logdet, self.problem.restricted).value
        )

    def _variance(self, index: int, part: int | None, points: Projector) -> np.ndarray:
        with serial_blas():
            return self._kriging.variance(index, part, points)

    def _means(self, replicate: int, part: int | None = None) -> np.ndarray:
        """At the vertices, the field that a replicate's residual would give, and each column of its design."""
        index, r = self._places[replicate]
        group = self.problem.data.groups[index]
        own = np.eye(len(group.replicates), 1, -r)
        return self._kriging.means(index, part, block_diag(own, group.loadings[r]))

    def field_mean(self, replicate: int) -> np.ndarray:
        """The mean of the field at the vertices."""
        return self._means(replicate) @ np.append(1, -self._fixed.gamma)

    def sum_variances(self, loadings: Mapping[int, sp.csr_array], X: np.ndarray) -> np.ndarray:
        """The variances of some sums of the fields and the fixed effects.

        `loadings` has each replicate's weights, (vertices, sums), and `X` those of the fixed effects, a row per sum.
        """
        data, variances, last = self.problem.data, np.zeros(len(X)), None
        unexplained = X @ data.to_coef
        for replicate in sorted(loadings, key=self._places.__getitem__):
            index, weights = self._places[replicate][0], loadings[replicate]
            if index != last:
                last, interpolate = index, self._kriging.interpolator(index)
            unexplained -= weights.T @ self._means(replicate)[:, 1:]
            used = np.unique(weights.nonzero()[1])
            for start in range(0, len(used), DRAWS_AT_ONCE):
                some = used[start : start + DRAWS_AT_ONCE]
                z = weights[:, some].toarray()
                prior = self.fields.covary(z)
                variances[some] += np.sum(
                    z * (prior - interpolate(data.groups[index].points.matrix @ prior)), 0
                )
        return variances + np.vecdot(unexplained @ self._fixed.covariance, unexplained)

    def predict(
        self, replicate: int, points: Projector, X: np.ndarray, part: int | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean of the field, or of one `part` of it, and the variance of that plus `X b`."""
        index, means = self._places[replicate][0], points.matrix @ self._means(replicate, part)
        mean, unexplained = (
            means[:, 0] - means[:, 1:] @ self._fixed.gamma,
            X @ self.problem.data.to_coef - means[:, 1:],
        )
        variance = np.maximum(self._variance(index, part, points), 0)
        return mean, variance + np.vecdot(unexplained @ self._fixed.covariance, unexplained)

    def shortfall(self, replicate: int, points: Projector, part: int | None = None) -> np.ndarray:
        """What the mesh leaves out of `predict`'s variance.

        It is zero in a model without `Subgrid`, and may be negative near a vertex.
        """
        structure, mesh = self.problem.structure, self.problem.structure.elements
        fields = structure.hidden(self.phi, None if part is None else [part])
        if not fields or not points.n:
            return np.zeros(points.n)
        corners = mesh.triangles[points.triangle]
        index, (used, where) = self._places[replicate][0], np.unique(corners, return_inverse=True)
        vertices = Projector.at_vertices(mesh, used)
        whole = self._variance(index, None, vertices)
        own = whole if part is None else self._variance(index, part, vertices)
        precision = self.problem.data.groups[index].points.pairs @ (1 / self._noise[index])
        leverage = np.clip(precision[used] * whole, 0, 1)
        shown = np.maximum(self._variance(index, part, points), 0)
        return shortfall(fields, points, shown, own[where], leverage[where])

    def draw_coef(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draws of the fixed effects of the orthonormal design, a column each."""
        root = np.linalg.cholesky(self._fixed.covariance)
        return self._fixed.gamma[:, None] + root @ rng.standard_normal((len(root), count))

    def draw_fields(
        self, replicate: int, gammas: np.ndarray, rng: np.random.Generator
    ) -> Iterator[np.ndarray]:
        """Draws at the vertices given `gammas`, a few columns at a time: prior draws, corrected by kriging."""
        index, r = self._places[replicate]
        group, noise = self.problem.data.groups[index], self._noise[index]
        design = group.columns[:, len(group.replicates) :] @ group.loadings[r]
        with serial_blas():
            interpolate = self._kriging.interpolator(index)
            for start in range(0, gammas.shape[1], DRAWS_AT_ONCE):
                gamma = gammas[:, start : start + DRAWS_AT_ONCE]
                prior = self.fields.draw(gamma.shape[1], rng)
                errors = np.sqrt(noise)[:, None] * rng.standard_normal((len(noise), gamma.shape[1]))
                misfit = group.columns[:, [r]] - design @ gamma - group.points.matrix @ prior - errors
                yield prior + interpolate(misfit)

    @cached_property
    def prior_covariance(self) -> np.ndarray:
        """The field's covariance before any data, on the pattern."""
        return prior_covariance(self.fields)
