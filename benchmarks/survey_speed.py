"""The models of surveys beside sdmTMB: `python -m benchmarks.survey_speed FOLDER [MODEL ...]`.

FOLDER has pcod.csv.gz and pcod_mesh_fine.rds. The responses are simulated at the hauls. Each side makes a warm fit by
maximum likelihood, with standard errors, on one thread. R must have sdmTMB. The model `auto` needs no R: it times the
automatic model of the real catches in time, beside the stationary one.
"""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import pyfns
from benchmarks.common import seconds
from benchmarks.survey_models import MODELS, fields, simulate

LOC, MESH, IN_TIME = ("X", "Y"), "pcod_mesh_fine.rds", " in time"
LACKING = ("probit", "inflated poisson", "inflated nbinom2", "hurdle_poisson")  # in sdmTMB
CASES = [*(name for name in MODELS if name not in LACKING), "gamma, Poisson link" + IN_TIME]


def in_r(case: str, rows: pd.DataFrame, mesh: Path) -> list[float]:
    """sdmTMB's seconds and log-likelihood."""
    one = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"), "1")
    with tempfile.TemporaryDirectory() as folder:
        rows.to_csv(path := Path(folder) / "rows.csv", index=False)
        command = ["Rscript", str(Path(__file__).with_suffix(".R")), case, str(path), str(mesh)]
        printed = subprocess.run(command, check=True, env=os.environ | one, stdout=subprocess.PIPE).stdout
    return [float(word) for word in printed.split()]


def beside_sdmtmb(case: str, folder: Path, hauls: pd.DataFrame) -> dict[str, object]:
    rng, year = np.random.default_rng(0), hauls["year"].rank(method="dense").astype(int)
    unit, in_time = fields(hauls[list(LOC)].to_numpy(), 1, 40, rng), case.endswith(IN_TIME)

    def field() -> np.ndarray:
        yearly = np.choose(year - 1, [unit() for _ in range(year.max())]) if in_time else 0
        return 0.7 * unit() + 0.5 * yearly

    rows = hauls[list(LOC)].assign(z=hauls["depth_scaled"], year=year)
    formula, options, rows = simulate(case.removesuffix(IN_TIME), rows, field, rng)
    rows["value"] = rows["value"].abs()  # under a log link, sdmTMB refuses the few negative measurements
    model = pyfns.Model(nu=1, anisotropic=False, temporal="iid" if in_time else None, share_range=in_time)
    options = options | {"model": model, "method": "ml", "threads": 1} | ({"time": "year"} if in_time else {})
    mesh, fits = pyfns.read_mesh(folder / MESH), []
    ours = min(seconds(lambda: fits.append(pyfns.fit(formula, rows, loc=LOC, mesh=mesh, **options)), 2))
    theirs, loglik = in_r(case, rows, folder / MESH)
    found = {"pyfns s": ours, "sdmTMB s": theirs, "ratio": theirs / ours}
    return found | {"loglik less sdmTMB's": fits[-1].loglik - loglik}


def automatic(hauls: pd.DataFrame) -> dict[str, object]:
    fit = partial(pyfns.fit, "density ~ 0 + C(year)", loc=LOC, family="tweedie", time="year", progress=False)
    fit(hauls[::20], model=pyfns.Model(temporal="ar1"))
    stationary, auto = (
        seconds(partial(fit, hauls, model=each))[0] for each in (pyfns.Model(temporal="ar1"), "auto")
    )
    return {"stationary s": stationary, "auto s": auto, "ratio": auto / stationary}


def main(folder: Path, cases: list[str]) -> None:
    warnings.simplefilter("ignore", pyfns.errors.PyfnsWarning)
    hauls = pd.read_csv(folder / "pcod.csv.gz")
    for case in cases or [*CASES, "auto"]:
        found = automatic(hauls) if case == "auto" else beside_sdmtmb(case, folder, hauls)
        print(f"{case:<28}", *(f"{name} {value:<9.3g}" for name, value in found.items()), flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:])
