"""Predictions and draws at the user's rows."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyfns.core.ad import workspace
from pyfns.core.elements import Projector
from pyfns.core.joint.posterior import JointPosterior, JointPrediction
from pyfns.core.posterior import Posterior
from pyfns.core.predictive.absorbed import recentred
from pyfns.core.problems import AnyPosterior
from pyfns.core.structure import RowVariances
from pyfns.errors import InputError, msg, require_memory
from pyfns.inference.specification import Specification, project
from pyfns.inputs.observations import Targets
from pyfns.models.model import elements_of
from pyfns.support import arguments
from pyfns.support.threads import serial_blas


class Moments(NamedTuple):
    """The predictor at some rows. `shown` is its variance on the mesh, and `short` what the mesh leaves out.

    A fit whose likelihood has no term for that has `absorbed` a part of it, in its mean and in any dispersion.
    """

    mode: np.ndarray
    mean: np.ndarray
    shown: np.ndarray
    short: np.ndarray
    absorbed: np.ndarray | None = None

    @property
    def variance(self) -> np.ndarray:
        return self.shown + self.short


def by_replicate(spec: Specification, targets: Targets) -> Iterator[tuple[int, np.ndarray, Projector]]:
    triangle, weights = spec.mesh.locate(targets.coords, targets.index)
    for code in np.unique(targets.replicate):
        rows = np.flatnonzero(targets.replicate == code)
        yield int(code), rows, Projector(elements_of(spec.mesh), triangle[rows], weights[rows])


def noise_variance(spec: Specification, posterior: AnyPosterior, targets: Targets) -> np.ndarray:
    """The variance of the measurement errors. What the mesh cannot show is part of the field."""
    structure = posterior.problem.structure
    variances = RowVariances(structure, targets.coords, project(spec.mesh, targets.coords), structure.errors)
    return variances(posterior.phi) + (0 if targets.known_sd is None else targets.known_sd**2)


def family_values(spec: Specification, posterior: AnyPosterior, targets: Targets) -> list[Any]:
    """The family's `p` at these rows."""
    structure = posterior.problem.structure
    own = list(posterior.phi[structure.places[structure.family]])
    return [np.log(noise_variance(spec, posterior, targets)) / 2, *own] if structure.family.noise else own


def joint_prediction(spec: Specification, posterior: JointPosterior, targets: Targets) -> JointPrediction:
    """Rows that lack a covariate take part as if it were zero."""
    joint = JointPrediction(posterior, spec.sites(targets), np.nan_to_num(targets.X))
    spec.require_room(joint.plan)
    return joint


def joint_moments(posterior: JointPosterior, joint: JointPrediction, targets: Targets) -> Moments:
    """Those of the whole predictor, with its offset. `joint` is the `joint_prediction` of the `targets`."""
    fixed = targets.X @ posterior.coef + targets.extras.offset_or_zero
    (mode, mean), shown, (short, absorbed) = joint.latent(), joint.variances(), joint.subgrid()
    mean, variance = mean + fixed + targets.X @ posterior.coef_shift, shown + short
    if absorbed is not None:
        mean = recentred(posterior.problem.structure.family.link, mean, variance - absorbed, variance)
    return Moments(fixed + mode, mean, shown, short, absorbed)


def element_moments(spec: Specification, posterior: Posterior) -> np.ndarray:
    """The fitted rows as the likelihood sees them: their mean, its variance, and the variance around it."""
    targets = spec.observations.own_targets()
    moments = np.empty((3, len(targets.index)))
    for code, rows, points in by_replicate(spec, targets):
        moments[:2, rows] = posterior.predict(code, points, targets.X[rows])
        moments[2, rows] = RowVariances(posterior.problem.structure, targets.coords[rows], points)(
            posterior.phi
        )
    workspace.release()
    moments[0] += targets.X @ posterior.coef + targets.extras.offset_or_zero
    moments[2] += 0 if targets.known_sd is None else targets.known_sd**2
    return moments


def independent_draws(
    variance: np.ndarray, coords: np.ndarray, n: int, rng: np.random.Generator
) -> np.ndarray:
    """Normal draws, (points, n), that are independent between places and the same at one place."""
    places, which = np.unique(coords @ [1, 1j], return_inverse=True)
    return np.sqrt(np.maximum(variance, 0))[:, None] * rng.standard_normal((len(places), n))[which]


def _parts(spec: Specification, posterior: AnyPosterior, wanted: bool) -> dict[str, int]:
    """The names of the latent components, with their numbers."""
    if not arguments.flag(wanted, "parts"):
        return {}
    model, first = spec.model, "changing" if spec.model.temporal else "detail"
    names = [
        first,
        *["persistent"] * bool(model.temporal and model.persistent),
        *["background"] * model.background,
    ]
    names += [f"group:{name}" for name in spec.observations.roles.groups]
    if len(names) == 1:
        raise InputError(
            msg("`parts` splits the field in two, but it has one part."), msg("Fit `Model(background=True)`.")
        )
    return {name: k for k, name in enumerate(names)}


def _plain_moments(
    spec: Specification, posterior: Posterior, targets: Targets, parts: list[int]
) -> np.ndarray:
    """The mean of the field with the variance of the whole predictor, and then the same of each part alone."""
    moments = np.empty((1 + len(parts), 2, len(targets.index)))
    for code, rows, points in by_replicate(spec, targets):
        for k, part in enumerate([None, *parts]):
            X = targets.X[rows] if part is None else np.zeros_like(targets.X[rows])
            moments[k][:, rows] = posterior.predict(code, points, X, part)
            moments[k, 1, rows] += posterior.shortfall(code, points, part)
    return moments


