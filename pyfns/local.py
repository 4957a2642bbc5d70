"""What the fitted covariance looks like from place to place."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pyfns import geo
from pyfns.core.posterior import Posterior
from pyfns.core.structure import NU
from pyfns.errors import InputError
from pyfns.params import ratio_and_angle
from pyfns.setting import Setting, project


def _places(setting: Setting, points: Any) -> tuple[np.ndarray, pd.Index | None]:
    """The coordinates and row labels of `points`, or of the fitted rows."""
    observations = setting.observations
    if points is None:
        return observations.coords, observations.index
    loc = observations.loc
    if isinstance(points, pd.Series) and loc and all(name in points.index for name in loc):
        points = [points[name] for name in loc]
    if not isinstance(points, pd.DataFrame) or geo.is_geodata(points) or (loc and points.shape[1] == 2 and not set(loc) & set(points.columns)):
        loc = None
    return geo.coordinates(points, loc, observations.crs), geo.index_of(points)


def parameters(setting: Setting, posterior: Posterior, points: Any) -> pd.DataFrame:
    coords, index = _places(setting, points)
    projector, structure, phi = (
        project(setting.mesh, coords, index),
        posterior.problem.structure,
        posterior.phi,
    )
    log_kappa, log_sigma, vx, vy = structure.local(phi, structure.columns(coords, projector.matrix))
    ratio, angle = ratio_and_angle(vx, vy)
    columns = {
        "range": np.sqrt(8 * phi[NU]) * np.exp(-log_kappa),
        "sigma": np.exp(log_sigma),
        "ratio": ratio,
        "angle": angle,
        "marginal_sd": np.sqrt(projector.variance(posterior.prior_covariance)),
        "noise": np.sqrt(structure.noise_variance(phi, structure.noise_columns(coords))),
    }
    return geo.like(pd.DataFrame(columns, index=index), points)


def correlation(setting: Setting, posterior: Posterior, point: Any, points: Any) -> np.ndarray:
    centre, others = (project(setting.mesh, *_places(setting, p)) for p in (point, points))
    if centre.n != 1:
        raise InputError(f"`point` holds {centre.n:,} points. Give one, as (x, y).")
    covariance = others.matrix @ posterior.field.covary(centre.matrix.T.toarray())[:, 0]
    variances = centre.variance(posterior.prior_covariance) * others.variance(posterior.prior_covariance)
    return np.clip(covariance / np.sqrt(variances), -1, 1)
