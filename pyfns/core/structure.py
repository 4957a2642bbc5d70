"""A model on a mesh, as its list of components and the one table of their parameters."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .arrays import Array
from .components.base import Assembly, Latent, RowVariance, Variances
from .components.coefficients import Coefficients
from .components.matern import Matern
from .components.subgrid import Subgrid
from .components.temporal import Temporal
from .elements import Elements, Projector
from .families import FAMILIES, Family, SubgridRole
from .parameters import Table


@dataclass(frozen=True, eq=False)
class Structure:
    """`first` is the field that every model has. The `others` are independent of it, and of each other.

    `subgrid_role` says how the likelihood takes any subgrid variance.
    """

    first: Matern
    others: tuple[Latent, ...]
    variances: tuple[RowVariance, ...]
    family: Family = FAMILIES["gaussian"]
    temporal: Temporal | None = None
    coefficients: Coefficients | None = None
    subgrid_role: SubgridRole = SubgridRole.NOISE

    @property
    def elements(self) -> Elements:
        return self.first.elements

    @property
    def latent(self) -> tuple[Latent, ...]:
        return self.first, *self.others

    @property
    def subgrids(self) -> list[Subgrid]:
        return [component for component in self.variances if isinstance(component, Subgrid)]

    def hidden(self, phi: np.ndarray, parts: Collection[int] | None = None) -> list[tuple[Any, np.ndarray]]:
        """The fields, among the latent `parts`, whose subgrid variance counts, each with its `theta`."""
        chosen: list[Any] = [c for k, c in enumerate(self.latent) if parts is None or k in parts]
        return [(each.field, phi[self.places[each]]) for each in self.subgrids if each.field in chosen]

    @property
    def errors(self) -> list[RowVariance]:
        """The variances that belong to the measurements, and not to the fields."""
        return [component for component in self.variances if not isinstance(component, Subgrid)]

    def subgrids_as(self, role: SubgridRole) -> list[Subgrid]:
        """The subgrid variances, if they have this role in the likelihood."""
        return self.subgrids if role is self.subgrid_role else []

    @property
    def noise_takes_roughness(self) -> bool:
        """Whether the likelihood has a normal noise beside the subgrid variance, for what the vertices lack."""
        return self.family.noise and self.subgrid_role is not SubgridRole.ABSORBED

    @property
    def _components(self) -> list[Any]:
        return [
            c for c in (*self.latent, *self.variances, self.family, self.temporal, self.coefficients) if c
        ]

    @property
    def terms(self) -> int:
        """The number of unknowns `x_j` at a vertex."""
        return sum(len(component.source) for component in self.latent)

    @cached_property
    def table(self) -> Table:
        return Table(p for component in self._components for p in component.parameters)

    @cached_property
    def places(self) -> dict[Any, np.ndarray]:
        """Where `phi` has each component's `theta`."""
        return {component: self.table.places(component.parameters) for component in self._components}

    def assemble(self, phi: Array) -> list[Assembly]:
        return [component.assemble(phi[self.places[component]]) for component in self.latent]


@dataclass(frozen=True, eq=False)
class _Scaled:
    variances: Variances
    factor: np.ndarray

    def __call__(self, theta: Array) -> Array:
        return self.factor * self.variances(theta)

    def slopes(self, theta: np.ndarray) -> np.ndarray:
        return self.factor[:, None] * self.variances.slopes(theta)


class RowVariances:
    """What a model's components, or `only` some of them, add to the variance of rows at these points.

    The rows' `times` count where a random walk's subgrid variance grows.
    """

    def __init__(
        self,
        structure: Structure,
        coords: np.ndarray,
        points: Projector,
        only: list[RowVariance] | None = None,
        times: np.ndarray | None = None,
    ) -> None:
        components = structure.variances if only is None else only
        self._parts = [(structure.places[c], c.at(coords, points)) for c in components]
        self._n = len(coords)
        for k, component in enumerate(components):
            changing = isinstance(component, Subgrid) and component.field is structure.first
            if changing and structure.temporal and times is not None:
                self._parts[k] = (
                    self._parts[k][0],
                    _Scaled(self._parts[k][1], structure.temporal.growth(times)),
                )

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
