"""Observations, a mesh and a model together: the bridge from what users give to the core's `Problem`."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from pyfns.core.ad import FactorisationError
from pyfns.core.ad.backend import Backend, get_backend
from pyfns.core.data import Data
from pyfns.core.elements import Projector
from pyfns.core.gaussian import KEPT_FACTORS, Evaluation, Problem
from pyfns.core.routes import BlockRoute, ObservationRoute, bytes_needed
from pyfns.errors import InputError, memory_limit, msg, phrase, require_memory
from pyfns.inputs.observations import Observations
from pyfns.meshes.mesh import Mesh
from pyfns.models.model import Box, Model, default_box, elements_of, structure_of


@dataclass(frozen=True, eq=False)
class Specification:
    """The model's covariates must be `on_mesh`. It pickles without what it has computed."""

    observations: Observations
    mesh: Mesh
    model: Model
    backend: str = "cpu"
    threads: int | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Specification, tuple(getattr(self, f.name) for f in fields(self))

    @cached_property
    def data(self) -> Data:
        obs = self.observations
        located = self.mesh.locate(obs.coords, obs.index, "observations")
        return Data(
            elements_of(self.mesh),
            located,
            obs.coords,
            obs.y,
            obs.X,
            obs.replicate,
            len(obs.labels),
            obs.known_sd,
        )

    @cached_property
    def box(self) -> Box:
        return default_box(self.model, self.mesh, self.observations.coords)

    def problem(
        self, box: Box | None = None, restricted: bool = True, fixed_precision: float | None = None
    ) -> Problem:
        """The core's problem, unless it is too large for memory."""
        backend = backend_of(self.backend, self.threads)
        structure = structure_of(self.model, self.mesh, box or self.box)
        groups = self.data.groups
        n, columns = max(g.points.n for g in groups), sum(g.columns.shape[1] for g in groups)
        route = BlockRoute if backend.general else ObservationRoute
        cpu = phrase("backend='cpu'", shell="--backend cpu")
        on_cpu = msg(" Or use {}, whose memory does not grow with the observations.", cpu)
        require_memory(
            backend.memory * bytes_needed(structure, route, n, columns, min(len(groups), KEPT_FACTORS + 1)),
            f"This model, on {len(self.mesh.vertices):,} vertices with {self.data.n:,} observations,",
            msg("Use a coarser mesh (a larger `max_edge`), a lower `order`, or `Model(nu=1)`.")
            + ("" if backend.general else on_cpu),
        )
        return Problem(
            structure, self.data, backend, restricted, fixed_precision or 0.0, memory=memory_limit()
        )


def backend_of(name: str, threads: int | None) -> Backend:
    try:
        return get_backend(name, threads)
    except InputError:
        raise
    except ValueError as error:
        raise InputError(str(error)) from None


def project(mesh: Mesh, points: Any, index: Iterable[object] | None = None) -> Projector:
    """Raises for points that are not on the mesh."""
    return Projector(elements_of(mesh), *mesh.locate(points, index))


def too_extreme(error: FactorisationError, what: str = "these parameters") -> InputError:
    return InputError(
        msg("Nothing can be computed at {}. {}", what, error),
        "Check that the range is in the units of the coordinates, that sigma and the noise are in those of "
        "the response, and that no coefficient is huge.",
    )


def evaluate(problem: Problem, phi: np.ndarray) -> Evaluation:
    try:
        return Evaluation(problem, phi)
    except FactorisationError as error:
        raise too_extreme(error) from None
