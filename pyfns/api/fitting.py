"""`fit`: from a formula and data to a `Fit`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from pyfns.api.result import Fit
from pyfns.core.optimisers import OPTIMISERS
from pyfns.errors import InputError, msg
from pyfns.health.quick_checks import warn_about
from pyfns.inference.estimation import estimate, held_values
from pyfns.inference.record import FitOptions
from pyfns.inference.specification import Specification
from pyfns.inputs.preparing import prepare
from pyfns.meshes.build import build_mesh
from pyfns.meshes.mesh import Mesh
from pyfns.models.model import Model, on_mesh, settled
from pyfns.models.params import Params
from pyfns.models.priors import Priors
from pyfns.selection import choose
from pyfns.support import arguments


def fit(
    formula: str,
    data: Any,
    *,
    loc: Any = None,
    mesh: Mesh | None = None,
    repl: Any = None,
    model: Model | str = Model(),
    priors: Priors = Priors(),
    method: str = "map",
    optimizer: str = "newton",
    start: Params | Mapping[str, Any] | None = None,
    fixed: Mapping[str, Any] | None = None,
    backend: str = "cpu",
    progress: bool | None = None,
    noise_sd: Any = None,
    threads: int | None = None,
    family: str = "gaussian",
    trials: Any = None,
    censored: Any = None,
    time: Any = None,
) -> Fit:
    """Fit `response = fixed effects + field + noise`, and return a `Fit`.

    Parameters
    ----------
    formula : such as "log(precip) ~ elevation". "z ~ 0" has no fixed effects. It may add `offset(log(effort))`
        and random intercepts, `(1 | vessel)`.
    data : a data frame or GeoDataFrame. Rows with a missing value are left out.
    loc : the names of the two coordinate columns, or None for a GeoDataFrame.
    mesh : from `make_mesh` or `read_mesh`. Without one, `make_mesh` makes its default, and the
        model's `subgrid` is on unless it says otherwise.
    repl : the column that labels replicates, which share the parameters and have independent fields.
    model : a `Model`, or "auto" to have it chosen: what varies and on which basis, a background field, the
        order and, if none is given, the mesh. `summary()` then says why. With `time`, "auto" assumes "ar1".
    priors : see `Priors`. Under `model="auto"`, the `ns_` bounds that are left at their default become "auto".
    method : "map", the posterior mode with the fixed effects integrated out; or "ml", with no priors and
        the fixed effects profiled out, as in rSPDE's `rspde_lme`.
    optimizer : "newton", or the paper's "adam-lbfgs".
    start : a `Params`, or a dict with some of its fields. The rest come from the data.
    fixed : values at which to hold any of "nu", "range", "sigma", "noise" and "v", as in `{"noise": 0.1}`.
    backend : what factorises the matrices. `pyfns info` lists the choices.
    progress : whether to show progress. By default a long fit does, on a terminal.
    noise_sd : the column of known standard errors, on the scale of the response: `precip_se / precip` for
        `log(precip)`. They add to the noise in quadrature.
    threads : how many cores to use. By default `PYFNS_THREADS`, or all.
    family : how the response is distributed: "gaussian", "binomial", "poisson", "nbinom2", "gamma", "lognormal",
        "tweedie", "student" or "beta".
    trials : the column of binomial trials. Without it each row is one trial.
    censored : a column that is -1 where the truth lies below the recorded value, 1 above it, and otherwise 0. For
        "gaussian" and "lognormal".
    time : a column of numbers or dates, which count in days. It goes with the model's `temporal`.

    A fit that does not converge comes back all the same, with a warning and `converged` false.
    """
    automatic, remesh = isinstance(model, str), None
    if isinstance(model, str):
        arguments.choice(model, "model", ["auto"])
        model = Model(temporal=None if time is None else "ar1")
    model = settled(model, own_mesh=mesh is None)
    if mesh is not None:
        model = on_mesh(model, mesh)
    observations = prepare(
        formula,
        data,
        loc=loc,
        repl=repl,
        noise_sd=noise_sd,
        family=family,
        trials=trials,
        censored=censored,
        time=time,
        crs=getattr(mesh, "crs", None),
    )
    held = held_values(fixed)
    progress = None if progress is None else arguments.flag(progress, "progress")
    options = FitOptions(
        arguments.instance(priors, "priors", Priors),
        arguments.choice(method, "method", ["map", "ml"]),
        arguments.choice(optimizer, "optimizer", OPTIMISERS),
        {name: value for name, value in held.items() if name != "nu"},
    )
    if mesh is None:
        remesh = partial(build_mesh, pd.DataFrame(observations.coords, observations.index))
        mesh = replace(remesh(), crs=observations.crs)
        model = on_mesh(model, mesh)
    if "nu" in held:
        if model.nu not in (None, held["nu"]):
            raise InputError(
                msg("`fixed` holds nu at {:g}, and the model at {:g}.", held["nu"], model.nu), "Drop one."
            )
        model = replace(model, nu=held["nu"])
    find = partial(choose, remesh=remesh) if automatic else estimate
    result = find(Specification(observations, mesh, model, backend, threads), options, start, progress)
    warn_about(result)
    return Fit(result)
