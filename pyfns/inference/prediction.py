"""Predictions and draws at the user's rows."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pyfns import geo
from pyfns.core.ad import workspace
from pyfns.core.elements import Projector
from pyfns.core.posterior import Posterior
from pyfns.core.structure import RowVariances
from pyfns.errors import InputError, msg, require_memory
from pyfns.inference.specification import Specification, project
from pyfns.inputs.observations import Targets
from pyfns.models.model import elements_of
from pyfns.support import arguments


def _by_replicate(spec: Specification, targets: Targets) -> Iterator[tuple[int, np.ndarray, Projector]]:
    triangle, weights = spec.mesh.locate(targets.coords, targets.index)
    for code in np.unique(targets.replicate):
        rows = np.flatnonzero(targets.replicate == code)
        yield int(code), rows, Projector(elements_of(spec.mesh), triangle[rows], weights[rows])


def _noise_variance(spec: Specification, posterior: Posterior, targets: Targets) -> np.ndarray:
    """The variance of the measurement errors. What the mesh cannot show is part of the field."""
    structure = posterior.problem.structure
    errors = [component for component in structure.variances if component not in structure.subgrids]
    variances = RowVariances(structure, targets.coords, project(spec.mesh, targets.coords), errors)
    return variances(posterior.phi) + (0 if targets.known_sd is None else targets.known_sd**2)


def element_moments(spec: Specification, posterior: Posterior) -> np.ndarray:
    """The fitted rows as the likelihood sees them: their mean, its variance, and the variance around it."""
    targets = spec.observations.own_targets()
    moments = np.empty((3, len(targets.index)))
    for code, rows, points in _by_replicate(spec, targets):
        moments[:2, rows] = posterior.predict(code, points, targets.X[rows])
        moments[2, rows] = RowVariances(posterior.problem.structure, targets.coords[rows], points)(
            posterior.phi
        )
    workspace.release()
    moments[0] += targets.X @ posterior.coef
    moments[2] += 0 if targets.known_sd is None else targets.known_sd**2
    return moments


def independent_draws(
    variance: np.ndarray, coords: np.ndarray, n: int, rng: np.random.Generator
) -> np.ndarray:
    """Normal draws, (points, n), that are independent between places and the same at one place."""
    places, which = np.unique(coords @ [1, 1j], return_inverse=True)
    return np.sqrt(np.maximum(variance, 0))[:, None] * rng.standard_normal((len(places), n))[which]


def targets_of(spec: Specification, newdata: Any) -> Targets:
    return spec.observations.own_targets() if newdata is None else spec.observations.targets(newdata)


def predict(spec: Specification, posterior: Posterior, newdata: Any, parts: bool) -> pd.DataFrame:
    return geo.like(predict_targets(spec, posterior, targets_of(spec, newdata), parts), newdata)


def predict_targets(
    spec: Specification, posterior: Posterior, targets: Targets, parts: bool = False
) -> pd.DataFrame:
    if arguments.flag(parts, "parts") and not spec.model.background:
        raise InputError(
            msg("`parts` splits the field in two, but it has one part."), msg("Fit `Model(background=True)`.")
        )
    names = ("detail", "background") if parts else ()
    moments = np.empty((1 + len(names), 2, len(targets.index)))
    for code, rows, points in _by_replicate(spec, targets):
        moments[0][:, rows] = posterior.predict(code, points, targets.X[rows])
        for part in range(len(names)):
            moments[1 + part][:, rows] = posterior.predict(code, points, np.zeros_like(targets.X[rows]), part)
        for k, part_or_all in enumerate([None, *range(len(names))]):
            moments[k, 1, rows] += posterior.shortfall(code, points, part_or_all)
    workspace.release()
    (field, variance), fixed = moments[0], targets.X @ posterior.coef
    sd_obs = np.sqrt(variance + _noise_variance(spec, posterior, targets))
    columns = {
        "mean": fixed + field,
        "sd": np.sqrt(variance),
        "sd_obs": sd_obs,
        "fixed": fixed,
        "field": field,
    }
    for name, (mean, variance) in zip(names, moments[1:], strict=True):
        columns |= {name: mean, f"{name}_sd": np.sqrt(variance)}
    return pd.DataFrame(columns, index=targets.index)


def sample(
    spec: Specification, posterior: Posterior, newdata: Any, n: int, seed: Any, noise: bool
) -> np.ndarray:
    n, rng, targets = arguments.whole(n, "n"), arguments.generator(seed), targets_of(spec, newdata)
    require_memory(
        24.0 * n * len(targets.index), f"{n:,} draws at {len(targets.index):,} points", "Lower `n`."
    )
    data, gammas = posterior.problem.data, posterior.draw_coef(n, rng)
    draws = targets.X @ (data.least_squares[:, None] + data.to_coef @ gammas)
    for code, rows, points in _by_replicate(spec, targets):
        draws[rows] += np.hstack([points.matrix @ w for w in posterior.draw_fields(code, gammas, rng)])
        if spec.model.subgrid:
            field, shown = posterior.predict(code, points, targets.X[rows])
            mean, short = (
                (field + targets.X[rows] @ posterior.coef)[:, None],
                posterior.shortfall(code, points),
            )
            kept = np.sqrt(1 + np.divide(short, shown, out=np.zeros(len(rows)), where=short < 0))[:, None]
            draws[rows] = mean + kept * (draws[rows] - mean)
            draws[rows] += independent_draws(short, targets.coords[rows], n, rng)
    if arguments.flag(noise, "noise"):
        draws += np.sqrt(_noise_variance(spec, posterior, targets))[:, None] * rng.standard_normal(
            draws.shape
        )
    return draws
