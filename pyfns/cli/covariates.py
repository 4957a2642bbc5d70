"""Covariates in the covariance: from a table of values at scattered points to values at the vertices."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import LinearNDInterpolator, NearestNDInterpolator
from scipy.spatial import QhullError

from pyfns import geo
from pyfns.cli import places
from pyfns.errors import InputError
from pyfns.geo.charts import World, chart_of
from pyfns.geo.regions import Frame
from pyfns.meshes.mesh import Mesh
from pyfns.support.no_data import warn_of_codes
from pyfns.variables.columns import as_numbers, column


def at_vertices(
    args: Namespace, data: Any, layout: places.Layout, mesh: Mesh, rasters: dict[str, Any]
) -> dict[str, Any] | None:
    """What `Model` takes as `covariates`. They come from the `rasters` or --covariate-file, or else from the `data`."""
    if not args.covariate:
        if args.covariate_file:
            raise InputError("--covariate-file needs --covariate, as in --covariate range=elevation.")
        return None
    values = dict(rasters)
    if names := [name for _, name in args.covariate if name not in values]:
        values |= _from_table(args, dict.fromkeys(names), data, layout, mesh)
    covariates: dict[str, dict[str, Any]] = {}
    for part, name in args.covariate:
        covariates.setdefault(part, {})[name] = values[name]
    return covariates


def _from_table(
    args: Namespace, names: Collection[str], data: Any, layout: places.Layout, mesh: Mesh
) -> dict[str, np.ndarray]:
    path = args.covariate_file or args.data
    if args.covariate_file:
        data = places.read_beside(path, args, [*names, *(layout.loc or ())])
    values = {name: as_numbers(column(data, name, "--covariate"), f"The column {name!r}") for name in names}
    for name, known in values.items():
        warn_of_codes(known, f"The column {name!r}", data.index)
    if geo.is_geodata(data) or set(layout.loc or "xy") <= set(data.columns):
        located = places.Layout(layout.loc or ("x", "y"), layout.crs).located(data, path)
        points = geo.coordinates(located, crs=mesh.crs, finite=False)
        values = {name: _interpolated(points, known, mesh, name, path) for name, known in values.items()}
    elif len(data) != len(mesh.vertices):
        raise InputError(
            f"{path} needs the coordinate columns {' and '.join(layout.loc or 'xy')}, or else one row for each "
            f"of the mesh's {len(mesh.vertices):,} vertices. It has {len(data):,} rows."
        )
    return values


def _interpolated(points: np.ndarray, values: np.ndarray, mesh: Mesh, name: str, path: str) -> np.ndarray:
    """Values at the vertices: linear between the points, and the nearest beyond. Repeats are averaged."""
    known = pd.DataFrame(np.column_stack([points, values])).replace([np.inf, -np.inf], np.nan).dropna()
    known = known.groupby([0, 1], as_index=False).mean().to_numpy(copy=True)
    if not mesh.contains(known[:, :2]).any():
        raise InputError(
            f"No value of {name!r} in {path} lies on the mesh, which spans "
            f"{geo.describe_box(mesh.vertices)}.",
            "Give its coordinates in the same system as the data's.",
        )
    chart = chart_of(mesh.surface, mesh.vertices)
    known[:, :2] = chart.flat(known[:, :2])
    if isinstance(chart, World):  # values carry on across the 180th meridian
        known = np.vstack([known + np.array([turn, 0, 0]) for turn in (-360, 0, 360)])
    frame = Frame.around(chart.flat(mesh.vertices))
    sites, vertices = frame.inward(known[:, :2]), frame.inward(chart.flat(mesh.vertices))
    try:
        linear = LinearNDInterpolator(sites, known[:, 2])(vertices)
    except QhullError:
        raise InputError(
            f"The values of {name!r} in {path} span no area.", "Give them at points spread over the map."
        ) from None
    return np.where(np.isnan(linear), NearestNDInterpolator(sites, known[:, 2])(vertices), linear)
