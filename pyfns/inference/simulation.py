"""Draws of the field before any data."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from pyfns import geo
from pyfns.core.ad import FactorisationError
from pyfns.core.field import Fields
from pyfns.core.posterior import DRAWS_AT_ONCE
from pyfns.core.structure import RowVariances
from pyfns.errors import require_memory
from pyfns.inference.prediction import independent_draws
from pyfns.inference.specification import backend_of, project, too_extreme
from pyfns.meshes.mesh import Mesh
from pyfns.models.components import structure_of
from pyfns.models.model import Model, default_box, on_mesh
from pyfns.models.params import Params, to_vector
from pyfns.support import arguments
from pyfns.support.threads import serial_blas


def simulate(
    mesh: Mesh, params: Params, points: Any = None, *, model: Model = Model(), n: int = 1, seed: Any = None
) -> np.ndarray:
    """`n` draws of the field of `model` with these `params`, a column each, at `points` or the vertices of `mesh`.

    They have no noise, and a `seed` makes them repeatable. Where neither `params` nor `model` gives the basis a
    box, it is that of the points, or else of the mesh.
    With `Model(subgrid=True)`, points between the vertices also get the variance that the mesh cannot show.
    """
    model, n, rng = on_mesh(model, mesh), arguments.whole(n, "n"), arguments.generator(seed)
    params = replace(arguments.instance(params, "params", Params), noise=1.0, noise_coefs=None)
    coords = None if points is None else geo.coordinates(points, crs=mesh.crs)
    at = None if coords is None else project(mesh, coords, geo.index_of(points))
    rows = len(mesh.vertices if coords is None else coords)
    require_memory(16.0 * n * rows, f"{n:,} draws at {rows:,} points", "Lower `n`.")
    structure = structure_of(model, mesh, params.box or default_box(model, mesh, coords))
    phi = to_vector(params, model, structure)
    try:
        with serial_blas(), np.errstate(all="ignore"):
            field = Fields(structure, phi, backend_of("cpu", None))
            parts = (field.draw(min(DRAWS_AT_ONCE, n - start), rng) for start in range(0, n, DRAWS_AT_ONCE))
            draws = np.hstack([w if at is None else at.matrix @ w for w in parts])
            if model.subgrid and coords is not None and at is not None:
                inside = RowVariances(structure, coords, at, [*structure.subgrids])(phi)
                draws += independent_draws(inside, coords, n, rng)
        if not np.isfinite(draws).all():
            raise FactorisationError("The draws are not finite.")
    except FactorisationError as error:
        raise too_extreme(error) from None
    return draws
