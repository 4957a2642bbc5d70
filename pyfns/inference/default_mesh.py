"""A default mesh that a field in time can afford."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from pyfns.core.joint.layers import layers_at
from pyfns.core.joint.routes import Plan, Route
from pyfns.core.joint.sparse_route import SparseRoute
from pyfns.core.joint.station_route import StationRoute
from pyfns.errors import memory_limit
from pyfns.inference.specification import Specification, backend_of
from pyfns.inputs.delta import DELTA, split
from pyfns.inputs.observations import Observations
from pyfns.meshes.mesh import Mesh
from pyfns.models.model import Model, on_mesh

_FLOPS = 1.5e11  # for one value and gradient: a few seconds
_FINENESS = (1.0, 0.8, 0.65, 0.52, 0.42, 0.34, 0.27)
_FEWEST = 400  # vertices, below which a mesh is made no coarser
_VISITS = 4  # rows at a place, from which the places are stations


def _affordable(observations: Observations, mesh: Mesh, model: Model) -> bool:
    """Stations keep their mesh, which adds little to the cost of their route."""
    if observations.family == DELTA:  # the presence has all the rows, and so costs the most
        observations = split(observations)[0]
    spec = Specification(observations, mesh, on_mesh(replace(model, covariates=None), mesh))
    structure, n = spec.structure(), len(observations.y)
    layers = layers_at(structure, spec.sites(observations.own_targets(), "observations"))
    plan = Plan(structure, layers, backend_of("cpu", 2), n)
    stations = n >= _VISITS * len(set(observations.coords @ [1, 1j]))
    most: dict[type[Route], float] = {StationRoute: math.inf if stations else _FLOPS, SparseRoute: _FLOPS}
    costs = {kind: plan.rough_cost(kind) for kind in most}
    return any(cost.flops <= most[kind] and cost.bytes <= memory_limit() for kind, cost in costs.items())


def default_mesh(
    observations: Observations, model: Model, build: Callable[..., Mesh]
) -> tuple[Mesh, Callable[..., Mesh]]:
    """The mesh for these rows, and what builds it again with edges `fineness` times shorter.

    A field in time has a copy of the mesh for each time, so its mesh is made coarser until a step is affordable.
    """
    for chosen in _FINENESS:
        mesh = build(fineness=chosen)
        if not model.temporal or len(mesh.vertices) < _FEWEST or _affordable(observations, mesh, model):
            break
    return mesh, partial(_rebuilt, build, chosen)


def _rebuilt(build: Callable[..., Mesh], chosen: float, fineness: float = 1.0) -> Mesh:
    return build(fineness=chosen * fineness)
