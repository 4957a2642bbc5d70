"""What a user waits for before the first step: a new process, the first use, a large file and a large mesh."""

from __future__ import annotations

import argparse
import compileall
import os
import subprocess
import sys
import tempfile
import time
from functools import partial

import numpy as np
import pandas as pd

import pyfns
from benchmarks.common import LOC, RECORDED, in_new_process, peak_gigabytes, seconds, yardstick
from pyfns.tables import read_table

SMALL_FITS = """
import sys, time, pandas, pyfns
for _ in range(2):
    start = time.perf_counter()
    pyfns.fit("z ~ depth", pandas.read_csv(sys.argv[1]), loc=("x", "y"), mesh=pyfns.read_mesh(sys.argv[2]))
print(time.time(), time.perf_counter() - start)
"""


def added_by_a_process(**settings: str) -> float:
    """The seconds that a new process takes beyond its fits' warm time."""
    command = [sys.executable, "-c", SMALL_FITS, RECORDED / "small_obs.csv", RECORDED / "small_mesh.rds"]
    start = time.time()
    ended, warm = map(float, subprocess.check_output(command, env=os.environ | settings).split())
    return ended - start - 2 * warm


def reading() -> tuple[float, float]:
    """The seconds that the shell's reader and pandas take over a clean CSV file of a million rows."""
    with tempfile.TemporaryDirectory() as folder:
        path, rng = os.path.join(folder, "rows.csv"), np.random.default_rng(0)
        rows = pd.DataFrame(rng.random((1_000_000, 4)).round(6), columns=[*LOC, "depth", "z"])
        rows.assign(site=rng.choice(["north", "south"], len(rows))).to_csv(path, index=False)
        readers = partial(read_table, path, wanted=[*rows, "site"]), partial(pd.read_csv, path)
        return min(seconds(readers[0], 3)), min(seconds(readers[1], 3))


def large(vertices: np.ndarray, triangles: np.ndarray, nu: float | None) -> tuple[float, float, float]:
    """The seconds of set-up and analysis and of a step, and the peak memory, with a row per vertex."""
    import jax

    data = pd.DataFrame(np.random.default_rng(0).random((len(vertices), 3)), columns=[*LOC, "z"])
    ranges, start = iter([0.1, 0.11, 0.12]), time.perf_counter()
    mesh = pyfns.Mesh(vertices, triangles)
    lik = pyfns.Likelihood("z ~ 1", data, loc=LOC, mesh=mesh, model=pyfns.Model(nu=nu))
    step = jax.jit(jax.value_and_grad(lik))
    times = seconds(lambda: jax.block_until_ready(step(pyfns.Params(nu or 0.7, next(ranges), 1, 0.3))), 3)
    return time.perf_counter() - start - 1.5 * sum(times[1:]), np.mean(times[1:]), peak_gigabytes()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["process", "million", "order-2"], help="run one part")
    only, unit = parser.parse_args().only, yardstick()
    if only in (None, "process"):
        # As pip does, unless the install is editable.
        compileall.compile_dir(os.path.dirname(pyfns.__file__), quiet=1)
        with tempfile.TemporaryDirectory() as cache:
            first, *later = (added_by_a_process(NUMBA_CACHE_DIR=cache) for _ in range(4))
        usual, (ours, theirs) = np.median(later), reading()
        print(f"A new process adds {usual:.1f} s = {usual / unit:.1f} yardsticks to a small fit.")
        print(f"The first one after an install adds {first - usual:.1f} s more.")
        print(
            f"A CSV file of a million rows takes {ours:.2f} s, or {ours / theirs:.1f} times pandas.",
            flush=True,
        )
    for name, edge, nu in (("million", 0.00108, 1), ("order-2", 0.00153, None)):
        if only in (None, name):
            square, start = [(0, 0), (1, 0), (1, 1), (0, 1)], time.perf_counter()
            mesh = pyfns.make_mesh(square, square, max_edge=edge, extend=0.2)
            print(f"{name}: {len(mesh.vertices):,} vertices, built in {time.perf_counter() - start:.0f} s.")
            setup, step, gigabytes = in_new_process(large, mesh.vertices, mesh.triangles, nu)
            print(f"Set-up and analysis: {setup:.1f} s, or {setup / step:.1f} steps of {step:.1f} s.")
            print(f"Peak memory: {gigabytes:.1f} GB.", flush=True)


if __name__ == "__main__":
    main()
