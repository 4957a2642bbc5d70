"""Observations, a mesh and a model together: the bridge from what users give to the core's `Problem`."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from pyfns.core.ad import FactorisationError
from pyfns.core.ad.backend import Backend, get_backend
from pyfns.core.components.coefficients import Coefficients
from pyfns.core.data import Data
from pyfns.core.elements import Projector
from pyfns.core.families import FAMILIES, Response, SubgridRole
from pyfns.core.families.normal import SteadyStudent
from pyfns.core.gaussian import KEPT_FACTORS, Problem
from pyfns.core.joint.laplace import JointProblem
from pyfns.core.joint.layers import Sites
from pyfns.core.joint.routes import Plan
from pyfns.core.problems import AnyEvaluation, AnyProblem
from pyfns.core.routes import BlockRoute, ObservationRoute, bytes_needed
from pyfns.core.stations import with_stations
from pyfns.core.structure import Structure
from pyfns.errors import InputError, memory_limit, msg, name_rows, phrase, require_memory
from pyfns.inputs.observations import Observations, Targets
from pyfns.meshes.mesh import Mesh
from pyfns.models.components import structure_of
from pyfns.models.model import Box, Model, default_box, elements_of

_USUAL_GAPS = (1 / 60, 1e8)


@dataclass(frozen=True, eq=False)
class Specification:
    """The model's covariates must be `on_mesh`. It pickles without what it has computed.

    `steady` gives Student's t its expected curvature in place of the observed one. Fits that were saved in the
    formats 1 and 2 have no `subgrid_effects`: a family that would have those absorbs the subgrid variance.
    """

    observations: Observations
    mesh: Mesh
    model: Model
    backend: str = "cpu"
    threads: int | None = None
    steady: bool = False
    subgrid_effects: bool = True

    def __reduce__(self) -> tuple[Any, ...]:
        return Specification, tuple(getattr(self, f.name) for f in fields(self))

    def __post_init__(self) -> None:
        obs, model = self.observations, self.model
        if (obs.extras.time is None) != (model.temporal is None):
            raise InputError(
                msg("`time` and the model's `temporal` go together, and only one is given."),
                msg("Name the column in `time`, and set `Model(temporal='ar1')`, 'iid' or 'rw'."),
            )
        if model.temporal == "ar1" and obs.roles.times is not None:
            _require_sound_unit(obs.roles.times, obs.roles.calendar.dates)
        if "noise" in model.varying and not (obs.family in FAMILIES and FAMILIES[obs.family].noise):
            raise InputError(
                msg("`varying` has 'noise', and the family {!r} has no noise.", obs.family), "Leave it out."
            )

    @property
    def is_plain(self) -> bool:
        """Whether the rows are independent replicates of Gaussian data."""
        obs = self.observations
        return obs.family == "gaussian" and not (
            np.any(obs.extras.censored) or obs.roles.groups or self.model.temporal
        )

    def sites(self, rows: Targets, what: str = "points") -> Sites:
        """Where the rows lie. Those that have no time are at the last one, and those with no levels get new ones."""
        roles, n, extras = self.observations.roles, len(rows.index), rows.extras
        time = (
            np.full(n, 0.0 if roles.times is None else roles.times[-1])
            if extras.time is None
            else extras.time
        )
        if self.model.temporal == "rw" and roles.times is not None and (time < roles.times[0]).any():
            raise InputError(
                msg(
                    "A random walk starts at the data's first time, and {} come before it.",
                    name_rows(time < roles.times[0], rows.index),
                ),
                msg("Leave those out, or fit `Model(temporal='ar1')`."),
            )
        levels = np.full((n, len(roles.groups)), -1) if extras.levels is None else extras.levels
        return Sites(*self.mesh.locate(rows.coords, rows.index, what), rows.replicate, time, levels)

    @cached_property
    def _sites(self) -> Sites:
        return self.sites(self.observations.own_targets(), "observations")

    @cached_property
    def response(self) -> Response:
        obs, extras = self.observations, self.observations.extras
        given = {
            name: getattr(extras, name)
            for name in ("trials", "censored")
            if getattr(extras, name) is not None
        }
        return Response(obs.y, **given)

    @cached_property
    def data(self) -> Data:
        """The rows on the link's scale, less any offset. Each time counts as a replicate."""
        obs, family, sites = self.observations, FAMILIES[self.observations.family], self._sites
        y = family.link.forward(family.guess(self.response)) - obs.extras.offset_or_zero
        codes, count = obs.replicate, len(obs.labels)
        if self.model.temporal:
            occasions, codes = np.unique(obs.replicate + 1j * sites.time, return_inverse=True)
            count = len(occasions)
        X = obs.X if obs.estimable is None else obs.X @ obs.estimable
        return Data(elements_of(self.mesh), sites[:2], obs.coords, y, X, codes, count, obs.known_sd)

    def structure(self, box: Box | None = None, maximising: bool = False) -> Structure:
        """The model's components. Outside the normal families, `maximising` the fixed effects makes them parameters."""
        obs = self.observations
        structure = structure_of(
            self.model, self.mesh, box or self.box, obs.family, obs.roles.groups, obs.roles.times
        )
        role = structure.family.subgrid_role(self.response)
        if role is SubgridRole.EFFECT and not self.subgrid_effects:
            role = SubgridRole.ABSORBED
        family = SteadyStudent() if self.steady else structure.family
        structure = replace(structure, family=family, subgrid_role=role)
        if maximising and obs.X.shape[1] and not structure.family.is_quadratic(self.response):
            return replace(structure, coefficients=Coefficients(self.data.p))
        return structure

    @cached_property
    def box(self) -> Box:
        return default_box(self.model, self.mesh, self.observations.coords)

    def problem(
        self, box: Box | None = None, restricted: bool = True, fixed_precision: float | None = None
    ) -> AnyProblem:
        """The core's problem, unless it is too large for memory."""
        if not self.is_plain:
            return self.joint_problem(box, restricted, fixed_precision)
        backend, structure = backend_of(self.backend, self.threads), self.structure(box)
        problem = Problem(
            structure, self.data, backend, restricted, fixed_precision or 0.0, memory=memory_limit()
        )
        if (network := with_stations(problem)) is not None:
            return network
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
        return problem

    def joint_problem(self, box: Box | None, restricted: bool, fixed_precision: float | None) -> JointProblem:
        """The problem that takes all the rows together, as any model can be."""
        backend, structure = backend_of(self.backend, self.threads), self.structure(box, not restricted)
        offset = self.observations.extras.offset_or_zero + np.zeros(self.data.n)
        problem = JointProblem(
            structure,
            self.data,
            backend,
            self._sites,
            self.response,
            offset,
            restricted,
            fixed_precision or 0.0,
            estimable=self.observations.estimable,
        )
        self.require_room(problem.plan)
        return problem

    def require_room(self, plan: Plan) -> None:
        """Refuse a joint system that is too large for memory."""
        layers, backend = plan.layers, plan.backend
        copies = layers[0].count
        size = f"{copies:,} copies of " * (copies > 1) + f"{len(self.mesh.vertices):,} vertices"
        fewer = (", or fewer times" if self.model.temporal else ", or fewer replicates") * (copies > 1)
        on_cpu = msg(" Or use `backend='cpu'`, whose memory does not grow with the rows.")
        require_memory(
            plan.cost().bytes,
            f"This model, on {size} with {len(layers[0].nodes):,} rows,",
            msg("Use a coarser mesh (a larger `max_edge`), a lower `order`, `Model(nu=1)`{}.", fewer)
            + ("" if backend.general else on_cpu),
        )


def _require_sound_unit(times: np.ndarray, dates: bool) -> None:
    """Rho is per unit of time, so gaps far from 1 would leave it too near 0 or 1 for float64."""
    if not _USUAL_GAPS[0] <= (gap := float(np.median(np.diff(times)))) <= _USUAL_GAPS[1]:
        raise InputError(
            f"The times are usually {gap:.3g} {'days' if dates else 'units'} apart. Rho is the correlation over "
            f"one {'day' if dates else 'unit'}, and would be too near {int(gap > 1)} to compute with.",
            msg("Give `time` as numbers in a unit near that gap, or round it to fewer, longer steps."),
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


def evaluate(problem: AnyProblem, phi: np.ndarray, near: np.ndarray | None = None) -> AnyEvaluation:
    try:
        return problem.evaluate(phi, near=near)
    except FactorisationError as error:
        raise too_extreme(error) from None
