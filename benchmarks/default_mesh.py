"""The plain default on exact Matérn fields: its `sd` against dense kriging, and its range for areas far apart."""

from __future__ import annotations

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import pyfns
from benchmarks.common import LOC
from benchmarks.kriging import Kriging, matern


def sd_errors(
    nu: float, noise: float, seed: int, subgrid: bool = True, range_: float = 0.4, ratio: float = 1.0
) -> tuple[float, float, float]:
    """The mean and mean absolute relative error of `sd` at the true parameters, from 200 points in a square.

    Third is the ripple: by how much that error is higher at the vertices than at the triangles' centres.
    """
    rng = np.random.default_rng(seed)
    points, new = rng.random((200, 2)), rng.random((2000, 2))
    data = pd.DataFrame(points, columns=LOC).assign(z=rng.standard_normal(len(points)))
    model, mesh = pyfns.Model(subgrid=subgrid), pyfns.make_mesh(points)
    params = pyfns.Params(nu, range_, 1.0, noise, (np.log(ratio), 0.0))
    likelihood = pyfns.Likelihood("z ~ 1", data, loc=LOC, mesh=mesh, model=model)
    sd = likelihood.predict(params, pd.DataFrame(new, columns=LOC))["sd"].to_numpy()
    squeeze = np.array([ratio**-0.5, ratio**0.5])
    exact = Kriging(points * squeeze, np.ones((len(points), 1)), data.z.to_numpy(), nu, range_, noise**2, 1.0)
    error = sd / exact.predict(new * squeeze, np.ones((len(new), 1)), noise=False)[1] - 1
    nearness = (mesh.locate(new)[1] ** 2).sum(axis=1)
    return error.mean(), np.abs(error).mean(), np.polyfit(nearness, error, 1)[0] * 2 / 3


def two_areas(gap: float, seed: int) -> pd.DataFrame:
    """Two unit squares of 100 points each, from a field with nu = 1, a range of 0.3 and noise of 0.2."""
    rng = np.random.default_rng(seed)
    points = rng.random((200, 2)) + np.outer(np.arange(200) % 2, [1 + gap, 0])
    root = np.linalg.cholesky(matern(cdist(points, points), 1, 0.3) + 0.2**2 * np.eye(200))
    return pd.DataFrame(points, columns=LOC).assign(z=root @ rng.standard_normal(200))


def _report_sd(seeds: int) -> None:
    print("Per cent error of sd: mean, mean absolute, ripple")
    for noise in (0.1, 0.3):
        for nu in (0.3, 0.5, 1.0, 1.5):
            line = f"noise {noise}, nu {nu}"
            for subgrid in (True, False):
                errors = 100 * np.mean([sd_errors(nu, noise, seed, subgrid) for seed in range(seeds)], axis=0)
                line += "    subgrid={}: {:+5.1f} {:4.1f} {:+5.1f}".format(subgrid, *errors)
            print(line, flush=True)


def _report_areas(seeds: int) -> None:
    medians = {}
    for gap in (0, 10, 50, 1000):
        fits = (pyfns.fit("z ~ 1", two_areas(gap, seed), loc=LOC, progress=False) for seed in range(seeds))
        ranges, converged = zip(*((fit.params.range, fit.converged) for fit in fits), strict=True)
        medians[gap] = np.median(ranges)
        print(
            f"gap {gap}: median range {medians[gap]:.3f} ({medians[gap] / medians[0] - 1:+.1%}), from "
            f"{min(ranges):.2f} to {max(ranges):.2f}; {sum(converged)} of {seeds} converged",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["sd", "areas"])
    parser.add_argument("--seeds", type=int, help="by default 3 for sd and 20 for areas")
    options = parser.parse_args()
    warnings.simplefilter("ignore", pyfns.errors.PyfnsWarning)
    if options.what == "sd":
        _report_sd(options.seeds or 3)
    else:
        _report_areas(options.seeds or 20)


if __name__ == "__main__":
    main()
