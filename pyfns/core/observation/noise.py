"""The measurement error: independent, with an SD whose log may vary on the basis."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Array, namespace, times
from ..basis import Basis
from ..densities import PCPrior
from ..elements import Projector
from ..latent.base import variation
from ..parameters import Parameter

NOISE = Parameter(
    "noise",
    "the noise",
    lambda p: PCPrior(p["noise"]),
    log=True,
    start=lambda s: s.guess["noise"],
    median=lambda s: s.spread / 4,
)
DECLARED = (NOISE,)


@dataclass(frozen=True, eq=False)
class Noise:
    """`basis` is None where the noise is the same everywhere."""

    basis: Basis | None = None

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (NOISE, variation("log_noise", "noise", self.basis)) if self.basis else (NOISE,)

    def at(self, coords: np.ndarray, points: Projector | None = None) -> _LogLinear:
        ones = np.ones((len(coords), 1))
        return _LogLinear(np.hstack([ones, self.basis(coords)]) if self.basis else ones)


@dataclass(frozen=True, eq=False)
class _LogLinear:
    """The log of the SD is `columns @ theta`."""

    columns: np.ndarray

    def __call__(self, theta: Array) -> Array:
        return namespace(theta).exp(2 * times(self.columns, theta))

    def slopes(self, theta: np.ndarray) -> np.ndarray:
        return 2 * self(theta)[:, None] * self.columns
