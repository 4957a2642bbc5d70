"""Fits with every default on 200 varied simulated data sets: `python -m benchmarks.convergence [COUNT [auto]]`.

With `auto`, they are fits of the automatic model.
"""

from __future__ import annotations

import multiprocessing
import sys
import textwrap
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from scipy.special import gamma, kv

import pyfns
from pyfns.support.parallel import run_all


def simulate(seed: int) -> tuple[pd.DataFrame, dict[str, float]]:
    """An exact Matérn field on the unit square, which owes nothing to a mesh."""
    rng = np.random.default_rng(seed)
    n, clustered = int(np.exp(rng.uniform(np.log(50), np.log(2000)))), seed % 2
    nu, range_, noise = rng.uniform(0.3, 1.8), *np.exp(rng.uniform(np.log([0.05, 0.03]), np.log([1.0, 1.5])))
    points = rng.uniform(size=(n, 2))
    if clustered:
        points = rng.choice(points[: rng.integers(4, 20)], n) + 0.04 * rng.standard_normal((n, 2))
    lags = np.append(1e-12, np.geomspace(1e-6, 30, 4000))
    h = np.sqrt(8 * nu) / range_ * cdist(points, points)
    covariance = np.interp(h, lags, 2 ** (1 - nu) / gamma(nu) * lags**nu * kv(nu, lags)) + noise**2 * np.eye(
        n
    )
    z = np.linalg.cholesky(covariance) @ rng.standard_normal(n)
    evidence = (
        -(z @ np.linalg.solve(covariance, z) + np.linalg.slogdet(covariance)[1] - n * (1 + np.log(z.var())))
        / 2
    )
    truth = {"n": n, "clustered": clustered, "nu": nu, "range": range_, "noise": noise, "evidence": evidence}
    return pd.DataFrame(points, columns=["x", "y"]).assign(z=z), truth


def outcome(seed: int, model: pyfns.Model | str) -> dict[str, object]:
    data, truth = simulate(seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = pyfns.fit("z ~ 1", data, loc=("x", "y"), model=model, progress=False)
        finite = bool(
            np.isfinite(fit.predict().to_numpy()).all() and np.isfinite(fit.tidy()["std_error"]).all()
        )
    said = [textwrap.shorten(str(w.message), 50) for w in caught]
    return truth | {
        "converged": fit.converged,
        "finite": finite,
        "evaluations": fit.evaluations,
        "varies": bool(fit.model.nonstationary),
        "background": fit.model.background,
        "order": fit.model.order,
        "warning": "; ".join(said),
    }


def main(count: int | str = 200, model: str | None = None) -> None:
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        done = run_all(partial(outcome, model=model or pyfns.Model()), range(int(count)), pool)
        results = pd.DataFrame.from_dict(dict(done), orient="index").sort_index()
    print(
        f"{results['converged'].sum()} of {count} converged; {results['finite'].sum()} are finite throughout."
    )
    print(f"Evaluations: median {results['evaluations'].median():.0f}, most {results['evaluations'].max()}.")
    print(
        f"{results['varies'].sum()} vary over the map, and {results['background'].sum()} have a background."
    )
    print("Warnings. `evidence` is the true model's log-likelihood less that of independent noise.")
    slow = results["evaluations"] > 3 * results["evaluations"].median()
    print(results[(results["warning"] != "") | slow].round(2).to_string())


if __name__ == "__main__":
    main(*sys.argv[1:])
