"""The held-out log score of Student's t against the Gaussian, on the league's sets and folds."""

from __future__ import annotations

import argparse
import warnings
from pathlib import Path

import numpy as np

import pyfns
from benchmarks.common import LOC
from benchmarks.league import FILES, Case, cases
from pyfns.api.result import unwrap
from pyfns.inference.response import distribution


def log_scores(case: Case, family: str) -> tuple[np.ndarray, list[pyfns.Fit]]:
    """Minus the log density of each held-out row, and the fit of each fold."""
    formula, terms, fits = "z ~ covariate" if "covariate" in case.rows else "z ~ 1", [], []
    for held in case.folds:
        fits.append(pyfns.fit(formula, case.rows[~held], loc=LOC, family=family, progress=False))
        record, test = unwrap(fits[-1]), case.rows[held]
        link, targets = fits[-1].predict(test), record.observations.new_data(test)
        predictive = distribution(record.spec, record.posterior, targets, link)
        terms.append(-predictive.log_density(test["z"].to_numpy()))
    return np.concatenate(terms), fits


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help=f"the folder with {' and '.join(FILES)}")
    parser.add_argument("--sets", nargs="+", help="by default those of up to 2,000 training rows")
    options = parser.parse_args()
    known = cases(options.data)
    warnings.simplefilter("ignore", pyfns.errors.PyfnsWarning)
    print(f"{'set':<18}{'gaussian':>10}{'student':>10}{'gain':>10}{'error':>9}{'df':>7}  converged")
    for name in options.sets or [name for name, case in known.items() if case.training_rows <= 2000]:
        (normal, _), (heavy, fits) = (log_scores(known[name], family) for family in ("gaussian", "student"))
        gain, df = normal - heavy, np.median([fit.params.student_df for fit in fits])
        print(
            f"{name:<18}{normal.mean():10.3f}{heavy.mean():10.3f}{gain.mean():10.3f}"
            f"{gain.std(ddof=1) / np.sqrt(len(gain)):9.3f}{df:7.1f}  {sum(fit.converged for fit in fits)}/{len(fits)}",
            flush=True,
        )


if __name__ == "__main__":
    main()
