"""The warnings that real data draw when they are read, fitted, predicted and totalled.

Run `python -m benchmarks.real_alarms DATA`. Each response gets the family that an analyst would try first. To keep this
quick nu is 1, and over 2,000 rows get a coarse mesh.
"""

import sys
import textwrap
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely
import xarray

import pyfns
from pyfns.inputs.formula import mentioned
from pyfns.tables import read_table

XY, DEGREES, UPPER = ("x", "y"), ("lon", "lat"), ("X", "Y")
DEPTH, SWEPT = "depth_scaled + depth_scaled2 + C(year)", "offset(log(AreaSwept_km2))"
SETS: list[
    tuple[str, str, tuple[str, str], dict[str, Any]]
] = [  # the file, the formula, the coordinates, and options
    ("germany_pm10_2005", "pm10 ~ 1", XY, {"repl": "day"}),
    ("global_co2", "observed ~ 1", DEGREES, {}),
    ("heaton_satellite", "temp ~ 1", DEGREES, {}),
    ("league", "z ~ covariate", XY, {}),
    (
        "parana_daily_2011",
        "rain ~ 1",
        DEGREES,
        {"family": "tweedie", "repl": "day", "rows": "day in (20, 62, 200)"},
    ),
    ("parana_january_mean", "precip_mean ~ altitude", DEGREES, {}),
    ("pcod", f"density ~ {DEPTH}", UPPER, {"family": "tweedie"}),
    ("pcod", f"density ~ {DEPTH}", UPPER, {"family": "delta_gamma"}),
    ("pcod", f"present ~ {DEPTH}", UPPER, {"family": "binomial"}),
    ("sinmod_nidelva", "salinity ~ 1", XY, {"repl": "time_min"}),
    ("us_annual_precip_1981", "precip ~ elev", DEGREES, {}),
    ("us_summer_precip_1972_1997", "precip ~ elev", DEGREES, {"repl": "year"}),
    ("inla/galicia_lead", "lead ~ C(survey)", XY, {"family": "lognormal"}),
    ("inla/jura", "Cd ~ C(Rock)", ("Xloc", "Yloc"), {"family": "gamma"}),
    ("inla/nc_sids", "SID74 ~ offset(log(E74))", XY, {"family": "poisson"}),
    ("inla/nc_sids", "SID79 ~ 1", XY, {"family": "binomial", "trials": "BIR79"}),
    (
        "inla/red_snapper",
        f"Response_variable ~ {SWEPT}",
        ("Lon", "Lat"),
        {"family": "nbinom2", "rows": "Data_type == 'Count'"},
    ),
    (
        "inla/red_snapper",
        f"Response_variable ~ {SWEPT}",
        ("Lon", "Lat"),
        {"family": "tweedie", "rows": "Data_type == 'Biomass_KG'"},
    ),
    ("inla/scotland_lip", "cases ~ AFF + offset(log(expected))", XY, {"family": "poisson"}),
    ("inla/spdetoy", "y ~ 1", ("s1", "s2"), {}),
    ("inla/walker", "V ~ 1", UPPER, {"family": "tweedie"}),
]


def analyse(
    table: pd.DataFrame, formula: str, loc: tuple[str, str], rows: str = "", **options: Any
) -> pyfns.Fit:
    table = table.query(rows) if rows else table
    if "covariate" in table and table["covariate"].isna().all():
        formula = "z ~ 1"
    if "wkt" in table:
        table = table.assign(
            **dict(
                zip(
                    XY,
                    shapely.get_coordinates(shapely.centroid(shapely.from_wkt(table["wkt"]))).T,
                    strict=True,
                )
            )
        )
    held = (table["split"] == "test").to_numpy() if "split" in table else np.zeros(len(table), bool)
    points = table[list(loc)].to_numpy(float)
    mesh = pyfns.make_mesh(points, max_edge=np.ptp(points, axis=0).max() / 25 if len(table) > 2000 else None)
    model = pyfns.Model(nu=1, subgrid=True)
    fit = pyfns.fit(formula, table[~held], loc=loc, mesh=mesh, model=model, progress=False, **options)
    new = (table[held] if held.any() else table).dropna(subset=mentioned(formula)).iloc[:5000]
    fit.predict(new, scale="response")
    fit.total(new, average=True)
    return fit


def cod_on_its_grid(folder: Path) -> None:
    """A survey's own grid, as cells to total and as a raster beside the depths that the hauls measured."""
    hauls, cells = (read_table(folder / f"{name}.csv.gz") for name in ("pcod", "pcod_grid"))
    fit = analyse(hauls, "density ~ poly(log(depth), 2)", UPPER, family="tweedie")
    fit.total(cells, area=4)
    depth = xarray.DataArray.from_series(cells.set_index(["Y", "X"])["depth"]).rename(X="x", Y="y")
    fit.to_raster(size=50, covariates={"depth": depth})


def analyses(folder: Path) -> Iterator[str]:
    """Run each, and give its name."""
    for name, formula, loc, options in SETS:
        table = read_table(next(folder.glob(f"{name}.csv*")))
        for label, part in table.groupby("set") if name == "league" else [(name, table)]:
            analyse(part, formula, loc, **options)
            yield f"{label} ({options.get('family', 'gaussian')})"
    for path in sorted(folder.glob("covariates/*.csv.gz")):
        table = pd.read_csv(path).drop(columns="block").copy()
        numbers = table.drop(columns=[*XY, "z", "fold"]).select_dtypes("number").columns
        numbers = [
            name for name in numbers if not name.endswith(("_sf", "_area"))
        ]  # some are the sums of others
        analyse(
            table.assign(split=np.where(table["fold"], "train", "test")), "z ~ " + " + ".join(numbers), XY
        )
        yield path.name.partition(".")[0]
    cod_on_its_grid(folder)
    yield "pcod on its grid"


if __name__ == "__main__":
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for label in analyses(Path(sys.argv[1])):
            print(f"{label}: {len(caught)}", flush=True)
            for warning in caught:
                print(f"    {textwrap.shorten(str(warning.message), 200)}", flush=True)
            caught.clear()
