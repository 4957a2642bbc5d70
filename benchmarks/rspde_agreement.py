"""How closely pyfns and rSPDE agree on the small mesh, by order: `python -m benchmarks.rspde_agreement`.

It needs rpy2, and R with fmesher and rSPDE. Each cell is the largest difference over the values of nu.
"""

from __future__ import annotations

import itertools

import pandas as pd

import pyfns
from benchmarks.common import LOC, RECORDED
from pyfns import rbridge

SMOOTHNESS = (0.3, 0.5, 0.8, 1.4, 2.5)
RANGES = (3, 20)


def main() -> None:
    mesh, data = pyfns.read_mesh(RECORDED / "small_mesh.rds"), pd.read_csv(RECORDED / "small_obs.csv")
    columns = {}
    for range_, order in itertools.product(RANGES, (1, 2, 3, 4)):
        model = pyfns.Model(order=order, rational="pade")
        lik = pyfns.Likelihood("z ~ depth", data, loc=LOC, mesh=mesh, model=model)
        tables = [rbridge.cross_check(lik, pyfns.Params(nu, range_, 1, 0.2)) for nu in SMOOTHNESS]
        sizes = [t.difference.abs().where(t.index.str.startswith("loglik"), t.relative) for t in tables]
        columns[f"range {range_}", f"order {order}"] = pd.concat(sizes, axis=1).max(axis=1, skipna=False)
    print(
        tables[0].attrs,
        "Absolute differences for the log-likelihood, and relative ones for the rest",
        sep="\n",
    )
    print(pd.DataFrame(columns).to_string(float_format="{:.1e}".format))


if __name__ == "__main__":
    main()
