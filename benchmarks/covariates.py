"""Held-out scores of `z ~ gp(.)` on real data with many covariates, beside a random forest with kriged residuals.

Each file NAME.csv.gz has `x`, `y`, `z`, the covariates, and the columns `fold` and `block`, which number random folds
and spatial blocks. Predictions are kept in the output folder: delete a method's files to have it run again.
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import pyfns
from benchmarks import learners
from benchmarks.common import LOC, seconds
from benchmarks.kriging import Moments

BASELINE, SCHEMES = "kriged_forest", ("fold", "block")
HOUSES = ("ames_price", "lucas_price")  # which are not scored in blocks


def ours(train: pd.DataFrame, test: pd.DataFrame, model: Any) -> Moments:
    found = pyfns.fit("z ~ gp(.)", train, loc=LOC, model=model, progress=False).predict(test)
    return found["mean"].to_numpy(), found["sd_obs"].to_numpy()


METHODS: dict[str, Callable[[pd.DataFrame, pd.DataFrame], Moments]] = {
    BASELINE: learners.kriged_forest,
    "stationary": partial(ours, model=pyfns.Model()),
    "auto": partial(ours, model="auto"),
    "forest": learners.forest_with_coordinates,
    "boosting": learners.boosting,
    "gpboost": learners.gpboost_trees,
    "mgcv": learners.mgcv,
}


def halves(rows: pd.DataFrame, scheme: str, k: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The training rows and the held-out ones."""
    held, table = rows[scheme] == k, rows.drop(columns=list(SCHEMES))
    return table[~held], table[held]


def score(name: str, rows: pd.DataFrame, scheme: str, method: str, folder: Path) -> dict[str, float]:
    found = []
    for k in np.unique(rows[scheme]):
        if not (path := folder / f"{method}-{name}-{scheme}{k}.npy").exists():
            train, test = halves(rows, scheme, k)
            np.save(path, np.array([test.z, *METHODS[method](train, test)]))
        found.append(np.load(path))
    return pyfns.scores(*np.hstack(found))


def scored(
    sets: dict[str, pd.DataFrame], schemes: list[str], methods: list[str], folder: Path
) -> pd.DataFrame:
    """A row per scheme, set and method. `ratio` is the CRPS over the baseline's."""
    table = []
    for scheme in schemes:
        for name, rows in sets.items():
            if scheme == "block" and name in HOUSES:
                continue
            unit = score(name, rows, scheme, BASELINE, folder)["crps"]
            for method in methods:
                found = score(name, rows, scheme, method, folder)
                table.append(
                    {"scheme": scheme, "set": name, "method": method, "ratio": found["crps"] / unit} | found
                )
                print(
                    f"{scheme:<6}{name:<16}{method:<14}CRPS {found['crps']:<9.4g}ratio {found['crps'] / unit:.3f}  "
                    f"coverage {found['coverage']:.1%}",
                    flush=True,
                )
    return pd.DataFrame(table)


def overall(table: pd.DataFrame) -> pd.DataFrame:
    groups = table.groupby(["scheme", "method"], sort=False)
    return groups.agg(
        ratio=("ratio", lambda ratios: np.exp(np.log(ratios).mean())),
        worst=("ratio", "max"),
        coverage=("coverage", "mean"),
    )


def timed(sets: dict[str, pd.DataFrame], methods: list[str]) -> None:
    """The time to fit without the first random fold and to predict it, once the code has been compiled."""
    for name, rows in sets.items():
        train, test = halves(rows, "fold", 0)
        ours(train[:150], train[:5], pyfns.Model())
        times = {
            each: seconds(partial(METHODS[each], train, test))[0]
            for each in dict.fromkeys([BASELINE, *methods])
        }
        for method, time in times.items():
            print(f"{name:<16}{method:<14}{time:7.1f} s  ratio {time / times[BASELINE]:.2f}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of the data sets")
    parser.add_argument("--sets", nargs="+", help="by default all")
    parser.add_argument("--schemes", nargs="+", choices=SCHEMES, default=list(SCHEMES))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--time", action="store_true", help="time one fit by each method, and score nothing")
    parser.add_argument(
        "--out", type=Path, default=Path("build/covariates"), help="the folder for the predictions"
    )
    options = parser.parse_args()
    files = {path.name.removesuffix(".csv.gz"): path for path in sorted(options.data.glob("*.csv.gz"))}
    if not files or set(options.sets or ()) - files.keys():
        parser.error(f"{options.data} has these sets: {', '.join(files) or 'none'}.")
    sets = {name: pd.read_csv(files[name]) for name in options.sets or files}
    warnings.simplefilter("ignore", pyfns.errors.PyfnsWarning)
    if options.time:
        timed(sets, options.methods)
        return
    options.out.mkdir(parents=True, exist_ok=True)
    table = scored(sets, options.schemes, options.methods, options.out)
    table.to_csv(options.out / "scores.csv", index=False)
    print(f"\n{overall(table).to_string(float_format='%.3f')}")


if __name__ == "__main__":
    main()
