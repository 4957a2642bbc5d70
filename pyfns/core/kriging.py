"""The fields given each group of plain replicates, before the fixed effects are taken into account."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import numpy as np

from pyfns.support.threads import serial_blas

from .data import Data
from .elements import Projector
from .field import Fields, State, weigh
from .routes import ObservationRoute, Route, RouteType, choose_route


class Kriging(Protocol):
    """`index` is a group's number. `part` is a component's, or None for the sum of all."""

    def means(self, index: int, part: int | None, mixes: np.ndarray) -> np.ndarray:
        """The means at the vertices, given these combinations of the group's columns."""

    def variance(self, index: int, part: int | None, points: Projector) -> np.ndarray: ...

    def interpolator(self, index: int) -> Callable[[np.ndarray], np.ndarray]:
        """From any columns of the group's rows to the mean of the sum at the vertices."""


def part_weights(fields: Fields, part: int | None) -> list[np.ndarray]:
    """Each component's `a`, or zeros where it is not the `part`."""
    return [operator.a * (part in (None, k)) for k, operator in enumerate(fields.operators)]


def prior_covariance(fields: Fields, part: int | None = None) -> np.ndarray:
    """The covariance of the sum of fields on a mesh, or of one `part`, on its pattern."""
    route = choose_route(fields.structure, fields.backend, 0, predicting=True)
    with serial_blas():
        nowhere = route(fields, Projector.empty(fields.structure.elements), np.zeros(0))
        return nowhere.covariance(part_weights(fields, part))


class GroupKriging:
    """Each group is factorised by itself. Only what lives on the mesh's pattern is kept, and some may be `known`."""

    def __init__(
        self,
        fields: Fields,
        data: Data,
        noise: list[np.ndarray],
        states: list[State],
        route: RouteType | None,
        known: dict[int, np.ndarray],
    ) -> None:
        self._fields, self._groups, self._noise, self._forced = fields, data.groups, noise, route
        self._terms = [np.concatenate(state.x) for state in states]
        self._covariances: dict[tuple[int, int | None], np.ndarray] = {(i, None): V for i, V in known.items()}

    def _route(self, index: int) -> Route:
        fields, points = self._fields, self._groups[index].points
        route = self._forced or choose_route(fields.structure, fields.backend, points.n, predicting=True)
        return route(fields, points, self._noise[index])

    def means(self, index: int, part: int | None, mixes: np.ndarray) -> np.ndarray:
        return weigh(np.concatenate(part_weights(self._fields, part)), self._terms[index] @ mixes)

    def variance(self, index: int, part: int | None, points: Projector) -> np.ndarray:
        if (index, part) not in self._covariances:
            route, weights = self._route(index), part_weights(self._fields, part)
            if isinstance(route, ObservationRoute) and points.n < self._fields.structure.elements.n:
                return route.variance(points, weights)
            self._covariances[index, part] = route.covariance(weights)
        return points.variance(self._covariances[index, part])

    def interpolator(self, index: int) -> Callable[[np.ndarray], np.ndarray]:
        route = self._route(index)
        return lambda y: self._fields.total(route.condition(y).x)
