"""The simulation's true fields on the square [0, 10]^2, and the data sets drawn from them."""

from __future__ import annotations

from dataclasses import asdict, dataclass, replace
from functools import lru_cache

import numpy as np
import pandas as pd

from pyfns.core.basis import Basis
from pyfns.inference.simulation import simulate
from pyfns.meshes.mesh import Mesh
from pyfns.models.model import Model, default_box
from pyfns.models.params import Params
from pyfns.studies.store import digest

SIDE = 10.0
LOCATIONS = 1000


@dataclass(frozen=True)
class Truth:
    """A field of the paper's model, with its rational approximation of this `order`.

    With `cx` and `cy` the lowest cosines on the mesh's box, which fall from 1/2 to -1/2 across the square,

        log kappa = constant + range_slope cx          log sigma = constant - sigma_slope cy
        v = swirl (cy, -cx)

    so the range grows to the right, sigma grows upward, and `v` circles the centre anticlockwise.
    """

    nu: float = 0.5
    range: float = 5.0
    sigma: float = 1.0
    noise: float = 0.1
    range_slope: float = 0.0
    sigma_slope: float = 0.0
    swirl: float = 0.0
    order: int = 2

    @property
    def model(self) -> Model:
        return Model(self.nu, self.order, nonstationary=8, rational="pade", box="mesh")

    def params(self, mesh: Mesh) -> Params:
        basis = Basis((2, 2), default_box(self.model, mesh, None))
        cy, cx = (np.eye(basis.size)[i] for i in (0, 2))
        shapes = [self.range_slope * cx, -self.sigma_slope * cy, self.swirl * cy, -self.swirl * cx]
        peaks = basis(np.array([basis.box[::2]]))
        return Params(self.nu, self.range, self.sigma, self.noise, coefs=shapes / peaks, box=basis.box)


@dataclass(frozen=True)
class ExactTruth(Truth):
    """A field with next to no rational error."""

    order: int = 4
    rational: str = "adaptive"

    @classmethod
    def like(cls, truth: Truth) -> ExactTruth:
        return replace(cls(**asdict(truth)), order=cls.order)

    @property
    def model(self) -> Model:
        return replace(super().model, rational=self.rational)


STATIONARY = Truth()
NONSTATIONARY = Truth(range=2.1, sigma=0.9, range_slope=1.4, sigma_slope=1.2, swirl=1.5)
ANISOTROPY_ONLY = replace(STATIONARY, swirl=NONSTATIONARY.swirl)


def square_grid(side: int) -> pd.DataFrame:
    x, y = np.meshgrid(*[np.linspace(0, SIDE, side)] * 2)
    return pd.DataFrame({"x": x.ravel(), "y": y.ravel()})


@dataclass(frozen=True)
class DataSet:
    """Data set `number` of a truth. A smaller sample, or fewer replicates, is the start of a larger one."""

    truth: Truth
    seed: int
    number: int
    grid: int

    def _generator(self, *purpose: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, self.number, int(digest(asdict(self.truth)), 16), *purpose])

    def start(self) -> dict[str, float]:
        """Starting values within 50% of the truth."""
        names = ("nu", "range", "sigma", "noise")
        factors = self._generator(0).uniform(0.5, 1.5, len(names))
        return {name: getattr(self.truth, name) * f for name, f in zip(names, factors, strict=True)}

    def observed(self, mesh: Mesh, n: int, replicates: int) -> pd.DataFrame:
        """`x`, `y`, `z` and `replicate`, at the same `n` locations in each replicate."""
        return pd.concat([_draw(self, mesh, r)[0][:n] for r in range(replicates)], ignore_index=True)

    def latent(self, mesh: Mesh) -> pd.DataFrame:
        """The first replicate on the grid, with no noise."""
        return _draw(self, mesh, 0)[1]


@lru_cache(maxsize=32)
def _draw(data: DataSet, mesh: Mesh, replicate: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    sites = pd.DataFrame(data._generator(1).uniform(0, SIDE, (LOCATIONS, 2)), columns=["x", "y"])
    truth, grid, rng = data.truth, square_grid(data.grid), data._generator(2, replicate)
    field = simulate(mesh, truth.params(mesh), np.vstack([sites, grid]), model=truth.model, seed=rng)[:, 0]
    z = field[:LOCATIONS] + truth.noise * rng.standard_normal(LOCATIONS)
    return sites.assign(z=z, replicate=replicate), grid.assign(z=field[LOCATIONS:], replicate=0)
