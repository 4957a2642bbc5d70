"""The `LatentPosterior` of the Laplace engine."""

from __future__ import annotations

import numpy as np

from pyfns.support.threads import serial_blas

from ..objective import Estimate
from ..posterior import Prediction
from ..prior import Prior
from ..sites import Sites
from .approximation import GaussianApproximation
from .prediction import LaplacePrediction


class LaplacePosterior(GaussianApproximation):
    def at(self, sites: Sites) -> Prediction:
        return LaplacePrediction(self, sites)

    def _at_one_site(self) -> LaplacePrediction:
        return LaplacePrediction(self, self.problem.sites.take(slice(1)))

    def dense_covariance_with_fitted(self) -> np.ndarray:
        return self._at_one_site().dense_covariance_with_fitted() @ self._to_dense.T

    def coef_covariance_given(self, estimate: Estimate, prior: Prior) -> np.ndarray:
        """Maximum likelihood gives the joint information's in every family but the normal.

        Where the fixed effects `b` are profiled out, that is `Cov(b | theta) + J Cov(theta) J'`, with `J = db/dtheta`.
        """
        covariance, problem = super().coef_covariance_given(estimate, prior), self.problem
        profiled = not problem.reml and not self.structure.coefficients
        if not profiled or self.structure.family.normal or not estimate.free.size or not problem.data.p:
            return covariance
        with serial_blas():
            J = problem.fixed.to_coef @ self._at_one_site().fixed_slopes(estimate.free)
        spread = J @ estimate.root(prior)[estimate.free]
        return covariance + spread @ spread.T
