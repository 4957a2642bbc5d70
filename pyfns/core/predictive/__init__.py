"""The distribution of a new observation, given a normal linear predictor."""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from ..families import Family
from ..families.base import IDENTITY, LOG, Own
from .absorbed import Absorbed, OnePart, recentred
from .base import Predictive, Smooth
from .mixed import Counts, Mixed, Shares, WithZeros
from .noisy import Normal, StudentT
from .transforms import TRANSFORMS, Transform

__all__ = ["TRANSFORMS", "OnePart", "Predictive", "Smooth", "Transform", "predictive"]


def predictive(
    family: Family,
    mean: Array,
    variance: Array,
    p: Own,
    trials: Array = 1.0,
    transform: str = "",
    absorbed: Array = 0.0,
) -> OnePart:
    """That of rows whose predictors have this `mean` and `variance`. `p` holds the family's own parameters.

    With a `transform`, a key of `TRANSFORMS`, the family describes that function of the observation. `absorbed` is the
    part of the variance that the family's dispersion holds already.
    """
    whole = _smooth(family, mean, variance, p, trials, transform)
    if not family.dispersed or not np.any(absorbed):
        return whole
    left = np.maximum(variance - absorbed, 0)
    return Absorbed(
        whole, _smooth(family, recentred(family.link, mean, variance, left), left, p, trials, transform)
    )


def _smooth(family: Family, mean: Array, variance: Array, p: Own, trials: Array, transform: str) -> Smooth:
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
