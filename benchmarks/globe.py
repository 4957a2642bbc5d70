"""Global carbon dioxide on the sphere and on the plane: the error in the unobserved cells, the time, and the seam."""

from __future__ import annotations

import argparse
import time
import warnings

import numpy as np
import pandas as pd

import pyfns


def measure(cells: pd.DataFrame, project: str | None, model: pyfns.Model) -> dict[str, float]:
    """`seam` is the root mean square step of the map across the 180th meridian, and `seconds` has the prediction."""
    seen, unseen = cells.dropna(subset="observed"), cells[cells["observed"].isna()]
    start = time.perf_counter()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*look like degrees")
        fit = pyfns.fit("observed ~ 1", seen, loc=("lon", "lat"), project=project, model=model)
    predicted = fit.predict(unseen)
    seconds, errors = time.perf_counter() - start, predicted["mean"] - unseen["truth"]
    west, east = (fit.predict([(lon, lat) for lat in range(-85, 86)])["mean"] for lon in (-179.999, 179.999))
    return {
        "vertices": len(fit.mesh.vertices),
        "rmse": np.sqrt(np.mean(errors**2)),
        "coverage": np.mean(np.abs(errors) < 1.96 * predicted["sd"]),
        "seam": np.sqrt(np.mean((west - east) ** 2)),
        "seconds": seconds,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", help="a CSV file with lon, lat, truth and observed")
    parser.add_argument("--nonstationary", type=int, default=0, help="basis functions for each varying part")
    args = parser.parse_args()
    cells, model = pd.read_csv(args.data), pyfns.Model(nonstationary=args.nonstationary)
    rows = {name: measure(cells, project, model) for name, project in (("sphere", "sphere"), ("plane", None))}
    print(pd.DataFrame(rows).T.to_string(float_format="{:.5g}".format))


if __name__ == "__main__":
    main()
