"""Does flexibility pay on real data? Every choice is made on the training rows; the test rows come last.

    python -m benchmarks.flexibility stations us_annual_precip_1981.csv.gz us_mesh.rds
    python -m benchmarks.flexibility satellite heaton_satellite.csv.gz

docs/performance.md describes the files.
"""

from __future__ import annotations

import argparse
import time
from typing import Any

import numpy as np
import pandas as pd

import pyfns
from benchmarks.common import peak_gigabytes
from pyfns import Model, Priors

LOC = ("lon", "lat")
ALL_PARTS = ("range", "sigma", "anisotropy", "noise")
AUTO = Priors(ns_range="auto", ns_sigma="auto", ns_anisotropy="auto", ns_noise="auto")


def show(name: str, scores: dict[str, float], note: str = "") -> None:
    print(f"{name:<34}" + "  ".join(f"{key} {value:.4f}" for key, value in scores.items()), note, flush=True)


def score(observed: pd.Series, predicted: pd.DataFrame) -> dict[str, float]:
    return pyfns.scores(observed, predicted["mean"], predicted["sd_obs"])


def effort(fit: pyfns.Fit, started: float) -> str:
    state = "" if fit.converged else ", NOT CONVERGED"
    return f" ({fit.evaluations} evaluations, {time.perf_counter() - started:.0f} s{state})"


def stations(data_path: str, mesh_path: str, choose_only: bool) -> None:
    """The basis size is chosen by holding out every fifth training row, and refitting on the others."""
    data, mesh = pd.read_csv(data_path), pyfns.read_mesh(mesh_path)

    def held_out(name: str, rows: pd.DataFrame, model: Model, priors: Priors) -> dict[str, float]:
        test, started = rows.iloc[::5], time.perf_counter()
        fit = pyfns.fit(
            "log(precip) ~ elev", rows.drop(test.index), loc=LOC, mesh=mesh, model=model, priors=priors
        )
        scores = score(np.log(test["precip"]), fit.predict(test))
        show(name, scores, effort(fit, started))
        return scores

    print("Validation within the training rows")
    train = data.drop(data.index[::5])
    held_out("F-S", train, Model(), Priors())
    models = [Model(nonstationary=size, varying=ALL_PARTS) for size in (8, 24, 48)]
    best = min(models, key=lambda m: held_out(f"all parts, auto, {m.nonstationary}", train, m, AUTO)["crps"])
    if choose_only:
        return
    print("Test rows")
    plain = held_out("F-S", data, Model(), Priors())
    held_out("F-NS, 8", data, Model(nonstationary=8), Priors())
    flexible = held_out(f"all parts, auto, {best.nonstationary}", data, best, AUTO)
    print(
        "Against F-S:", ", ".join(f"{key} {flexible[key] / plain[key] - 1:+.1%}" for key in ("crps", "rmse"))
    )


def mirrored_gaps(train: pd.DataFrame) -> list[np.ndarray]:
    """Gaps like the real ones: the training rows that face a missing pixel in each mirror image of the grid."""
    i, j = (np.unique(train[name].round(4), return_inverse=True)[1] for name in LOC)
    missing = np.ones((i.max() + 1, j.max() + 1), bool)
    missing[i, j] = False
    return [image[i, j] for image in (missing[::-1], missing[:, ::-1], missing[::-1, ::-1])]


def satellite(data_path: str, choose_only: bool) -> None:
    """One change at a time, which is kept if it lowers the CRPS in artificial gaps."""
    began, data = time.perf_counter(), pd.read_csv(data_path)
    train, test = data[data["split"] == "train"], data[data["split"] == "test"]
    gaps = mirrored_gaps(train)
    coarse, fine = (
        pyfns.make_mesh(data[list(LOC)], max_edge=(edge, 0.5), extend=3) for edge in (0.03, 0.0125)
    )

    def validate(name: str, formula: str, mesh: pyfns.Mesh, **options: Any) -> tuple[float, pyfns.Fit]:
        started, shared = time.perf_counter(), {"loc": LOC, "mesh": mesh, "model": Model(**options)}
        fit = pyfns.fit(formula, train, **shared)
        note, each = effort(fit, started), []
        for gap in gaps:
            predicted = pyfns.Likelihood(formula, train[~gap], **shared).predict(fit.params, train[gap])
            each.append(score(train["temp"][gap], predicted))
        scores = pd.DataFrame(each).mean().to_dict()
        show(name, scores, note)
        return scores["crps"], fit

    changes: dict[str, dict[str, Any]] = {
        "a background field": {"background": True},
        "no linear trend": {"formula": "temp ~ 1"},
        "nu estimated, order 1": {"nu": None, "order": 1},
        "all parts on 8 functions": {"nonstationary": 8, "varying": ALL_PARTS},
        f"{len(fine.vertices):,} vertices": {"mesh": fine},
    }
    print("Validation within the training rows")
    chosen: dict[str, Any] = {"formula": "temp ~ lon + lat", "mesh": coarse, "nu": 1}
    best, fit = validate(f"one field, {len(coarse.vertices):,} vertices", **chosen)
    for name, change in changes.items():
        crps, candidate = validate(f"+ {name}", **chosen | change)
        if crps < best:
            best, fit, chosen = crps, candidate, chosen | change
    print(fit.summary())
    if not choose_only:
        show("Test pixels", score(test["temp"], fit.predict(test)))
    print(f"In all: {time.perf_counter() - began:.0f} s, {peak_gigabytes():.1f} GB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("case", choices=["stations", "satellite"])
    parser.add_argument("files", nargs="+")
    parser.add_argument("--choose-only", action="store_true", help="stop before the test rows are scored")
    args = parser.parse_args()
    {"stations": stations, "satellite": satellite}[args.case](*args.files, choose_only=args.choose_only)
