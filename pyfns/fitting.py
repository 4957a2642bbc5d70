"""`fit`: from a formula and data to a `Fit`."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from pyfns import arguments, geo
from pyfns.core.ad import FactorisationError, workspace
from pyfns.core.ad.threads import serial_blas
from pyfns.core.data import Data
from pyfns.core.objective import Objective
from pyfns.core.optimisers import OPTIMISERS
from pyfns.core.posterior import Posterior
from pyfns.core.start import extent, starting_values
from pyfns.core.structure import NOISE, RANGE, SIGMA, VX, VY
from pyfns.doubts import warn_about
from pyfns.errors import InputError
from pyfns.mesh import Mesh
from pyfns.meshing import make_mesh
from pyfns.model import Box, Model, estimable, on_mesh
from pyfns.params import Params, from_vector, to_vector
from pyfns.preparing import prepare
from pyfns.priors import Priors, automatic, completed, prior_of
from pyfns.result import Fit, Options
from pyfns.setting import Setting, too_extreme

_HOLDABLE = {"nu": [], "range": [RANGE], "sigma": [SIGMA], "noise": [NOISE], "v": [VX, VY]}


def fit(
    formula: str,
    data: Any,
    *,
    loc: Any = None,
    mesh: Mesh | None = None,
    repl: Any = None,
    model: Model = Model(),
    priors: Priors = Priors(),
    method: str = "map",
    optimizer: str = "newton",
    start: Params | Mapping[str, Any] | None = None,
    fixed: Mapping[str, Any] | None = None,
    backend: str = "cpu",
    progress: bool | None = None,
    noise_sd: Any = None,
    threads: int | None = None,
) -> Fit:
    """Fit `response = fixed effects + field + noise`.

    Parameters
    ----------
    formula : such as "log(precip) ~ elevation". "z ~ 0" has no fixed effects.
    data : a data frame or GeoDataFrame. Rows with a missing value are left out.
    loc : the names of the two coordinate columns, or None for a GeoDataFrame.
    mesh : from `make_mesh` or `read_mesh`. Without one, `make_mesh` makes its default.
    repl : the column that labels replicates, which share the parameters and have independent fields.
    model, priors : see `Model` and `Priors`.
    method : "map", the posterior mode with the fixed effects integrated out; or "ml", with no priors and
        the fixed effects profiled out.
    optimizer : "newton", or the paper's "adam-lbfgs".
    start : a `Params`, or a dict with some of its fields. The rest come from the data.
    fixed : values at which to hold any of "nu", "range", "sigma", "noise" and "v".
    backend : what factorises the matrices. `pyfns info` lists the choices.
    progress : whether to show progress. By default a long fit does, on a terminal.
    noise_sd : the column of known standard errors, on the scale of the response. They add to the noise in
        quadrature.
    threads : how many cores to use. By default `PYFNS_THREADS`, or all.

    A fit that does not converge comes back all the same, with a warning and `converged` false.
    """
    if mesh is not None:
        model = on_mesh(model, mesh)
    observations = prepare(
        formula, data, loc=loc, repl=repl, noise_sd=noise_sd, crs=getattr(mesh, "crs", None)
    )
    geo.warn_if_geographic(observations.crs)
    held = _held(fixed)
    progress = None if progress is None else arguments.flag(progress, "progress")
    options = Options(
        arguments.instance(priors, "priors", Priors),
        arguments.choice(method, "method", ["map", "ml"]),
        arguments.choice(optimizer, "optimizer", OPTIMISERS),
        {name: value for name, value in held.items() if name != "nu"},
    )
    if mesh is None:
        mesh = replace(make_mesh(observations.coords), crs=observations.crs)
        model = on_mesh(model, mesh)
    if "nu" in held:
        if model.nu not in (None, held["nu"]):
            raise InputError(f"`fixed` holds nu at {held['nu']:g}, and the model at {model.nu:g}. Drop one.")
        model = replace(model, nu=held["nu"])
    result = estimate(Setting(observations, mesh, model, backend, threads), options, start, progress)
    warn_about(result)
    return result


def estimate(setting: Setting, options: Options, start: Any = None, progress: bool | None = False) -> Fit:
    """Fit rows that are already checked. This gives no warnings."""
    model, use_prior = setting.model, options.method == "map"
    given = _named_values(
        vars(start) if isinstance(start, Params) else start, "start", Params.__dataclass_fields__
    )
    priors = completed(options.priors, setting.data, model.background)
    if automatic(priors) and (not use_prior or options.optimizer != "newton"):
        raise InputError(
            "'auto' penalties need method='map' and optimizer='newton'. Use those, or give numbers."
        )
    problem = options.problem(setting, _box(setting, given))
    structure = problem.structure
    phi = to_vector(_start(setting.data, model, priors, given | dict(options.fixed)), model, structure)
    free = estimable(model, structure)
    free[[i for name in options.fixed for i in _HOLDABLE[name]]] = False

    with _progress(progress) as report, serial_blas():
        prior = prior_of(priors, structure)
        objective = Objective(problem, prior, phi, np.flatnonzero(free), use_prior, automatic(priors), report)
        try:
            point, converged, message = OPTIMISERS[options.optimizer](objective)
        except FactorisationError as error:
            raise too_extreme(error, "the values in `start` and `fixed`") from None
        found = objective.conclude(point, converged, message)
        posterior = Posterior(objective.evaluation_at(point))
    del point
    workspace.release()
    results = (
        from_vector(found.phi, structure),
        posterior.effects,
        posterior.effects_covariance,
        posterior.loglik,
    )
    return Fit(setting, replace(options, priors=priors), found, *results, posterior)


def _named_values(given: Any, argument: str, known: Mapping[str, Any]) -> dict[str, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise InputError(f"`{argument}` must be a dict such as {{'noise': 0.1}}, not {type(given).__name__}.")
    return {
        arguments.choice(k, argument, known): value for k, value in (given or {}).items() if value is not None
    }


def _held(fixed: Any) -> dict[str, Any]:
    return {
        name: tuple(arguments.numbers(value, "fixed['v']", (2,)).tolist())
        if name == "v"
        else arguments.number(value, f"fixed[{name!r}]")
        for name, value in _named_values(fixed, "fixed", _HOLDABLE).items()
    }


def _box(setting: Setting, start: Mapping[str, Any]) -> Box:
    """Coefficients to start from bring their box along."""
    if "box" not in start or not {"coefs", "noise_coefs"} & start.keys():
        return setting.box
    box = Params(1, 1, 1, 1, box=start["box"]).box or setting.box
    if setting.model.box is not None and box != setting.box:
        raise InputError(
            f"`start` has coefficients on the box {box}, and the model has {setting.box}. Use one box."
        )
    return box


def _start(data: Data, model: Model, priors: Priors, given: dict[str, Any]) -> Params:
    nu = model.nu or arguments.number(
        given.get("nu", min(priors.nu_mean, 0.8)), "start['nu']", below=priors.nu_max
    )
    guess: dict[str, Any] = {"nu": nu}
    if not {"range", "sigma", "noise", "background" if model.background else "noise"} <= given.keys():
        guess["range"], guess["sigma"], guess["noise"] = starting_values(data, nu)
        if model.background:
            guess["background"] = (max(extent(data) / 2, 3 * guess["range"]), 0.7 * guess["sigma"])
            guess["range"], guess["sigma"] = guess["range"] / 2, guess["sigma"] / 2 ** min(nu, 1)
    return Params(**(guess | given))


@contextmanager
def _progress(wanted: bool | None) -> Iterator[Callable[[float], None]]:
    from tqdm import tqdm

    layout = "Fitting: {n} evaluations in {elapsed}{postfix}"
    with tqdm(
        bar_format=layout,
        disable=None if wanted is None else not wanted,
        delay=0 if wanted else 1,
        leave=False,
    ) as bar:

        def report(value: float) -> None:
            bar.set_postfix_str(f"log-likelihood {value:.2f}", refresh=False)
            bar.update()

        yield report
