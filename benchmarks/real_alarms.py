"""The warnings that real data draw when they are read, fitted and predicted: `python -m benchmarks.real_alarms DATA`.

The response is taken as it is, and as Gaussian. To keep this quick nu is 1, and over 10,000 rows get a coarse mesh.
"""

import sys
import textwrap
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import pyfns
from pyfns.inputs.formula import mentioned
from pyfns.tables import read_table

XY, DEGREES = ("x", "y"), ("lon", "lat")
SETS = [  # the file, the formula, the coordinates and the replicates
    ("germany_pm10_2005.csv.gz", "pm10 ~ 1", XY, "day"),
    ("global_co2.csv.gz", "observed ~ 1", DEGREES, None),
    ("heaton_satellite.csv.gz", "temp ~ 1", DEGREES, None),
    ("league.csv.gz", "z ~ covariate", XY, None),
    ("parana_daily_2011.csv.gz", "rain ~ 1", DEGREES, "day"),
    ("parana_january_mean.csv", "precip_mean ~ altitude", DEGREES, None),
    ("pcod.csv.gz", "density ~ depth_scaled + depth_scaled2 + C(year)", ("X", "Y"), None),
    ("sinmod_nidelva.csv.gz", "salinity ~ 1", XY, "time_min"),
    ("us_annual_precip_1981.csv.gz", "precip ~ elev", DEGREES, None),
    ("us_summer_precip_1972_1997.csv.gz", "precip ~ elev", DEGREES, "year"),
]


def analyse(table: pd.DataFrame, formula: str, loc: tuple[str, str], repl: str | None) -> None:
    if "covariate" in table and table["covariate"].isna().all():
        formula = "z ~ 1"
    held = (table["split"] == "test").to_numpy() if "split" in table else np.zeros(len(table), bool)
    points = table[list(loc)].to_numpy(float)
    edge = np.ptp(points, axis=0).max() / 25 if len(table) > 10_000 else None
    mesh = pyfns.make_mesh(points, max_edge=edge)
    model = pyfns.Model(nu=1, subgrid=True)
    fit = pyfns.fit(formula, table[~held], loc=loc, repl=repl, mesh=mesh, model=model, progress=False)
    fit.predict((table[held] if held.any() else table).dropna(subset=mentioned(formula)).iloc[:5000])


def alarms(folder: Path) -> Iterator[tuple[str, list[warnings.WarningMessage]]]:
    for name, formula, loc, repl in SETS:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            table = read_table(folder / name)
            for label, part in table.groupby("set") if "set" in table else [(name, table)]:
                analyse(part, formula, loc, repl)
                yield str(label), list(caught)
                caught.clear()


if __name__ == "__main__":
    for label, caught in alarms(Path(sys.argv[1])):
        print(f"{label}: {len(caught)}", flush=True)
        for warning in caught:
            print(f"    {textwrap.shorten(str(warning.message), 150)}", flush=True)