def predict_targets(
    spec: Specification, posterior: AnyPosterior, targets: Targets, parts: bool = False
) -> pd.DataFrame:
    """Predictions on the link's scale. The column `absorbed`, of `Moments`, is for `distribution` and not for users."""
    absorbed = None
    names, fixed = _parts(spec, posterior, parts), targets.X @ posterior.coef + targets.extras.offset_or_zero
    if isinstance(posterior, Posterior):
        moments = _plain_moments(spec, posterior, targets, list(names.values()))
    else:
        with serial_blas():
            joint = joint_prediction(spec, posterior, targets)
            whole, each = joint_moments(posterior, joint, targets), [[k] for k in names.values()]
            moments = np.array(
                [(joint.latent()[1], whole.variance)]
                + [(joint.latent(part)[1], joint.variances(part) + joint.shortfall(part)) for part in each]
            )
        mode, fixed, absorbed = whole.mode, whole.mean - moments[0, 0], whole.absorbed
        moments[0, 1, np.isnan(targets.X).any(axis=1)] = np.nan
    workspace.release()
    field, variance = moments[0]
    columns = {"mean": fixed + field, "sd": np.sqrt(variance)}
    if spec.observations.family == "gaussian":
        columns["sd_obs"] = np.sqrt(variance + noise_variance(spec, posterior, targets))
    columns |= {"fixed": fixed, "field": field}
    if spec.observations.family != "gaussian" or not posterior.problem.quadratic:
        columns["mode"] = mode
    for name, (mean, variance) in zip(names, moments[1:], strict=True):
        columns |= {name: mean, f"{name}_sd": np.sqrt(variance)}
    if absorbed is not None:
        columns["absorbed"] = absorbed
    return pd.DataFrame(columns, index=targets.index)


def kept_share(shown: np.ndarray, short: np.ndarray) -> np.ndarray:
    """The factor on deviations of the variance `shown` that takes a negative `short` away from it."""
    return np.sqrt(1 + np.divide(short, shown, out=np.zeros(len(short)), where=short < 0))


def _with_subgrid(
    deviations: np.ndarray, shown: np.ndarray, short: np.ndarray, coords: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Deviations whose variance is not `shown`, but `shown + short`."""
    kept = kept_share(shown, short)[:, None]
    return kept * deviations + independent_draws(short, coords, deviations.shape[1], rng)


def _plain_draws(
    spec: Specification, posterior: Posterior, targets: Targets, n: int, rng: np.random.Generator
) -> np.ndarray:
    data, gammas = posterior.problem.data, posterior.draw_coef(n, rng)
    draws = targets.X @ (data.least_squares[:, None] + data.to_coef @ gammas)
    for code, rows, points in by_replicate(spec, targets):
        draws[rows] += np.hstack([points.matrix @ w for w in posterior.draw_fields(code, gammas, rng)])
        if spec.model.subgrid:
            field, shown = posterior.predict(code, points, targets.X[rows])
            mean, short = (
                (field + targets.X[rows] @ posterior.coef)[:, None],
                posterior.shortfall(code, points),
            )
            draws[rows] = mean + _with_subgrid(draws[rows] - mean, shown, short, targets.coords[rows], rng)
    return draws


def _joint_draws(
    spec: Specification,
    posterior: JointPosterior,
    targets: Targets,
    n: int,
    rng: np.random.Generator,
    for_observations: bool,
) -> np.ndarray:
    """Draws that are `for_observations` lack the variance that the family's dispersion has absorbed."""
    with serial_blas():
        joint = joint_prediction(spec, posterior, targets)
        draws = np.hstack(list(joint.deviations(n, rng)))
        if not spec.model.subgrid:
            fixed = targets.X @ (posterior.coef + posterior.coef_shift) + targets.extras.offset_or_zero
            return draws + (fixed + joint.latent()[1])[:, None]
        moments = joint_moments(posterior, joint, targets)
        mean, short, family = moments.mean, moments.short, posterior.problem.structure.family
        if for_observations and family.dispersed and moments.absorbed is not None:
            short = short - moments.absorbed
            mean = recentred(family.link, mean, moments.variance, moments.shown + short)
        places = np.unique(targets.coords @ [1, 1j], return_inverse=True)[1]
        draws *= kept_share(moments.shown, short)[:, None]
        return draws + joint.hidden_draws(short, places, n, rng) + mean[:, None]


def sample_targets(
    spec: Specification, posterior: AnyPosterior, targets: Targets, n: int, seed: Any, noise: bool
) -> np.ndarray:
    """Draws of the linear predictor, or with `noise` of new observations."""
    n, rng = arguments.whole(n, "n"), arguments.generator(seed)
    require_memory(
        24.0 * n * len(targets.index), f"{n:,} draws at {len(targets.index):,} points", msg("Lower `n`.")
    )
    noise = arguments.flag(noise, "noise")
    if isinstance(posterior, Posterior):
        draws = _plain_draws(spec, posterior, targets, n, rng)
        draws += np.reshape(targets.extras.offset_or_zero, (-1, 1))
    else:
        draws = _joint_draws(spec, posterior, targets, n, rng, noise)
    if noise:
        p = [np.reshape(values, (-1, 1)) for values in family_values(spec, posterior, targets)]
        trials = 1 if targets.extras.trials is None else targets.extras.trials[:, None]
        drawn = posterior.problem.structure.family.draw(rng, np.nan_to_num(draws), p, trials)
        draws = np.where(np.isnan(draws), np.nan, drawn)
    return draws
