"""A model on a mesh, as its list of components and the one table of their parameters."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .arrays import Array
from .components.base import Assembly, Latent, RowVariance
from .components.matern import Matern
from .components.subgrid import Subgrid
from .elements import Elements, Projector
from .parameters import Table


@dataclass(frozen=True, eq=False)
class Structure:
    """`first` is the field that every model has. The `others` are independent of it, and of each other."""

    first: Matern
    others: tuple[Latent, ...]
    variances: tuple[RowVariance, ...]

    @property
    def elements(self) -> Elements:
        return self.first.elements

    @property
    def latent(self) -> tuple[Latent, ...]:
        return self.first, *self.others

    @property
    def subgrids(self) -> list[Subgrid]:
        return [component for component in self.variances if isinstance(component, Subgrid)]

    @property
    def terms(self) -> int:
        """The number of unknowns `x_j` at a vertex."""
        return sum(len(component.source) for component in self.latent)

    @cached_property
    def table(self) -> Table:
        return Table(
            [p for c in self.latent for p in c.parameters] + [p for c in self.variances for p in c.parameters]
        )

    @cached_property
    def places(self) -> dict[Latent | RowVariance, np.ndarray]:
        """Where `phi` has each component's `theta`."""
        components: list[Latent | RowVariance] = [*self.latent, *self.variances]
        return {component: self.table.places(component.parameters) for component in components}

    def assemble(self, phi: Array) -> list[Assembly]:
        return [component.assemble(phi[self.places[component]]) for component in self.latent]


class RowVariances:
    """What a model's components, or `only` some of them, add to the variance of rows at these points."""

    def __init__(
        self,
        structure: Structure,
        coords: np.ndarray,
        points: Projector,
        only: list[RowVariance] | None = None,
    ) -> None:
        components = structure.variances if only is None else only
        self._parts = [(structure.places[c], c.at(coords, points)) for c in components]
        self._n = len(coords)

    def __call__(self, phi: Array) -> Array:
        return sum((part(phi[places]) for places, part in self._parts), np.zeros(self._n))

    def pull_back(self, phi: np.ndarray, bar: np.ndarray) -> np.ndarray:
        """The gradient in `phi` of `bar` times the variances."""
        gradient = np.zeros(len(phi))
        for places, part in self._parts:
            gradient[places] += bar @ part.slopes(phi[places])
        return gradient

    def slopes(self, phi: np.ndarray, entries: np.ndarray) -> np.ndarray:
        """The derivatives in `phi[entries]`, a column each."""
        slopes = np.zeros((self._n, len(entries)))
        for places, part in self._parts:
            own, columns = np.nonzero(places[:, None] == entries)
            slopes[:, columns] += part.slopes(phi[places])[:, own]
        return slopes
