"""Default fits to 200 varied simulated data sets across the families: `python -m benchmarks.families [COUNT]`."""

from __future__ import annotations

import sys
import warnings

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import pyfns
from benchmarks.kriging import matern
from pyfns.core.families import FAMILIES

# The range of each family's intercept, and of its parameters.
SETTINGS = {
    "presence": ((-2, 1), {}),
    "binomial": ((-2, 1), {}),
    "poisson": ((-1, 4), {}),
    "nbinom2": ((0, 4), {"phi": (0.5, 10)}),
    "gamma": ((-3, 6), {"phi": (0.7, 20)}),
    "lognormal": ((-3, 6), {"noise": (0.15, 1)}),
    "tweedie": ((0, 3), {"phi": (1, 8), "power": (1.2, 1.8)}),
    "student": ((-3, 6), {"noise": (0.15, 1), "student_df": (2.5, 12)}),
    "beta": ((-1.5, 1), {"phi": (5, 60)}),
    "censored": ((-3, 6), {"noise": (0.15, 1)}),
}
SLOPE, UNSEEN = 0.5, 100


def simulate(seed: int) -> tuple[str, pd.DataFrame, dict[str, object], dict[str, float]]:
    """The kind of data, the rows, `fit`'s arguments and the truth. The field is exact, and owes nothing to a mesh."""
    rng, kind = np.random.default_rng(seed), list(SETTINGS)[seed % len(SETTINGS)]
    family = FAMILIES[{"presence": "binomial", "censored": "gaussian"}.get(kind, kind)]

    def between(low: float, high: float) -> float:
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    points = rng.uniform(size=(int(between(150, 1000)) + UNSEEN, 2))
    if seed // len(SETTINGS) % 2:
        points = rng.choice(points[:15], len(points)) + 0.06 * rng.standard_normal(points.shape)
    truth = {"nu": rng.uniform(0.4, 1.6), "range": between(0.1, 0.6), "sigma": between(0.5, 1.5), "z": SLOPE}
    own = {name: between(*limits) for name, limits in SETTINGS[kind][1].items()}
    correlation = matern(cdist(points, points), truth["nu"], truth["range"])
    field = np.linalg.cholesky(correlation + 1e-9 * np.eye(len(points))) @ rng.standard_normal(len(points))
    data = pd.DataFrame(points, columns=["x", "y"]).assign(z=rng.standard_normal(len(points)))
    data["eta"] = rng.uniform(*SETTINGS[kind][0]) + SLOPE * data["z"] + truth["sigma"] * field
    data["trials"] = rng.integers(2, 30, len(data)) if kind == "binomial" else 1
    p = [value if name == "power" else np.log(value) for name, value in own.items()]
    data["value"], options = (
        family.draw(rng, data["eta"].to_numpy(), p, data["trials"]),
        {"family": family.name},
    )
    if kind == "binomial":
        options["trials"] = "trials"
    elif kind == "beta":
        data["value"] = data["value"].clip(1e-12, 1 - 1e-12)
    elif kind == "censored":
        limit = data["value"].quantile(rng.uniform(0.1, 0.6))
        data, options["censored"] = (
            data.assign(side=-1 * (data["value"] < limit), value=data["value"].clip(limit)),
            "side",
        )
    return kind, data, options, truth | own


def outcome(seed: int) -> dict[str, object]:
    kind, data, options, truth = simulate(seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = pyfns.fit("value ~ z", data[UNSEEN:], loc=("x", "y"), progress=False, **options)
        fit.predict(data[:UNSEEN], scale="response")
        fit.total(data[:UNSEEN])
    terms, predicted = fit.tidy().set_index("term").loc[list(truth)], fit.predict(data[:UNSEEN])
    covers = (terms["conf_low"] <= pd.Series(truth)) & (pd.Series(truth) <= terms["conf_high"])
    return {
        "kind": kind,
        "n": fit.nobs,
        "converged": fit.converged,
        "evaluations": fit.evaluations,
        "predictor": ((predicted["mean"] - data["eta"][:UNSEEN]).abs() < 1.96 * predicted["sd"]).mean(),
        **{name: 1.0 * covers[name] for name in ("z", "nu", "range", "sigma")},
        "family's": covers.iloc[4:].mean(),
        **{f"{name} over truth": terms["estimate"][name] / truth[name] for name in ("z", "range", "sigma")},
        "truth": " ".join(f"{name}={value:.2g}" for name, value in truth.items()),
        "warning": " | ".join(str(w.message)[:110] for w in caught),
    }


def main(count: int = 200) -> None:
    results = pd.DataFrame([outcome(seed) for seed in range(count)])
    print(
        f"{results['converged'].sum()} of {count} converged, in at most {results['evaluations'].max()} evaluations."
    )
    print("Medians of the evaluations and the ratios, and how often 95% intervals cover:")
    covered = ["predictor", "z", "nu", "range", "sigma", "family's"]
    how = (
        {"evaluations": "median"}
        | dict.fromkeys(covered, "mean")
        | dict.fromkeys(results.filter(like="over"), "median")
    )
    print(
        pd.concat([results, results.assign(kind="all")])
        .groupby("kind", sort=False)
        .agg(how)
        .round(2)
        .to_string()
    )
    print(f"{(results['warning'] == '').sum()} drew no warning from fit, predict or total. The others:")
    print(results.loc[results["warning"] != "", ["kind", "n", "evaluations", "truth", "warning"]].to_string())


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
