"""The time and the memory of a GeoTIFF of ten million cells, with a covariate from a raster of as many."""

from __future__ import annotations

import tempfile
from pathlib import Path

import psutil

import pyfns
from benchmarks.common import in_new_process, peak_gigabytes, seconds

AREA = [(-1500, -1000), (1500, -1000), (1500, 1000), (-1500, 1000)]
SPACING = 0.774


def write(folder: Path, formula: str, name: str, covariates: dict[str, Path] | None) -> str:
    data = pyfns.datasets.rainfall()
    fit = pyfns.fit(formula, data, loc=("x", "y"), crs=data.attrs["crs"])
    fit.predict()
    before, cells = psutil.Process().memory_info().rss / 1e9, []
    (spent,) = seconds(lambda: cells.append(fit.to_raster(folder / name, SPACING, AREA, covariates)))
    peak = peak_gigabytes()
    return (
        f"{int(cells[0]['mean'].count()):,} cells in {spent:.0f} s, and {peak - before:.2f} GB beyond the fit"
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        heights = Path(scratch) / "heights.tif"
        print("With no covariate:", in_new_process(write, Path(scratch), "elevation ~ 1", heights.name, None))
        given = {"elevation": (heights, "mean")}
        print("With one:", in_new_process(write, Path(scratch), "log(precip) ~ elevation", "rain.tif", given))
