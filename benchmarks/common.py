"""The study workload, and the ways of measuring that every benchmark shares."""

from __future__ import annotations

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil

import pyfns

RECORDED = Path(__file__).parent.parent / "tests" / "data"
LOC = ("x", "y")


def study_workload() -> tuple[pyfns.Mesh, pd.DataFrame]:
    """13,642 vertices and 500 observations, to be fitted with `z ~ 0` and `Model(nonstationary=8)`."""
    return pyfns.read_mesh(RECORDED / "study_mesh.rds"), pd.read_csv(RECORDED / "study_obs.csv")


def nearby_params(rng: np.random.Generator, functions: int = 8) -> pyfns.Params:
    """New parameters near the workload's truth, so that no step can reuse the last one's work."""
    nu, range_, sigma, noise = [0.5, 2.1, 1.0, 0.1] * np.exp(0.05 * rng.standard_normal(4))
    coefs = 0.1 * rng.standard_normal((4, functions)) if functions else None
    return pyfns.Params(nu, range_, sigma, noise, 0.1 * rng.standard_normal(2), coefs)


def seconds(work: Callable[[], object], repeats: int = 1) -> list[float]:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return times


def yardstick() -> float:
    """The best of three timings of NumPy's product of two 3000 by 3000 matrices, on all cores."""
    a, b = np.random.default_rng(0).random((2, 3000, 3000))
    return min(seconds(lambda: a @ b, 3))


def peak_gigabytes() -> float:
    """The most memory that this process has held. Linux's `ru_maxrss` would count its parent's too."""
    status = Path("/proc/self/status")
    if status.exists():
        return 1024e-9 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1e-9 if sys.platform == "darwin" else 1024e-9
    )


def in_new_process(function: Callable[..., Any], *args: Any) -> Any:
    """So that the call inherits no memory, no threads and no compiled code."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def with_other_load(function: Callable[..., dict[str, Any]], *args: Any) -> dict[str, Any]:
    """The result, with the mean number of cores that other processes took meanwhile. It should be near 0."""

    def clocks() -> np.ndarray:
        return np.array([time.perf_counter(), time.process_time(), psutil.cpu_times().idle])

    before, result = clocks(), function(*args)
    wall, own, idle = clocks() - before
    return result | {"other load": float(max(psutil.cpu_count() - (own + idle) / wall, 0))}
