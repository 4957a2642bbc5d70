"""How often the verdict of `pyfns compare` errs on simulated data: `python -m benchmarks.verdicts [COUNT [ROWS]]`.

The data are exact Matérn fields on the unit square, perhaps warped and scaled, so they owe nothing to a mesh or to
the cosine basis. To be quick, the five models share a coarse mesh, and there are three folds.
"""

from __future__ import annotations

import re
import sys
import warnings

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from scipy.special import gamma, kv

import pyfns
from benchmarks.common import LOC
from pyfns.cli.demo import five_fits
from pyfns.validation.flexibility import BACKGROUND, FRACTIONAL, NOISE, NONSTATIONARY

PLAIN = "none"
KINDS = (PLAIN, FRACTIONAL, NONSTATIONARY, NOISE)


def simulate(kind: str, seed: int, n: int) -> pd.DataFrame:
    """A field with nu = 1, range 0.4 and SD 1, and noise of 0.2, but for the one thing that `kind` names.

    Then nu is 0.3; or the range falls threefold and the SD rises fourfold along x; or the noise rises tenfold.
    """
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    points = rng.uniform(size=(n, 2))
    nu, east, warped = 0.3 if kind == FRACTIONAL else 1.0, points[:, 0] - 0.5, points
    if kind == NONSTATIONARY:  # a conformal map, which keeps the field isotropic
        plane = 3 ** ((points - 0.5) @ [1, 1j]) / np.log(3)
        warped = np.column_stack([plane.real, plane.imag])
    x = np.maximum(np.sqrt(8 * nu) / 0.4 * cdist(warped, warped), 1e-12)
    root = np.linalg.cholesky(2 ** (1 - nu) / gamma(nu) * x**nu * kv(nu, x) + 1e-9 * np.eye(n))
    sd, noise = 4 ** (east * (kind == NONSTATIONARY)), 0.2 * 10 ** (east * (kind == NOISE))
    z = sd * (root @ rng.standard_normal(n)) + noise * rng.standard_normal(n)
    return pd.DataFrame(points, columns=list(LOC)).assign(z=z)


def outcome(verdict: str, kind: str) -> str:
    """What the verdict amounts to, where the data need `kind` and nothing else."""
    if " is enough." in verdict:
        return "right" if kind == PLAIN else "ERROR: NF-S is enough"
    claim = re.search(r"The data need (?!more than)(.*?)(, and |: use|, but do not say)", verdict)
    hint = re.search(r"But the evidence .*, so (.*) may well help", verdict)
    claimed, hinted = (
        {k for k in (*KINDS, BACKGROUND) if found and k in found[1]} for found in (claim, hint)
    )
    if claim and " or " in claim[1]:
        return "undecided" if kind in claimed else "ERROR: a false need"
    if claimed - {kind}:
        return "ERROR: a false need"
    return "right" if claimed else "right, by the evidence" if hinted == {kind} else "undecided"


def main(count: int = 20, n: int = 400) -> None:
    warnings.simplefilter("ignore", pyfns.errors.PyfnsWarning)
    rows = []
    for seed in range(count):
        for kind in KINDS:
            fits = dict(five_fits("z ~ 1", simulate(kind, seed, n), fineness=0.35))
            rows.append((kind, outcome(pyfns.compare(fits, folds=3, seed=0, progress=False).verdict, kind)))
            print(seed, *rows[-1], sep="; ", flush=True)
    kinds, outcomes = zip(*rows, strict=True)
    print(pd.crosstab(np.array(kinds), np.array(outcomes), rownames=["need"], colnames=[""]).to_string())


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
