"""From a `Model` to the core's list of components."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from pyfns.core.basis import Basis
from pyfns.core.components.background import DETAIL, Background
from pyfns.core.components.base import CHANGING
from pyfns.core.components.intercepts import Intercepts
from pyfns.core.components.matern import RANGE, Covariate, Matern
from pyfns.core.components.noise import Noise
from pyfns.core.components.subgrid import Subgrid
from pyfns.core.components.temporal import PERSISTENT, Temporal
from pyfns.core.families import FAMILIES
from pyfns.core.rational import RootTable, Tabulated
from pyfns.core.sphere_basis import Harmonics, RegionalCosines, is_wide, spread_over
from pyfns.core.structure import Structure
from pyfns.errors import InputError, msg, require_memory
from pyfns.meshes.mesh import Mesh
from pyfns.models.model import FIELDS_OF, Box, Model, degrees, elements_of, varying_parts

_BARRIER = 0.2


def barrier_share(model: Model, mesh: Mesh) -> float:
    """The range on the mesh's land, over that in water."""
    return model.barrier or mesh.barrier or _BARRIER


def _basis(highest: tuple[int, int], box: Box, radius: float | None) -> Basis:
    if radius is None:
        return Basis(highest, box)
    if max(map(abs, box[2:])) > 90 or box[1] - box[0] > 360:
        raise InputError(
            msg("`box` is {}, and on a sphere it is in degrees.", box), "Give west, east, south, north."
        )
    if not is_wide(spread_over(box)):
        return RegionalCosines(highest, box, radius)
    if highest[0] != highest[1]:
        raise InputError(
            msg("`nonstationary` has the frequencies {}, and spherical harmonics have no x and y.", highest),
            "Give their number: 3, 8, 15, 24, ...",
        )
    return Harmonics(highest, box, radius)


def structure_of(
    model: Model,
    mesh: Mesh,
    box: Box,
    family: str = "gaussian",
    groups: Iterable[str] = (),
    times: np.ndarray | None = None,
) -> Structure:
    """The model in the core's terms. Its covariates must be `on_mesh`.

    `groups` names the columns of random intercepts, and `times` has the data's distinct times.
    """
    basis = _basis(degrees(model), box, mesh.radius)
    require_memory(
        16.0 * basis.size * (len(mesh.triangles) + 100 * basis.size),
        f"A basis of {basis.size:,} functions on {len(mesh.triangles):,} triangles",
        msg("Lower `nonstationary`: 8 or 24 functions are usual."),
    )
    rational = (
        model.rational if isinstance(model.rational, RootTable) else Tabulated(model.rational, model.order)
    )
    covariates = tuple(
        Covariate(field, name, values)
        for part, named in (model.covariates or {}).items()
        for name, values in named.items()
        for field in FIELDS_OF[part]
    )
    elements, smooth = elements_of(mesh), model.rational == "adaptive"
    if mesh.land is not None:
        elements = elements.with_barrier(np.where(mesh.land, barrier_share(model, mesh), 1.0))
    first = Matern(
        elements,
        model.nu,
        model.order,
        rational,
        smooth,
        basis,
        varying_parts(model),
        model.anisotropic,
        covariates,
    )
    others: list[Any] = []
    if model.temporal and model.persistent:
        others.append(replace(first, scales=(RANGE, PERSISTENT[1]) if model.share_range else PERSISTENT))
    if model.background:
        first = replace(first, scales=DETAIL)
        others = [replace(c, scales=(DETAIL[0], c.scales[1])) if model.share_range else c for c in others]
        others.append(Background(elements))
    temporal = None
    if model.temporal and times is not None:
        temporal = Temporal(model.temporal, times)
        first = replace(first, layer=CHANGING, scales=(first.scales[0], temporal.per_unit(first.scales[1])))
    noise = [Noise(basis if "noise" in model.varying else None)] * FAMILIES[family].noise
    subgrids = [Subgrid(field) for field in (first, *others) if model.subgrid]
    intercepts = [Intercepts(name, number) for number, name in enumerate(groups)]
    return Structure(first, (*others, *intercepts), (*noise, *subgrids), FAMILIES[family], temporal)
