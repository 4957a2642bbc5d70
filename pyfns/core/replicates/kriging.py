"""The fields given each group of plain replicates, before the fixed effects are taken into account."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import numpy as np

from ..data import Data
from ..elements import Projector
from ..field import Fields, Solution, weigh
from ..solvers import ObservationSolver, ReplicateSolver, SolverType, choose_solver, term_weights


class Kriging(Protocol):
    """`index` is a group's number. `term` is a term's, or None for the sum of all."""

    def means(self, index: int, term: int | None, mixes: np.ndarray) -> np.ndarray:
        """The means at the vertices, given these combinations of the group's columns."""

    def variance(self, index: int, term: int | None, points: Projector) -> np.ndarray: ...

    def interpolator(self, index: int) -> Callable[[np.ndarray], np.ndarray]:
        """From any columns of the group's rows to the mean of the sum at the vertices."""


class GroupKriging:
    """Each group is factorised by itself. Only what lives on the mesh's pattern is kept, and some may be `known`."""

    def __init__(
        self,
        fields: Fields,
        data: Data,
        noise: list[np.ndarray],
        states: list[Solution],
        solver: SolverType | None,
        known: dict[int, np.ndarray],
    ) -> None:
        self._fields, self._groups, self._noise, self._forced = fields, data.groups, noise, solver
        self._terms = [np.concatenate(state.x) for state in states]
        self._covariances: dict[tuple[int, int | None], np.ndarray] = {(i, None): V for i, V in known.items()}

    def _group_solver(self, index: int) -> ReplicateSolver:
        fields, points = self._fields, self._groups[index].points
        solver = self._forced or choose_solver(fields.structure, fields.backend, points.n, predicting=True)
        return solver(fields, points, self._noise[index])

    def means(self, index: int, term: int | None, mixes: np.ndarray) -> np.ndarray:
        return weigh(np.concatenate(term_weights(self._fields, term)), self._terms[index] @ mixes)

    def variance(self, index: int, term: int | None, points: Projector) -> np.ndarray:
        if (index, term) not in self._covariances:
            solver, weights = self._group_solver(index), term_weights(self._fields, term)
            if isinstance(solver, ObservationSolver) and points.n < self._fields.structure.elements.n:
                return solver.variance(points, weights)
            self._covariances[index, term] = solver.covariance(weights)
        return points.variance(self._covariances[index, term])

    def interpolator(self, index: int) -> Callable[[np.ndarray], np.ndarray]:
        solver = self._group_solver(index)
        return lambda y: self._fields.total(solver.condition(y).x)
