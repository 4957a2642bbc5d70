"""The speed-up of cross-validation on a local Dask cluster: `python -m benchmarks.cluster`.

The same folds of the study workload run in this process on two threads, on one worker, and on two. Each way is
warmed up first, so the times leave out the start of the cluster and the analysis of the mesh.
"""

from __future__ import annotations

import argparse
import os
import time
from typing import Any

from distributed import Client, LocalCluster

import pyfns
from benchmarks.common import LOC, study_workload


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folds", type=int, default=4)
    parser.add_argument("--quick", action="store_true", help="use a coarse mesh")
    options = parser.parse_args()
    mesh, data = study_workload()
    if options.quick:
        mesh = pyfns.make_mesh(data[list(LOC)], max_edge=(1, 3))
    fit = pyfns.fit("z ~ 0", data, loc=LOC, mesh=mesh, threads=2)

    def timed(executor: Any) -> tuple[float, Any]:
        start = time.perf_counter()
        result = pyfns.cross_validate(fit, folds=options.folds, seed=0, executor=executor, progress=False)
        return time.perf_counter() - start, result.predictions[["mean", "sd", "sd_obs"]]

    runs = {"this process, two threads": timed(None)}
    os.environ.pop("PYFNS_THREADS", None)
    local = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
    }
    with LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster, Client(cluster) as client:
        workers = list(client.nthreads())
        for worker in workers:
            pyfns.cross_validate(fit, folds=2, refit=False, executor=client.get_executor(workers=[worker]))
        runs["one worker"] = timed(client.get_executor(workers=workers[:1]))
        runs["two workers"] = timed(client)

    print(f"{options.folds} refitted folds, {len(mesh.vertices):,} vertices, {fit.nobs} observations")
    print(f"{'':28}{'seconds':>8}{'speed-up of two workers':>26}{'largest difference':>21}")
    serial = runs["this process, two threads"][1]
    for name, (seconds, predictions) in runs.items():
        difference = (predictions - serial).abs().to_numpy().max()
        print(f"{name:28}{seconds:8.1f}{seconds / runs['two workers'][0]:26.2f}{difference:21.1e}")


if __name__ == "__main__":
    main()
