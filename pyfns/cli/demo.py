"""`pyfns demo`: the automatic model and the paper's four classes on North American rain gauges."""

from __future__ import annotations

import os
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import pandas as pd

import pyfns
from pyfns.api.comparing import Comparison
from pyfns.api.result import unwrap
from pyfns.cli.analysis import Analysis
from pyfns.cli.estimates import estimates
from pyfns.inference import report
from pyfns.inference.record import FitOptions
from pyfns.inference.scoring import TITLES
from pyfns.inference.specification import Specification, backend_of
from pyfns.inputs.preparing import prepare
from pyfns.meshes.build import build_mesh
from pyfns.models.paper_classes import four_classes
from pyfns.support.atomic import make_folder, require_writable, write_picture
from pyfns.tables import write_table

_FORMULA = "log(precip) ~ elevation"
_FINENESS = 0.6  # of the default mesh, since there are 30 fits to make. The stations are still its vertices.
_SHOWN = "auto"


def five_fits(formula: str, data: pd.DataFrame, fineness: float) -> Iterator[tuple[str, pyfns.Fit]]:
    """The four classes, at order 1, and the automatic model, all on one coarse mesh around the columns x and y."""
    rows, flexible = prepare(formula, data, loc=("x", "y")), pyfns.Model(None, 1, 8, subgrid=True)
    spec = Specification(rows, build_mesh(rows.coords, fineness=fineness), flexible)
    analysis = Analysis(spec, FitOptions(pyfns.Priors(), "map", "newton", {}), {})
    for name, model in {**four_classes(flexible), _SHOWN: None}.items():
        yield name, analysis.fit(model)


def run(out: str | os.PathLike[str] = "pyfns-demo") -> None:
    """Print the estimates and the held-out scores. The figure, the scores and one fit go to the folder `out`."""
    began, folder = time.perf_counter(), make_folder(out)
    figure, scores, saved = (folder / name for name in ("demo.png", "scores.csv", f"{_SHOWN}.pyfns"))
    for path in (figure, scores, saved):
        require_writable(path)

    def tell(step: str) -> None:
        print(f"[{time.perf_counter() - began:3.0f} s] {step}", file=sys.stderr, flush=True)

    data = pyfns.datasets.rainfall()
    print(f"Summer rainfall at {len(data):,} stations in North America: {_FORMULA}")
    print("NF holds the smoothness nu at 1, and F estimates it. S is stationary; in NS the range, SD and")
    print("anisotropy vary over the map. In auto, pyfns chooses. Lengths are in km.\n", flush=True)

    fits: dict[str, pyfns.Fit] = {}
    tell("Fitting (a first run also compiles the solver)")
    for name, fit in five_fits(_FORMULA, data, _FINENESS):
        fits[name] = fit
        tell(f"Fitted {name}")
    why = report.reasons(unwrap(fits[_SHOWN]), "Why auto is as it is")
    print(f"{report.sizes(unwrap(fits[_SHOWN]))}\n\n{estimates(fits)}\n\n{why}\n", flush=True)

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
