"""Files that keep their columns' types: Parquet, GeoPackage, GeoJSON and shapefiles."""

from __future__ import annotations

import io
import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyfns import geo
from pyfns.errors import InputError
from pyfns.support.compression import require_room
from pyfns.tables.bounds import sides_of, split_marks
from pyfns.tables.cells import is_missing, mask_codes
from pyfns.tables.options import ReadOptions, best, name_columns, pick, trim
from pyfns.variables.columns import is_text


def read_parquet(raw: bytes, options: ReadOptions) -> pd.DataFrame:
    """The table in a Parquet or GeoParquet file."""
    import pyarrow.parquet as pq

    file = pq.ParquetFile(io.BytesIO(raw))
    about = file.metadata
    stored = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
    require_room(max(stored, 8 * about.num_rows * about.num_columns), options.source, 4)
    if b"geo" in (file.schema_arrow.metadata or {}):
        import geopandas

        frame = geopandas.read_parquet(io.BytesIO(raw))
    else:
        frame = file.read().to_pandas()
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return _tidy(frame.reset_index(named) if named else frame, options)


def read_layer(path: Path | bytes, options: ReadOptions) -> pd.DataFrame:
    """A layer of a GeoPackage or a shapefile."""
    import pyogrio

    layers = dict(pyogrio.list_layers(path).tolist())
    if options.layer is not None:
        layer = pick(options.layer, list(layers), "layer", options)
    else:
        spatial = [name for name, geometry in layers.items() if geometry] or list(layers)
        hits = {name: options.hits(pyogrio.read_info(path, layer=name)["fields"]) for name in spatial}
        layer = best(hits, "layer", options)
    return _tidy(pyogrio.read_dataframe(path, layer=layer, encoding=options.encoding), options)


def read_geojson(text: str, options: ReadOptions) -> pd.DataFrame:
    """The features in GeoJSON. It is parsed here, as GDAL would follow a link in it and retype its text."""
    import geopandas

    content = json.loads(text)
    kind = content.get("type") if isinstance(content, dict) else None
    if kind == "FeatureCollection":
        features = content["features"]
    elif kind == "Feature":
        features = [content]
    elif kind is not None and "coordinates" in content:
        features = [{"geometry": content}]
    else:
        raise InputError(f"{options.source} is JSON, but not GeoJSON.", "Save the data as GeoJSON or as CSV.")
    if not features:
        raise InputError(f"{options.source} has no features.")
    frame = geopandas.GeoDataFrame.from_features([{"properties": None, **feature} for feature in features])
    frame = frame[[*frame.columns.drop("geometry"), "geometry"]]
    if content.get("crs"):
        frame = frame.set_crs(geo.as_crs(content["crs"].get("properties", {}).get("name", "unnamed")))
    elif (np.abs(frame.total_bounds) <= [360, 90, 360, 90]).all():  # Otherwise not the standard's degrees.
        frame = frame.set_crs("EPSG:4326")
    return _tidy(frame, options)


def _tidy(frame: Any, options: ReadOptions) -> pd.DataFrame:
    """Number the rows from 1, match the wanted names, and clean the text. Text stays text."""
    if len(frame) == 0:
        raise InputError(f"{options.source} has no rows of data.")
    geometry = frame.active_geometry_name if geo.is_geodata(frame) else None
    names = name_columns([str(name) for name in frame.columns], options)
    renamed = dict(zip(frame.columns, names, strict=True))
    frame = frame.set_axis(names, axis=1).set_axis(pd.RangeIndex(1, len(frame) + 1, name="row"))
    if geometry is not None:
        frame = frame.set_geometry(renamed[geometry])

    def clean(value: Any) -> Any:
        if not isinstance(value, str):
            return value
        return None if is_missing(trim(value), options) else trim(value)

    for name in names:
        values = frame[name]
        if values.dtype.kind in "if":
            numbers = values.to_numpy(dtype=float, na_value=np.nan)
            coded = np.isnan(mask_codes(numbers, options)) & ~np.isnan(numbers)
            if coded.any():
                frame[name] = values.mask(coded)
        elif is_text(values):
            frame[name] = values.map(clean)
        if name in options.bounded:
            frame[name], frame[sides_of(name)] = split_marks(name, frame[name].tolist(), frame.index, options)
    return frame
