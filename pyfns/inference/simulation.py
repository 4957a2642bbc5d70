"""Draws of the field, or of observations, before any data."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pyfns import geo
from pyfns.core.ad import FactorisationError
from pyfns.core.families import FAMILIES, HURDLES, all_families
from pyfns.core.field import Fields
from pyfns.core.observation.model import ObservationModel
from pyfns.core.observed import own_values
from pyfns.core.posterior import DRAWS_AT_ONCE, independent_draws
from pyfns.core.structure import RowVariances
from pyfns.errors import InputError, msg, name_rows, require_memory
from pyfns.inference.specification import backend_of, project, require_field, too_extreme
from pyfns.inputs.preparing import prepare
from pyfns.inputs.term_learning import require_dispersion
from pyfns.meshes.mesh import Mesh
from pyfns.models.components import structure_of
from pyfns.models.model import Model, default_box, on_mesh
from pyfns.models.params import Params, to_vector
from pyfns.support import arguments
from pyfns.support.threads import serial_blas
from pyfns.terms import Term


def simulate(
    mesh: Mesh,
    params: Params,
    points: Any = None,
    *,
    model: Model = Model(),
    n: int = 1,
    seed: Any = None,
    family: str | None = None,
    fixed: Any = 0.0,
    trials: Any = None,
    dispersion: str | None = None,
) -> np.ndarray:
    """`n` draws of the field of `model` with these `params`, a column each, at `points` or the vertices of `mesh`.

    `fixed` is added to them: the fixed effects and any offset, on the link's scale, as one number or one per point.
    That is where the effects of the formula's terms belong, such as smooths, random effects and varying coefficients,
    so their hyperparameters in `params` play no part.
    With a `family`, as in `fit`, they are observations about that linear predictor, with the `noise`, `phi`, `power`
    or `student_df` of `params`, and any binomial `trials`. Without one they have no noise.
    A `dispersion` formula, as in `fit`, takes its slopes from `params` and its covariates from `points`. Those are
    then a table whose first two columns, or whose geometry, are the coordinates.

    A `seed` makes them repeatable. Where neither `params` nor `model` gives the basis a box, it is that of the
    points, or else of the mesh.
    With `Model(subgrid=True)`, points between the vertices also get the variance that the mesh cannot show.
    """
    model, n, rng = on_mesh(model, mesh), arguments.whole(n, "n"), arguments.generator(seed)
    params = replace(arguments.instance(params, "params", Params), terms=None, group_sd=None)
    require_field(model, msg("`simulate`"))
    if family is None:
        params = replace(
            params, noise=1.0, noise_coefs=None, phi=None, power=None, student_df=None, dispersion=None
        )
    elif hurdle := HURDLES.get(arguments.choice(family, "family", all_families())):
        raise InputError(
            f"A {family} model has two fields, each with parameters of its own.",
            f"Multiply draws of the family {hurdle.presence.name!r} by draws of {hurdle.positive.name!r}.",
        )
    if trials is not None and (family is None or "trials" not in FAMILIES[family].takes):
        raise InputError(msg("`trials` goes with `family='binomial'`."), "Set that, or leave it out.")
    terms, inputs = _dispersion_at(points, dispersion, family)
    if terms and not geo.is_geodata(points):
        points = points.iloc[:, :2]
    coords = None if points is None else mesh.surface.canonical(geo.coordinates(points, crs=mesh.crs))
    at = None if coords is None else project(mesh, coords, geo.index_of(points))
    rows = len(mesh.vertices if coords is None else coords)
    require_memory(16.0 * n * rows, f"{n:,} draws at {rows:,} points", "Lower `n`.")
    fixed, trials = _each(fixed, "fixed", rows), _each(1 if trials is None else trials, "trials", rows)
    if ((trials < 1) | (trials % 1 != 0)).any():
        raise InputError(msg("`trials` must be positive whole numbers."))
    box = params.box or default_box(model, mesh, coords)
    observation = ObservationModel() if family is None else ObservationModel(FAMILIES[family])
    structure = structure_of(model, mesh, box, observation, terms)
    theta = to_vector(params, model, structure)
    try:
        with serial_blas(), np.errstate(all="ignore"):
            field = Fields(structure, theta, backend_of("cpu", None))
            parts = (field.draw(min(DRAWS_AT_ONCE, n - start), rng) for start in range(0, n, DRAWS_AT_ONCE))
            draws = np.hstack([w if at is None else at.matrix @ w for w in parts])
            if model.subgrid and coords is not None and at is not None:
                inside = RowVariances(structure, coords, at, structure.observation.subgrids)(theta)
                draws += independent_draws(inside, coords, n, rng)
        if not np.isfinite(draws).all():
            raise FactorisationError("The draws are not finite.")
    except FactorisationError as error:
        raise too_extreme(error) from None
    if family is None:
        return draws + fixed
    p = [np.reshape(each, (-1, 1)) for each in own_values(structure.family_design(rows, inputs), theta)]
    if structure.family.noise:
        places = mesh.vertices if coords is None else coords
        errors = structure.observation.errors
        noise = RowVariances(structure, places, at or project(mesh, places), errors, inputs=inputs)(theta)
        p.insert(0, np.log(noise)[:, None] / 2)
    try:
        with np.errstate(over="raise"):
            return structure.family.draw(rng, draws + fixed, p, trials)
    except (ValueError, FloatingPointError):
        raise InputError(
            f"The linear predictor reaches {np.max(draws + fixed):.3g}, which is too large to draw from.",
            msg("Give `fixed` and sigma on the link's scale."),
        ) from None


def _dispersion_at(
    points: Any, formula: str | None, family: str | None
) -> tuple[list[Term], dict[str, np.ndarray]]:
    """The term of a `dispersion` formula, if there is one, and its `Sites.inputs` at the points."""
    if formula is None:
        return [], {}
    if family is None or not isinstance(points, pd.DataFrame):
        raise InputError(
            msg("`dispersion` needs a `family`, and `points` that are a table with its covariates."),
            "Give both.",
        )
    table = pd.DataFrame(points).assign(**{"(response)": 0.0})
    rows = prepare("`(response)` ~ 0", table, dispersion=formula, spatial=False, estimable=False)
    if rows.dropped:
        lacking = name_rows(~np.isin(np.arange(len(table)), rows.rows), table.index)
        raise InputError(msg("A covariate of `dispersion` is missing in {}.", lacking), "Fill it in.")
    for term in rows.roles.terms:
        require_dispersion(family, term)
    return list(rows.roles.terms), {term.label: values for term, values in rows.terms}


def _each(value: Any, name: str, rows: int) -> np.ndarray:
    """One number or one per row, as a column."""
    return arguments.numbers(value, name, (rows,) if np.ndim(value) else ()).reshape(-1, 1)
