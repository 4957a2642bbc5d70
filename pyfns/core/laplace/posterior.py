"""The `LatentPosterior` of the Laplace engine."""

from __future__ import annotations

import numpy as np

from ..posterior import Prediction
from ..sites import Sites
from .approximation import GaussianApproximation
from .prediction import LaplacePrediction


class LaplacePosterior(GaussianApproximation):
    def at(self, sites: Sites) -> Prediction:
        return LaplacePrediction(self, sites)

    def dense_covariance_with_fitted(self) -> np.ndarray:
        return (
            LaplacePrediction(self, self.problem.sites.take(slice(1))).dense_covariance_with_fitted()
            @ self._to_dense.T
        )
