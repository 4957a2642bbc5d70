"""`pyfns demo`: the paper's four model classes on North American rain gauges."""

from __future__ import annotations

import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pyfns
from pyfns.api.comparing import Comparison
from pyfns.cli.estimates import estimates
from pyfns.inference.scoring import TITLES
from pyfns.inference.specification import backend_of
from pyfns.models.paper_classes import four_classes
from pyfns.support.atomic import make_folder, require_writable, write_picture
from pyfns.tables import write_table

_FORMULA = "log(precip) ~ elevation"
_EDGE = 70  # km. The default mesh is finer, and the demo has 24 fits to make.
_SHOWN = "F-NS"  # every one of its four maps has something to show


def run(out: str | os.PathLike[str] = "pyfns-demo") -> None:
    """Print the estimates and the held-out scores. The figure, the scores and one fit go to the folder `out`."""
    began, folder = time.perf_counter(), make_folder(out)
    figure, scores, saved = (folder / name for name in ("demo.png", "scores.csv", f"{_SHOWN}.pyfns"))
    for path in (figure, scores, saved):
        require_writable(path)

    def tell(step: str) -> None:
        print(f"[{time.perf_counter() - began:3.0f} s] {step}", file=sys.stderr, flush=True)

    data = pyfns.datasets.rainfall()
    mesh = pyfns.make_mesh(data[["x", "y"]], max_edge=_EDGE)
    print(f"Summer rainfall at {len(data):,} stations in North America: {_FORMULA}")
    print(f"The mesh has {len(mesh.vertices):,} vertices, and lengths are in km.")
    print("NF holds the smoothness nu at 1, and F estimates it. S is stationary; in NS the range, SD and")
    print("anisotropy vary over the map.\n", flush=True)

    fits: dict[str, pyfns.Fit] = {}
    for name, model in four_classes(pyfns.Model(nonstationary=8)).items():
        tell(f"Fitting {name}" + " (a first run also compiles the solver)" * (not fits))
        fits[name] = pyfns.fit(_FORMULA, data, loc=("x", "y"), mesh=mesh, model=model)
    print(f"{estimates(fits)}\n", flush=True)

    tell("Cross-validating")
    with ThreadPoolExecutor(min(backend_of("cpu", None).threads, 4)) as executor:
        comparison = pyfns.compare(fits, seed=0, executor=executor)
    print(f"{comparison!r}\n\n{_by_other_scores(comparison)}\n", flush=True)

    tell(f"Drawing {_SHOWN}")
    write_picture(fits[_SHOWN].plot("overview", units="km"), figure, dpi=130)
    write_table(comparison.table.reset_index(), scores)
    fits[_SHOWN].save(saved)
    tell("Done")
    print(f"The maps of {_SHOWN} are in {figure}. Beside them are {scores.name} and the fit, {saved.name}.")


def _by_other_scores(comparison: Comparison) -> str:
    """Say which model is best by RMSE, which judges the mean alone, and by the log score, which judges the SD too."""
    lines, pairs = ["That verdict is by CRPS. Other scores need not agree:"], comparison.differences
    for score in ("rmse", "log_score"):
        best = comparison[score].idxmin()
        beaten = pairs["model"][(pairs["score"] == score) & (pairs["against"] == best) & pairs["clear"]]
        how = f"clearly below that of {' and '.join(beaten)}" if len(beaten) else "but not clearly"
        lines.append(f"{best} has the lowest {TITLES[score]}, {how}.")
    return "\n".join(lines)
