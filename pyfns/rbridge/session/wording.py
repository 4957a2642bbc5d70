"""The engine's advice, with R's names and syntax in place of Python's."""

from __future__ import annotations

import re

_NAMES = {
    "Model": "fns_model",
    "Priors": "fns_priors",
    "Blocks": "fns_blocks",
    "Replicates": "fns_replicates",
    "make_mesh": "fns_mesh",
    "make_grid": "fns_grid",
    "cross_validate": "fns_cv",
    "compare": "fns_compare",
    "check": "fns_check",
}
_PHRASES = {
    "True or False": "TRUE or FALSE",
    "` is False": "` is FALSE",
    "` is True": "` is TRUE",
    "` is None": "` is NULL",
    "` is nan": "` is NA",
    "or None": "or NULL",
    "a GeoDataFrame": "an sf object",
    "shapely polygons": "sf polygons",
    "`shapely.make_valid`": "`sf::st_make_valid()`",
    "`geopandas.read_file`": "`sf::st_read()`",
    "`.centroid` or `.representative_point()`": "`sf::st_centroid()` or `sf::st_point_on_surface()`",
    "`data.to_crs(data.estimate_utm_crs())` in Python, or `sf::st_transform()` in R": "`sf::st_transform()`",
    " (`mesh.contains` finds them)": "",
    "`mesh.vertices`": "the rows of `mesh$loc`",
    "`plot('residuals')`": '`plot(fit, "residuals")`',
    "Save the result of `fmesher::fm_mesh_2d()`": "Give the result of `fns_mesh()` or `fmesher::fm_mesh_2d()`",
    "a dict such as {'noise': 0.1}": "a list such as list(noise = 0.1)",
    "{'range': {'depth': values}}": "list(range = list(depth = values))",
    "data['region'], pyfns.Blocks() or pyfns.Replicates()": "data$region, fns_blocks() or fns_replicates()",
    "poly() or center()": "poly() or scale()",
}
_CODE = (
    (rf"^({'|'.join(_NAMES)})(?=\(|$)", lambda m: _NAMES[m[1]]),
    (r"^Params\b", "params"),
    (r"^Model\.", "model."),
    (r"\b(fit|params|model)\.(?=\w)", r"\1$"),
    (r"\{'(\w+)': (.*?)\}", r"list(\1=\2)"),
    (r"=\(", "=c("),
    (r"=(True|False)\b", lambda m: m[0].upper()),
    (r"=None\b", "=NULL"),
    (r"(?<=\w)=(?=[^=])", " = "),
)
_BACKTICKED = re.compile(r"`([^`]+)`")


def for_r(message: str) -> str:
    for python, r in _PHRASES.items():
        message = message.replace(python, r)
    message = re.sub(r"(?<= is )array\(\[(.*?)\](?:, dtype=\w+)?\)", r"c(\1)", message)
    return _BACKTICKED.sub(lambda m: f"`{_code(m[1])}`", message)


def _code(text: str) -> str:
    for pattern, replacement in _CODE:
        text = re.sub(pattern, replacement, text)  # type: ignore[call-overload]
    return text
