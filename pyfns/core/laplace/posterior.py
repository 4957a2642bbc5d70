"""The `LatentPosterior` of the Laplace engine."""

from __future__ import annotations

from ..sites import Sites
from .approximation import GaussianApproximation
from .prediction import LaplacePrediction


class LaplacePosterior(GaussianApproximation):
    def at(self, sites: Sites) -> LaplacePrediction:
        return LaplacePrediction(self, sites)
