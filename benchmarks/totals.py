"""Totals of default fits against a known truth: `python -m benchmarks.totals [--sets 50] [--families ...]`.

Each survey samples an exact Matérn field, drawn by a dense Cholesky factor, so the truth owes nothing to a mesh. The
fit gets the family and, with time, `Model(temporal="iid")`, and no other option. A survey in time visits new
locations each year, as a trawl survey does, so its default mesh is coarse and has no vertex at the data.
"""

from __future__ import annotations

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from scipy.special import expit

import pyfns
from benchmarks.kriging import matern
from pyfns.core.families import FAMILIES

# The intercept, and the family's parameters as `Family.draw` takes them.
TRUTHS: dict[str, tuple[float, list[float]]] = {
    "binomial": (-1.0, []),
    "poisson": (1.0, []),
    "nbinom2": (1.5, [np.log(3.0)]),
    "gamma": (2.0, [np.log(3.0)]),
    "lognormal": (2.0, [np.log(0.4)]),
    "tweedie": (2.0, [np.log(5.0), 1.5]),
    "beta": (-1.0, [np.log(20.0)]),
    "delta_gamma": (2.0, [np.log(3.0)]),
}
SIDE, CELLS_ACROSS = 100.0, 25
OBSERVATIONS, YEARS, PER_YEAR = 400, 8, 200


class Survey(NamedTuple):
    """The `observations`, and the `cells` with the true expected response in the column `truth`."""

    family: str
    observations: pd.DataFrame
    cells: pd.DataFrame

    def fit(self, **options: Any) -> pyfns.Fit:
        formula = "value ~ 1"
        if "year" in self.cells:
            formula, options = (
                "value ~ 0 + C(year)",
                {"time": "year", "model": pyfns.Model(temporal="iid")} | options,
            )
        return pyfns.fit(
            formula, self.observations, loc=("x", "y"), family=self.family, progress=False, **options
        )


def _field(points: np.ndarray, year: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A Matérn field with a random smoothness, range and SD. Over several years, half its variance is new each year."""
    nu, range_, sigma = rng.uniform(0.5, 1.5), rng.uniform(10, 30), rng.uniform(1.0, 2.0)

    def draw(at: np.ndarray) -> np.ndarray:
        distinct, which = np.unique(at, axis=0, return_inverse=True)
        correlation = matern(cdist(distinct, distinct), nu, range_) + 1e-8 * np.eye(len(distinct))
        return sigma * (np.linalg.cholesky(correlation) @ rng.standard_normal(len(distinct)))[which]

    field = draw(points)
    if year.any():
        for each in np.unique(year):
            field[year == each] += draw(points[year == each])
        field /= np.sqrt(2)
    return field


def simulate(family: str, seed: int, years: int = 1, per_year: int = OBSERVATIONS) -> Survey:
    rng = np.random.default_rng([seed, years, list(TRUTHS).index(family)])
    centres = (np.arange(CELLS_ACROSS) + 0.5) * SIDE / CELLS_ACROSS
    grid = np.stack(np.meshgrid(centres, centres), axis=-1).reshape(-1, 2)
    points = np.vstack([rng.uniform(0, SIDE, (years * per_year, 2)), *[grid] * years])
    year = np.concatenate([np.arange(years).repeat(count) for count in (per_year, len(grid))])
    intercept, own = TRUTHS[family]
    eta = intercept + _field(points, year, rng)
    if family == "delta_gamma":
        presence = expit(0.5 + _field(points, year, rng))
        truth = presence * np.exp(eta)
        value = (rng.random(len(eta)) < presence) * FAMILIES["gamma"].draw(rng, eta, own)
    else:
        truth, value = FAMILIES[family].link.inverse(eta), FAMILIES[family].draw(rng, eta, own)
    if family == "beta":
        value = value.clip(1e-12, 1 - 1e-12)
    table = pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "value": value, "truth": truth})
    table = table.assign(year=year) if years > 1 else table
    return Survey(family, table[: years * per_year], table[years * per_year :].drop(columns="value"))


def against_truth(survey: Survey, fit: pyfns.Fit) -> pd.DataFrame:
    """A row per total: its `ratio` to the truth, and whether its 95% interval `covers` that."""
    by = "year" if "year" in survey.cells else None
    totals = fit.total(survey.cells, by=by)
    truth = survey.cells.groupby(by)["truth"].sum().to_numpy() if by else survey.cells["truth"].sum()
    covers = (totals["conf_low"] <= truth) & (truth <= totals["conf_high"])
    return pd.DataFrame({"ratio": totals["estimate"] / truth, "covers": covers})


def outcome(case: tuple[str, bool, int]) -> dict[str, object]:
    family, in_time, seed = case
    survey = simulate(family, seed, YEARS, PER_YEAR) if in_time else simulate(family, seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = against_truth(survey, survey.fit(threads=1)).mean()
    return {"family": family, "in time": in_time, **found, "warned": bool(caught)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=50, help="for each family, with time and without")
    parser.add_argument("--families", nargs="+", default=list(TRUTHS), choices=TRUTHS)
    parser.add_argument("--workers", type=int, default=2)
    args = parser.parse_args()
    with ProcessPoolExecutor(args.workers) as pool:
        for in_time in (False, True):
            for family in args.families:
                found = pd.DataFrame(
                    pool.map(outcome, [(family, in_time, seed) for seed in range(args.sets)])
                )
                print(
                    f"{family:12} {'in time' if in_time else 'no time'}: total over truth "
                    f"{found['ratio'].mean():.3f} (Monte Carlo error {found['ratio'].sem():.3f}), coverage "
                    f"{found['covers'].mean():.1%}, {found['warned'].sum()} of {len(found)} sets warn",
                    flush=True,
                )


if __name__ == "__main__":
    main()
