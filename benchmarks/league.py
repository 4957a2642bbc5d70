"""Held-out scores of pyfns's defaults on real data, beside dense kriging and GPBoost.

The baseline is dense kriging, or GPBoost above 2,000 training rows. A set with no split of its own has five
folds, by row number modulo 5; of the US stations only the first fold is held out. The rivals' scores are kept
in the output folder, and computed again only when their code or the data change.
"""

from __future__ import annotations

import argparse
import hashlib
import importlib.util
import json
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import pyfns
from benchmarks import kriging
from benchmarks.common import LOC

DENSE_ROWS = 2000
FILES = ("league.csv.gz", "us_annual_precip_1981.csv.gz")
OUTLIER = "sic2004_release"  # a simulated accident, which no Gaussian model describes

Prediction = tuple[np.ndarray, np.ndarray, bool]  # the mean, the SD, and whether the fit converged


@dataclass(frozen=True)
class Case:
    """`rows` has `x`, `y`, `z` and perhaps `covariate`. Each of `folds` marks the rows that it holds out."""

    rows: pd.DataFrame
    folds: list[np.ndarray]

    @property
    def training_rows(self) -> int:
        return int((~self.folds[0]).sum())


def cases(folder: Path) -> dict[str, Case]:
    """The league's nine sets, the demo's gauges and the US stations."""

    def fifths(rows: pd.DataFrame, count: int = 5) -> Case:
        return Case(rows, [np.arange(len(rows)) % 5 == k for k in range(count)])

    def rain(table: pd.DataFrame, x: str, y: str, height: str) -> pd.DataFrame:
        columns = {"x": table[x], "y": table[y], "z": np.log(table.precip), "covariate": table[height] / 1000}
        return pd.DataFrame(columns)

    league, stations = (pd.read_csv(folder / name) for name in FILES)
    found = {}
    for name, table in league.groupby("set", sort=False):
        rows = table[[*LOC, "z", "covariate"]].dropna(axis=1, how="all").reset_index(drop=True)
        held = (table["split"] == "test").to_numpy()
        found[str(name)] = Case(rows, [held]) if held.any() else fifths(rows)
    found["gauges"] = fifths(rain(pyfns.datasets.rainfall(), "x", "y", "elevation"))
    found["us_stations"] = fifths(rain(stations, "lon", "lat", "elev"), 1)
    return found


