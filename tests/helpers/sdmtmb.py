"""The fits that sdmTMB gave, made again here. data/README.md describes the files."""

from functools import cache
from pathlib import Path

import pandas as pd

import pyfns

FOLDER = Path(__file__).parents[1] / "data"


@cache
def table(name):
    return pd.read_csv(FOLDER / "sdmtmb" / f"{name}.csv")


@cache
def mesh():
    return pyfns.read_mesh(FOLDER / "small_mesh.rds")


def recorded(name, model):
    return table(name).query("model == @model")


@cache
def refit(name):
    case, model, options = recorded("fits", name).iloc[0], {}, {}
    formula = (
        f"{case.response} ~ depth"
        + " + offset(log_effort)" * int(case.offset)
        + " + (1 | group)" * int(case.group)
    )
    if case.spatiotemporal != "off":
        persistent = case.spatial == "on"
        model = {"temporal": case.spatiotemporal, "persistent": persistent}
        model["share_range"], options["time"] = persistent and bool(case.share_range), "time"
    options |= {"binomial": {"trials": "trials"}, "student": {"fixed": {"student_df": 4}}}.get(name, {})
    family = "binomial" if name == "bernoulli" else case.family
    model = pyfns.Model(nu=1, anisotropic=False, **model)
    return pyfns.fit(
        formula,
        table("data"),
        loc=("x", "y"),
        mesh=mesh(),
        model=model,
        method="ml",
        family=family,
        **options,
    )


def estimates(name):
    """sdmTMB's, under our names."""
    rows = recorded("estimates", name)
    names = {"intercept": "Intercept", "sigma_group": "group_sd:group"}
    if name.startswith(("gaussian", "student", "lognormal")):
        names["phi"] = "noise"
    if "sigma_st" in set(rows.term):
        names |= {
            "range": "persistent_range",
            "sigma": "persistent_sigma",
            "range_st": "range",
            "sigma_st": "sigma",
        }
        rows = rows[rows.term != "range"] if name.endswith("shared") else rows
    return rows.assign(term=rows.term.map(lambda term: names.get(term, term))).set_index("term")
