"""The paper's table of estimates, and how far ours lie from it."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import expit, logit
from scipy.stats import t as student

from pyfns.models.priors import Priors
from pyfns.studies.store import Record

TERMS = ("nu", "range", "ratio", "sigma", "noise")
DATA_SETS = 25

# Mean (SD) at n = 500, as Svee and Fuglstad print them.
TABLE = pd.DataFrame(
    [
        ("stationary", "NF-S", "1", "2.5 (0.6)", "1.2 (0.1)", "0.9 (0.1)", "0.16 (0.02)"),
        ("stationary", "NF-NS", "1", "2.3 (0.6)", "1.2 (0.1)", "0.8 (0.1)", "0.15 (0.02)"),
        ("stationary", "F-S", "0.5 (0.1)", "4.6 (1.7)", "1.2 (0.1)", "1.0 (0.1)", "0.10 (0.02)"),
        ("stationary", "F-NS", "0.6 (0.1)", "3.5 (1.3)", "1.2 (0.1)", "0.9 (0.1)", "0.10 (0.02)"),
        ("non-stationary", "NF-S", "1", "1.2 (0.3)", "1.3 (0.2)", "0.9 (0.1)", "0.16 (0.06)"),
        ("non-stationary", "NF-NS", "1", "1.3 (0.2)", "1.1 (0.1)", "0.8 (0.1)", "0.11 (0.02)"),
        ("non-stationary", "F-S", "0.5 (0.2)", "1.9 (0.9)", "1.3 (0.2)", "1.0 (0.1)", "0.10 (0.04)"),
        ("non-stationary", "F-NS", "0.7 (0.1)", "1.7 (0.4)", "1.1 (0.1)", "0.8 (0.1)", "0.09 (0.01)"),
    ],
    columns=["truth", "model", *TERMS],
).set_index(["truth", "model"])


def without_jacobians(record: Record) -> dict[str, float]:
    """The paper's kind of mode, one Newton step from ours.

    The paper takes the mode in nu, kappa, sigma and the noise variance. With `p = nu / nu_max`, our objective
    is the paper's plus `log(kappa sigma noise^2 p (1 - p))`, where `kappa = sqrt(8 nu) / range`.
    """
    nu, *scales, vx, vy = (record["terms"][t][0] for t in ("nu", "range", "sigma", "noise", "vx", "vy"))
    p = nu / Priors.nu_max
    slope = np.array([1.5 * (1 - p) - p, -1, 1, 2, 0, 0])
    u = np.array([logit(p), *np.log(scales), vx, vy]) - np.array(record["covariance"]) @ slope
    values = Priors.nu_max * expit(u[0]), *np.exp(u[1:4]), np.exp(np.hypot(*u[4:]))
    return dict(zip(("nu", "range", "sigma", "noise", "ratio"), map(float, values), strict=True))


def agreement(ours: np.ndarray, cell: str) -> tuple[float, float]:
    """Welch's t and its two-sided p-value, for the gap to the nearest mean that rounds to the printed one."""
    mean, sd = cell.rstrip(")").split(" (")
    gap, rounding = ours.mean() - float(mean), 0.5 * 10.0 ** -len(mean.partition(".")[2])
    counts = np.array([len(ours), DATA_SETS])
    variances = np.array([ours.var(ddof=1), float(sd) ** 2]) / counts
    t = (gap - np.clip(gap, -rounding, rounding)) / np.sqrt(variances.sum())
    freedom = variances.sum() ** 2 / (variances**2 / (counts - 1)).sum()
    return float(t), float(2 * student.sf(abs(t), freedom))


def cell_tests(fits: pd.DataFrame) -> Iterator[dict[str, str]]:
    """A row for each estimated cell of the stationary table, given our fits at that sample size."""
    for (model, term), cell in TABLE.loc["stationary"].stack().items():
        rows = fits[(fits["truth"] == "stationary") & (fits["model"] == model)]
        if "(" not in cell or len(rows) < 2:
            continue
        row = {"model": model, "parameter": term, "paper": cell.split()[0]}
        for title, column in (("ours", term), ("no Jacobians", f"paper_{term}")):
            t, p = agreement(rows[column].to_numpy(), cell)
            row[title] = f"{rows[column].mean():.{3 if term == 'noise' else 2}f}"
            row[f"t, {title}"] = f"{t:.1f}" + " *" * (p < 0.05)
        yield row
