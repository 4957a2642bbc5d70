"""What a picture shows, as tables for R's `autoplot`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import shapely

from pyfns import geo
from pyfns.api.result import Fit, whole
from pyfns.errors import InputError, msg
from pyfns.inference import local
from pyfns.inference.delta import DeltaRecord
from pyfns.inference.response import left_side, observed
from pyfns.inputs.observations import Observations
from pyfns.rbridge.session import fits
from pyfns.rbridge.session.rows import Rows, for_predicting

if TYPE_CHECKING:
    from pyfns.plotting.scene import Scene

Named = Mapping[str, Any]
_OF_DATA = ("data", "residuals")
_CELLS = 150  # along the longer side of a map


def shown_rows(observations: Observations, rows: Rows | None) -> Any:
    """The `newdata` of a plot. Bare coordinates hold the covariates at their average."""
    newdata = for_predicting(observations, rows)
    if rows is None or "columns" in rows:
        return newdata
    loc = None if geo.is_geodata(newdata) else observations.loc
    return geo.in_crs(geo.coordinates(newdata, loc, observations.crs), observations.crs)


def plot_data(fit: Named, kind: str, rows: Rows | None, time: pd.DataFrame | None, **given: Any) -> Named:
    """The `table` to draw, the `label` of its values, a `note`, and the names of the `axes`. A map may have a `crs`.

    R has the tables that explain a fit already, and gets only their `label`.
    """
    from pyfns.plotting import explanations, maps
    from pyfns.plotting.scene import Scene

    record = whole(live := fits.restore(fit))
    obs, times = record.observations, None if time is None else time.iloc[:, 0]
    newdata = shown_rows(obs, rows)
    maps._require_usable(record, kind, given | {"newdata": newdata, "time": times, "centres": None})
    if kind == "index":
        return _index(live, newdata, given["area"], given["level"])
    wanted = maps._wanted(
        kind, given["scale"], given["level"], given["exceed"], isinstance(record, DeltaRecord)
    )
    if kind in explanations.KINDS:
        on_link = wanted.scale == "link"
        return {"label": explanations.link_label(record) if on_link else explanations.response_label(obs)}
    most = maps._MOST_TIMES if kind in maps._BY_TIME else 1
    scene = Scene(record, newdata, given["boundary"], given["replicate"], None, wanted, times, most, _CELLS)
    if len(scene.times) > 1:
        spelt = zip(scene.times, obs.roles.calendar.spelt(scene.times), strict=True)
        table = pd.concat([_map(scene.at(each, []), kind).assign(time=name) for each, name in spelt])
    else:
        table = _map(scene, kind)
    if kind not in _OF_DATA and kind != "mesh" and (newdata is None or scene.boundary is not None):
        table = table[shapely.intersects_xy(scene.area, table["x"], table["y"])]
    label = maps._label(scene, kind.startswith("obs") or kind in ("exceed", "data"))
    note = (
        maps._joined(scene.replicate_note, scene.time_note)
        if kind in _OF_DATA
        else maps._prediction_note(scene)
    )
    if kind == "data" and wanted.scale == "link":
        label = obs.design.response + " per trial" * (obs.extras.trials is not None)
    planar = obs.radius is None
    return {
        "table": table,
        "label": label,
        "note": "" if kind in maps._OF_FIELD else note,
        "axes": tuple(f"{name}{scene.units}" for name in obs.loc or "xy") if planar else None,
        "crs": obs.crs.to_wkt() if planar and obs.crs else None,
    }


def _map(scene: Scene, kind: str) -> pd.DataFrame:
    """`x` and `y` in the chart, and the `value` there; or the corners of each `triangle`."""
    obs = scene.observations
    if kind == "mesh":
        corners = scene.chart.triangles(scene.fit.mesh.vertices[scene.fit.mesh.triangles])[0]
        table = pd.DataFrame(corners.reshape(-1, 2), columns=["x", "y"])
        return table.assign(triangle=np.arange(len(table)) // 3 + 1)
    if kind == "residuals":
        points, values = obs.coords[scene.observed], scene.residuals[scene.observed]
    elif kind == "data":
        values = observed(obs) if scene.wanted.scale == "response" else obs.y
        values = values if obs.extras.trials is None else values / np.maximum(obs.extras.trials, 1)
        points, values = obs.coords[scene.observed], values[scene.observed]
    elif kind in ("range", "marginal_sd"):
        points = scene.points
        values = local.parameters(scene.fit.spec, scene.fit.posterior, points)[kind].to_numpy()
    else:
        points, predicted = scene.prediction
        column = {"exceed": "p_exceed", "median": "median" if "median" in predicted else "mean"}.get(
            kind, kind
        )
        values = predicted[column].to_numpy()
    return pd.DataFrame(scene.chart.flat(points), columns=["x", "y"]).assign(value=values)


def _index(fit: Fit, cells: Any, area: Any, level: float | None) -> Named:
    """The total over the `cells` at each time, or without their `area` the average. Dates go as text."""
    from pyfns.plotting.timing import rows_at

    obs = whole(fit).observations
    roles = obs.roles
    if roles.time is None or roles.times is None:
        raise InputError("The plot 'index' needs a fit in time.", "Fit with `time`, or use `fns_total()`.")
    if not isinstance(cells, pd.DataFrame):
        raise InputError(
            "The plot 'index' needs the cells to add up.", msg("Give a table of them in `newdata`.")
        )
    if roles.time not in cells.columns:
        cells = rows_at(cells, roles, roles.times)
        area = np.tile(area, len(roles.times)) if np.ndim(area) else area
    table = fit.total(
        cells, 1 if area is None else area, roles.time, area is None, 0.95 if level is None else level
    )
    times = roles.calendar.read(table.pop(roles.time))
    table.insert(0, "time", roles.calendar.spelt(times) if roles.calendar.dates else times)
    label = f"{'average' if area is None else 'total'} of {left_side(obs)[1]}"
    return {"table": table.iloc[np.argsort(times)], "label": label, "axes": (str(roles.time),)}
