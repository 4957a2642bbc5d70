"""Default fits to 200 varied simulated surveys, across `survey_models`: `python -m benchmarks.survey_sets [COUNT]`."""

from __future__ import annotations

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd

import pyfns
from benchmarks.survey_models import MODELS, fields, simulate

UNSEEN = 400


def outcome(seed: int) -> dict[str, object]:
    rng, name = np.random.default_rng(seed), list(MODELS)[seed % len(MODELS)]
    count = UNSEEN + int(np.exp(rng.uniform(np.log(200), np.log(700))))
    points, sigma = rng.uniform(size=(count, 2)), rng.uniform(0.5, 1.1)
    unit = fields(points, rng.uniform(0.5, 1.5), rng.uniform(0.15, 0.5), rng)
    rows = pd.DataFrame(points, columns=["x", "y"]).assign(
        z=rng.normal(size=count), year=rng.integers(1, 11, count)
    )
    formula, options, rows = simulate(name, rows, lambda: sigma * unit(), rng)
    cells, truth = rows[:UNSEEN], rows["truth"][:UNSEEN]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = pyfns.fit(formula, rows[UNSEEN:], loc=("x", "y"), progress=False, threads=1, **options)
        found, total = fit.predict(cells, scale="response"), fit.total(cells).iloc[0]
    return {
        "model": name,
        "converged": fit.converged,
        "mean covered": truth.between(found["low"], found["high"]).mean(),
        "observation covered": cells["value"].between(found["obs_low"], found["obs_high"]).mean(),
        "total covered": 1.0 * (total["conf_low"] <= truth.sum() <= total["conf_high"]),
        "total over truth": total["estimate"] / truth.sum(),
        "warning": " | ".join(str(each.message)[:130] for each in caught),
    }


def main(count: int = 200) -> None:
    with ProcessPoolExecutor(2) as pool:
        results = pd.DataFrame(pool.map(outcome, range(count)))
    by_model = pd.concat([results, results.assign(model="all")]).groupby("model", sort=False)
    table = by_model.mean(numeric_only=True).assign(error=by_model["total over truth"].sem())
    print(table.round(3).to_string())
    print(f"{(results['warning'] == '').sum()} drew no warning from fit, predict or total. The others:")
    print(results.loc[results["warning"] != "", ["model", "converged", "warning"]].to_string())


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
