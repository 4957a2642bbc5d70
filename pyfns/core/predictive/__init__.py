"""The distribution of a new observation, given a normal linear predictor."""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from ..families import Family
from ..families.base import IDENTITY, LOG, Own
from .base import Predictive, Smooth
from .mixed import Counts, Mixed, Shares, WithZeros
from .noisy import Normal, StudentT
from .transforms import TRANSFORMS, Transform

__all__ = ["TRANSFORMS", "Predictive", "Smooth", "Transform", "predictive"]


def predictive(
    family: Family, mean: Array, variance: Array, p: Own, trials: Array = 1.0, transform: str = ""
) -> Smooth:
    """That of rows whose predictors have this `mean` and `variance`. `p` holds the family's own parameters.

    With a `transform`, a key of `TRANSFORMS`, the family describes that function of the observation.
    """
    if transform and family.link is not IDENTITY:
        raise ValueError(f"The family {family.name!r} has a link of its own.")
    kind: type[Smooth] = Mixed if family.link is LOG else Shares
    if family.discrete or family.zeros:
        kind = Counts if family.discrete else WithZeros
    if family.noise:
        kind = StudentT if family.parameters else Normal
    if family.noise and family.link is LOG:
        mean, transform = mean - np.exp(2 * p[0]) / 2, "log"
    rows = np.broadcast_arrays(np.atleast_1d(mean), np.sqrt(variance), trials, *p)
    return kind(family, TRANSFORMS[transform], np.array(rows, float))
