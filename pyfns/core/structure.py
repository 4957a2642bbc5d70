"""A model on a mesh: the layout of its parameter vector, and how that gives the local coefficients."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .arrays import Array, namespace, times
from .basis import Basis
from .elements import Elements
from .rational import Rational

# The vector `phi` starts with nu, the logs of range, sigma and noise, and v. `Structure` has the rest.
NU, RANGE, SIGMA, NOISE, VX, VY = range(6)
FIELDS = ("range", "sigma", "vx", "vy")


@dataclass(frozen=True, eq=False)
class Covariate:
    """Values at the vertices. They act on one of `FIELDS`, per unit of their own, away from their mean."""

    field: str
    name: str
    values: np.ndarray

    @property
    def key(self) -> str:
        return f"{self.field}:{self.name}"


@dataclass(frozen=True, eq=False)
class Structure:
    """`nu` is None where it is a parameter. `smooth_bound` takes `k0` smoothly, and not as kappa's minimum."""

    elements: Elements
    nu: float | None
    order: int
    rational: Rational
    smooth_bound: bool
    basis: Basis
    covariates: tuple[Covariate, ...] = ()
    varying_noise: bool = False
    background: bool = False

    @cached_property
    def _blocks(self) -> list[np.ndarray]:
        m = self.basis.size
        ends = np.cumsum([6, 4 * m, m * self.varying_noise, len(self.covariates), 2 * self.background])
        return np.split(np.arange(ends[-1]), ends[:-1])

    @property
    def size(self) -> int:
        return sum(map(len, self._blocks))

    @property
    def coefs(self) -> np.ndarray:
        """Where `phi` has the coefficients of log kappa, log sigma, vx and vy, a row each."""
        return self._blocks[1].reshape(4, self.basis.size)

    @property
    def noise_coefs(self) -> np.ndarray:
        return self._blocks[2]

    @property
    def effects(self) -> np.ndarray:
        return self._blocks[3]

    @property
    def background_logs(self) -> np.ndarray:
        """Where `phi` has the logs of the second field's range and sigma."""
        return self._blocks[4]

    @property
    def chain(self) -> int:
        """How many whole powers of the operator are solved for before the rational step."""
        return 0 if self.nu is None else math.floor((self.nu + 1) / 2) - (self.nu >= 1)

    @property
    def exact(self) -> bool:
        """Whether the power `beta = (nu + 1) / 2` is a whole number."""
        return self.nu is not None and self.nu % 2 == 1

    @property
    def terms(self) -> int:
        """The number of the first field's terms `x_j`. A second field adds one."""
        return self.chain + (1 if self.exact else self.order + 1)

    @cached_property
    def owner(self) -> np.ndarray:
        """The field that each term belongs to."""
        return np.array([0] * self.terms + [1] * self.background)

    @cached_property
    def source(self) -> np.ndarray:
        """A row per field, with ones at the terms that its white noise drives."""
        source = (self.owner == np.arange(1 + self.background)[:, None]).astype(float)
        if self.chain:
            source[0, 1:] = 0
        return source

    def columns(self, points: np.ndarray, projector: Array) -> np.ndarray:
        """A constant, the basis and the centred covariates, which `projector` takes from the vertices."""
        covariates = [projector @ (c.values - c.values.mean()) for c in self.covariates]
        return np.column_stack([np.ones(len(points)), self.basis(points), *covariates])

    @cached_property
    def triangle_columns(self) -> np.ndarray:
        lump = self.elements.lump
        return self.columns(self.elements.centroids, (lump / lump.sum(axis=0)).T)

    @cached_property
    def mix(self) -> np.ndarray:
        """`mix[f] @ phi` weighs the columns of field `f`, where field 0 is `log kappa - log(8 nu) / 2`."""
        m = self.basis.size
        mix = np.zeros((4, 1 + m + len(self.covariates), self.size))
        mix[range(4), 0, [RANGE, SIGMA, VX, VY]] = -1, 1, 1, 1
        mix[np.arange(4)[:, None], 1 + np.arange(m), self.coefs] = 1
        for k, (covariate, place) in enumerate(zip(self.covariates, self.effects, strict=True)):
            mix[FIELDS.index(covariate.field), 1 + m + k, place] = -1 if covariate.field == "range" else 1
        return mix

    def local(self, phi: Array, columns: np.ndarray) -> tuple[Array, Array, Array, Array]:
        """log kappa, log sigma, vx and vy, where the `columns` were taken."""
        xp = namespace(phi)
        fields = times(columns, (self.mix @ phi).T)
        return fields[:, 0] + xp.log(8 * phi[NU]) / 2, fields[:, 1], fields[:, 2], fields[:, 3]

    @property
    def noise_parameters(self) -> np.ndarray:
        return np.append(NOISE, self.noise_coefs)

    def noise_columns(self, points: np.ndarray) -> np.ndarray:
        """The log of the local noise SD is these columns times `phi[noise_parameters]`."""
        ones = np.ones((len(points), 1))
        return np.hstack([ones, self.basis(points)]) if self.varying_noise else ones

    def noise_variance(self, phi: Array, columns: np.ndarray) -> Array:
        return namespace(phi).exp(2 * times(columns, phi[self.noise_parameters]))
