"""What a family of responses offers, and the links.

`eta` is the linear predictor. `p` holds the family's own parameters as `phi` does, so with logs for dispersions;
the first is the log of a row's SD where the family has a `noise`. All arguments broadcast. Derivatives in `eta` are
written out, and those in `p` come from complex steps, so whatever `p` enters must take complex numbers.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from enum import Enum, auto
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import special

from ..arrays import Array
from ..parameters import Parameter

Own = Sequence[Array]


class Response(NamedTuple):
    """Observed values, with each one's binomial `trials`, and -1, 0 or 1 for how it is `censored`."""

    y: Array
    trials: Array = 1.0
    censored: Array = 0


class Link(NamedTuple):
    """`eta = forward(mean)` and `mean = inverse(eta)`, whose derivative is `slope(eta)`."""

    name: str
    forward: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    slope: Callable[[Array], Array]


def _logistic_slope(eta: Array) -> Array:
    return special.expit(eta) * special.expit(-eta)


IDENTITY = Link("identity", np.positive, np.positive, np.ones_like)
LOG = Link("log", np.log, np.exp, np.exp)
LOGIT = Link("logit", special.logit, special.expit, _logistic_slope)


class SubgridRole(Enum):
    """How a likelihood takes the subgrid variance of its observations."""

    NOISE = auto()
    """It adds to the variance of the noise."""
    EFFECT = auto()
    """Each observation's predictor has an independent normal effect with that variance."""
    ABSORBED = auto()
    """It is left out, so the dispersion and the mean absorb it. Predictions then allow for that."""


class Family(ABC):
    name: ClassVar[str]
    link: ClassVar[Link]
    noise: ClassVar[bool] = False
    """Whether it has an SD, which may vary over the map and take known errors."""
    parameters: ClassVar[tuple[Parameter, ...]] = ()
    """Its parameters other than the noise."""
    discrete: ClassVar[bool] = False
    """Whether it gives whole numbers."""
    zeros: ClassVar[bool] = False
    """Whether it gives positive amounts, and zero with a chance of its own."""
    least_spread: ClassVar[float] = 0.0
    """Where single rows say little about `eta`, their spread is taken to be at least this in default priors."""

    @property
    def dispersed(self) -> bool:
        """Whether a parameter sets how far observations scatter about their mean."""
        return self.noise or bool(self.parameters)

    @abstractmethod
    def kernel(self, rows: Response, eta: Array, p: Own) -> tuple[Array, Array, Array, Array]:
        """The part of the log density that depends on `eta`, and its first three derivatives."""

    def curvature(self, rows: Response, eta: Array, p: Own) -> tuple[Array, Array]:
        """The second derivative that the Laplace approximation takes, and its slope in `eta`."""
        return self.kernel(rows, eta, p)[2:]

    def constant(self, rows: Response, p: Own) -> Array:
        """The rest of the log density."""
        return 0.0 * rows.y

    def log_density(self, rows: Response, eta: Array, p: Own) -> Array:
        return self.kernel(rows, eta, p)[0] + self.constant(rows, p)

    @abstractmethod
    def cdf(self, rows: Response, eta: Array, p: Own) -> Array:
        """The chance that a new observation is at most `rows.y`."""

    def smooth_cdf(self, rows: Response, eta: Array, p: Own) -> Array:
        """`cdf`. That of counts is continued smoothly between the whole numbers, and starts from 0 at -1."""
        return self.cdf(rows, eta, p)

    @abstractmethod
    def draw(self, rng: np.random.Generator, eta: Array, p: Own, trials: Array = 1.0) -> Array:
        """New observations, in the shape of `eta`."""

    def is_quadratic(self, rows: Response) -> bool:
        """Whether the log densities are quadratic in `eta`, so that nothing needs approximating."""
        return False

    def subgrid_role(self, rows: Response) -> SubgridRole:
        """A dispersion absorbs subgrid variance whatever its distribution, which keeps the fitted means to the data."""
        return SubgridRole.ABSORBED

    def guess(self, rows: Response) -> Array:
        """Each row's value, moved to where the link is finite."""
        return rows.y


def draw_counts(rng: np.random.Generator, mean: Array) -> Array:
    """Poisson draws. NumPy's sampler refuses huge means, where normal draws are as good."""
    huge = mean > 1e15
    counts = 1.0 * rng.poisson(np.where(huge, 0, mean))
    if not np.any(huge):
        return counts
    return np.where(
        huge,
        np.round(mean * (1 + rng.standard_normal(np.shape(mean)) / np.sqrt(np.maximum(mean, 1)))),
        counts,
    )


def _stepping(value: Callable[..., Array], slope: Callable[..., Array]) -> Callable[..., Array]:
    """A real function that passes on the tiny imaginary part of its last argument."""

    def function(*arguments: Array) -> Array:
        *first, z = arguments
        if not np.iscomplexobj(z):
            return value(*arguments)
        return value(*first, z.real) + 1j * z.imag * slope(*first, z.real)

    return function


def _polygamma(k: int, x: Array) -> Array:
    return special.polygamma(k, x) if k else special.digamma(x)


def _mills(z: Array) -> Array:
    return np.sqrt(2 / np.pi) / special.erfcx(-z / np.sqrt(2))


log1p = _stepping(np.log1p, lambda x: 1 / (1 + x))
softplus = _stepping(lambda x: np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x))), special.expit)
expit = _stepping(special.expit, _logistic_slope)
gammaln = _stepping(special.gammaln, special.digamma)
polygamma = _stepping(_polygamma, lambda k, x: special.polygamma(k + 1, x))
log_ndtr = _stepping(special.log_ndtr, _mills)
mills = _stepping(_mills, lambda z: -_mills(z) * (z + _mills(z)))