def arrays(rows: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """The coordinates and the design."""
    return rows[list(LOC)].to_numpy(), np.column_stack([np.ones(len(rows)), rows.filter(["covariate"])])


def dense(train: pd.DataFrame, test: pd.DataFrame) -> Prediction:
    return *kriging.likeliest(*arrays(train), train.z.to_numpy()).predict(*arrays(test)), True


def vecchia(train: pd.DataFrame, test: pd.DataFrame) -> Prediction:
    return *kriging.vecchia(*arrays(train), train.z.to_numpy(), *arrays(test)), True


def ours(train: pd.DataFrame, test: pd.DataFrame, **options: Any) -> Prediction:
    formula = "z ~ covariate" if "covariate" in train else "z ~ 1"
    fit = pyfns.fit(formula, train, loc=LOC, progress=False, **options)
    found = fit.predict(test)
    return found["mean"].to_numpy(), found["sd_obs"].to_numpy(), fit.converged


RIVALS = ("kriging", "gpboost")
METHODS: dict[str, Callable[[pd.DataFrame, pd.DataFrame], Prediction]] = {
    "kriging": dense,
    "gpboost": vecchia,
    "default": partial(ours, model=pyfns.Model()),
    "auto": partial(ours, model="auto"),
}


def score(case: Case, method: str) -> dict[str, float]:
    """The scores over all held-out rows, the share of fits that converged, and the seconds for a fold."""
    start = time.perf_counter()
    mean, sd, converged = zip(
        *(METHODS[method](case.rows[~k], case.rows[k]) for k in case.folds), strict=True
    )
    seconds = (time.perf_counter() - start) / len(case.folds)
    observed = np.concatenate([case.rows.z[held] for held in case.folds])
    scores = pyfns.scores(observed, np.concatenate(mean), np.concatenate(sd))
    return scores | {"converged": float(np.mean(converged)), "seconds": seconds}


def kept_score(case: Case, method: str, folder: Path) -> dict[str, float]:
    """`score`, from a file that is named after the data and the rivals' code."""
    digest = hashlib.sha256(Path(kriging.__file__).read_bytes())
    for array in (case.rows.to_numpy(), *case.folds):
        digest.update(array.tobytes())
    path = folder / f"{method}-{digest.hexdigest()[:16]}.json"
    if not path.exists():
        path.write_text(json.dumps(score(case, method)))
    return json.loads(path.read_text())


def run(chosen: dict[str, Case], methods: list[str], folder: Path) -> pd.DataFrame:
    """A row per set and method. `ratio` is the CRPS over the baseline's."""
    table = []
    for name, case in chosen.items():
        baseline = "kriging" if case.training_rows <= DENSE_ROWS else "gpboost"
        unit = kept_score(case, baseline, folder)["crps"]
        for method in dict.fromkeys([baseline, *methods]):
            if method == "kriging" != baseline:
                continue
            found = kept_score(case, method, folder) if method in RIVALS else score(case, method)
            ratio = found["crps"] / unit
            table.append({"set": name, "rows": case.training_rows, "method": method, "ratio": ratio} | found)
            print(
                f"{name:<16}{method:<9}CRPS {found['crps']:<9.4g}ratio {ratio:.3f}  RMSE {found['rmse']:<9.4g}"
                f"coverage {found['coverage']:<7.1%}{found['seconds']:6.1f} s"
                + "  NOT CONVERGED"
                * (found["converged"] < 1),
                flush=True,
            )
    return pd.DataFrame(table)


def overall(table: pd.DataFrame) -> pd.DataFrame:
    """For each method, the ratios' geometric mean without the outlier, the worst ratio and the mean coverage."""
    by_method = table.groupby("method", sort=False)
    logs = np.log(table.ratio.where(table["set"] != OUTLIER)).groupby(table.method, sort=False)
    columns = {"geometric mean": np.exp(logs.mean()), "worst": by_method.ratio.max()}
    return pd.DataFrame(columns | {"coverage": by_method.coverage.mean()})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help=f"the folder with {' and '.join(FILES)}")
    parser.add_argument("--sets", nargs="+", help="by default all; 'small' is those of up to 500 rows")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--out", type=Path, default=Path("build/league"), help="the folder for the scores")
    options = parser.parse_args()
    for name in FILES:
        if not (options.data / name).is_file():
            parser.error(f"There is no file {options.data / name}.")
    known = cases(options.data)
    asked = options.sets or list(known)
    if unknown := set(asked) - {*known, "small"}:
        parser.error(f"There is no set {min(unknown)!r}. Choose from small, {', '.join(known)}.")
    chosen = {k: c for k, c in known.items() if k in asked or ("small" in asked and c.training_rows <= 500)}
    large = any(case.training_rows > DENSE_ROWS for case in chosen.values())
    if (large or "gpboost" in options.methods) and importlib.util.find_spec("gpboost") is None:
        parser.error("GPBoost is not installed. Run: pip install gpboost")
    options.out.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", pyfns.errors.PyfnsWarning)
    table = run(chosen, options.methods, options.out)
    table.to_csv(options.out / "scores.csv", index=False)
    ratios = table.pivot_table("ratio", ["set", "rows"], "method", sort=False)
    print(f"\nCRPS over the baseline's\n{ratios.to_string(float_format='%.3f', na_rep='')}\n")
    print(overall(table).to_string(float_format="%.3f"))


if __name__ == "__main__":
    main()
