"""How often `fit` and `check()` warn about default fits to data that do come from the model.

The data are exact Matérn fields, drawn by a dense Cholesky factor, so they owe nothing to any mesh.
"""

import argparse
import warnings
from collections import Counter

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import pyfns
from benchmarks.kriging import matern


def draw(seed: int) -> tuple[pd.DataFrame, str]:
    """Data on the unit square, and their description."""
    rng = np.random.default_rng(seed)
    n, clustered = int(rng.choice([100, 200, 400, 800])), bool(seed % 2)
    nu, range_, noise = rng.uniform(0.5, 1.5), rng.uniform(0.15, 0.6), rng.uniform(0.1, 0.5)
    points = rng.random((n, 2))
    if clustered:
        points = points[rng.integers(20, size=n)] + rng.normal(0, 0.05, (n, 2))
    covariance = matern(cdist(points, points), nu, range_) + noise**2 * np.eye(n)
    data = pd.DataFrame(points, columns=["x", "y"]).assign(
        z=np.linalg.cholesky(covariance) @ rng.standard_normal(n)
    )
    return data, f"n {n}, nu {nu:.2f}, range {range_:.2f}, noise {noise:.2f}{', clustered' * clustered}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=40, help="the number of data sets")
    count, counts, clean, quiet = parser.parse_args().count, Counter[str](), 0, 0
    for seed in range(count):
        data, description = draw(seed)
        with warnings.catch_warnings(record=True) as heard:
            warnings.simplefilter("always", pyfns.errors.PyfnsWarning)
            health = pyfns.fit("z ~ 1", data, loc=("x", "y")).check()
        quiet += not heard
        for warning in heard:
            print(f"seed {seed} ({description}), from fit: {warning.message}", flush=True)
        counts.update(health.problems)
        clean += health.ok
        for name in health.problems:
            print(f"seed {seed} ({description}): {health[name].message}", flush=True)
    print(f"{quiet} of {count} fits draw no warning from fit, and {clean} none from check().")
    print(f"Warnings by check: {dict(counts)}")


if __name__ == "__main__":
    main()
