"""`family="auto"` beside each of its candidates: `python -m benchmarks.family_choice FOLDER [real] [simulated]`.

FOLDER has the league's files and pcod.csv.gz. Of the real sets the first fold is held out, and each is timed alone.
The 100 simulated sets, which go through the families in turn, share two workers and are not timed.
"""

from __future__ import annotations

import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import pyfns
from benchmarks import families, league, survey_models
from pyfns.api.result import whole
from pyfns.core.families import FAMILIES
from pyfns.inference.delta import parts_of
from pyfns.inference.prediction_tables import response_at, sources_of

OLDER = ("binomial", "poisson", "nbinom2", "gamma", "lognormal", "tweedie", "student", "beta")
NEWER = ("nbinom1", "betabinomial", "hurdle_nbinom2", "delta_lognormal")
FITTED, UNSEEN = 300, 500


def outcome(formula: str, train: pd.DataFrame, test: pd.DataFrame, **options: Any) -> dict[str, Any]:
    """The held-out log score of the choice less the best candidate's, and its time over all of theirs."""

    def timed(family: str) -> tuple[pyfns.Fit, float]:
        start = time.perf_counter()
        fit = pyfns.fit(formula, train, loc=("x", "y"), family=family, progress=False, **options)
        return fit, time.perf_counter() - start

    def score(fit: pyfns.Fit) -> float:
        predictive = response_at(sources_of(whole(fit)), whole(fit).observations.new_data(test))
        return float(-predictive.log_density(test["value"].to_numpy(float)).mean())

    warnings.simplefilter("ignore", pyfns.errors.PyfnsWarning)
    auto, spent = timed("auto")
    tried = [each.family for each in parts_of(whole(auto))[0].candidates if each.log_score is not None]
    fits, times = zip(*map(timed, tried), strict=True)
    scores = dict(zip(tried, map(score, fits), strict=True))
    best = min(scores, key=scores.__getitem__)
    return {
        "chosen": auto.family,
        "best": best,
        "loss": score(auto) - scores[best],
        "seconds": spent,
        "ratio": spent / sum(times),
    }


def real(folder: Path) -> pd.DataFrame:
    hauls = pd.read_csv(folder / "pcod.csv.gz").rename(columns={"X": "x", "Y": "y", "density": "value"})
    sets = {"pcod": ("value ~ depth_scaled + depth_scaled2", hauls, hauls.index % 5 == 0)}
    for name, case in league.cases(folder).items():
        formula = "value ~ covariate" if "covariate" in case.rows else "value ~ 1"
        sets[name] = formula, case.rows.rename(columns={"z": "value"}), case.folds[0]
    outcome(sets["pcod"][0], hauls[::20], hauls[:5])  # so that all are warm
    found = {}
    for name, (formula, rows, held) in sets.items():
        found[name] = outcome(formula, rows[~held], rows[held])
        print(name, found[name], flush=True)
    return pd.DataFrame(found).T.infer_objects()


def simulated(seed: int) -> dict[str, Any]:
    name, rng = (*OLDER, *NEWER)[seed % len(OLDER + NEWER)], np.random.default_rng(seed)
    points = rng.uniform(size=(FITTED + UNSEEN, 2))
    rows = pd.DataFrame(points, columns=["x", "y"]).assign(z=rng.normal(size=len(points)), year=1)
    field = survey_models.fields(points, rng.uniform(0.5, 1.5), rng.uniform(0.15, 0.5), rng)
    if name in NEWER:
        rows = survey_models.simulate(name, rows, field, rng).rows
    else:
        intercepts, limits = families.SETTINGS[name]
        eta = rng.uniform(*intercepts) + survey_models.SLOPE * rows["z"].to_numpy() + field()
        p = [rng.uniform(*(each if key == "power" else np.log(each))) for key, each in limits.items()]
        value = FAMILIES[name].draw(rng, eta, p, survey_models.TRIALS)
        rows = rows.assign(
            trials=survey_models.TRIALS, value=value.clip(1e-12, 1 - 1e-12) if name == "beta" else value
        )
    trials = "trials" if "binomial" in name else None
    return {"true": name, **outcome("value ~ z", rows[:FITTED], rows[FITTED:], trials=trials, threads=1)}


def main(folder: Path, tasks: list[str]) -> None:
    if "real" in tasks:
        table = real(folder)
        usual = table.drop(league.OUTLIER)
        print(f"Mean loss {table['loss'].mean():.4f}, and {usual['loss'].mean():.4f} without the accident.")
        ratios = table["ratio"]
        print(f"Time over the candidates': {np.exp(np.log(ratios).mean()):.2f}, at most {ratios.max():.2f}.")
    if "simulated" in tasks:
        with ProcessPoolExecutor(2) as pool:
            table = pd.DataFrame(pool.map(simulated, range(100)))
        table["right"] = table["chosen"] == table["true"]
        print(table.groupby("true")[["loss", "right"]].mean().round(4).to_string())
        print(
            f"Mean loss {table['loss'].mean():.4f}; the true family is chosen in {table['right'].mean():.0%}."
        )


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:] or ["real", "simulated"])
