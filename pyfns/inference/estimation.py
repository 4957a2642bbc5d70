"""`estimate`: from checked rows and a model to a `FitRecord`."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from pyfns.core.ad import FactorisationError, workspace
from pyfns.core.data import Data
from pyfns.core.objective import Objective
from pyfns.core.optimisers import OPTIMISERS
from pyfns.core.posterior import Posterior
from pyfns.core.start import extent, starting_values
from pyfns.core.structure import NOISE, RANGE, SIGMA, VX, VY
from pyfns.errors import InputError
from pyfns.inference.record import FitOptions, FitRecord
from pyfns.inference.specification import Specification, too_extreme
from pyfns.models.model import Box, Model, estimable
from pyfns.models.params import Params, from_vector, to_vector
from pyfns.models.priors import Priors, automatic, completed, prior_of
from pyfns.support import arguments
from pyfns.support.threads import serial_blas

_HOLDABLE = {"nu": [], "range": [RANGE], "sigma": [SIGMA], "noise": [NOISE], "v": [VX, VY]}


def estimate(
    spec: Specification, options: FitOptions, start: Any = None, progress: bool | None = False
) -> FitRecord:
    """Fit rows that are already checked. This gives no warnings."""
    model, use_prior = spec.model, options.method == "map"
    given = _named_values(
        vars(start) if isinstance(start, Params) else start, "start", Params.__dataclass_fields__
    )
    priors = completed(options.priors, spec.data, model.background)
    if automatic(priors) and (not use_prior or options.optimizer != "newton"):
        raise InputError(
            "'auto' penalties need method='map' and optimizer='newton'. Use those, or give numbers."
        )
    problem = options.problem(spec, _box(spec, given))
    structure = problem.structure
    phi = to_vector(_start(spec.data, model, priors, given | dict(options.fixed)), model, structure)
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
        posterior.coef,
        posterior.coef_covariance,
        posterior.loglik,
    )
    record = FitRecord(spec, replace(options, priors=priors), found, *results)
    vars(record)["posterior"] = posterior  # spares the first prediction a factorisation
    return record


def _named_values(given: Any, argument: str, known: Mapping[str, Any]) -> dict[str, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise InputError(f"`{argument}` must be a dict such as {{'noise': 0.1}}, not {type(given).__name__}.")
    return {
        arguments.choice(k, argument, known): value for k, value in (given or {}).items() if value is not None
    }


def held_values(fixed: Any) -> dict[str, Any]:
    return {
        name: tuple(arguments.numbers(value, "fixed['v']", (2,)).tolist())
        if name == "v"
        else arguments.number(value, f"fixed[{name!r}]")
        for name, value in _named_values(fixed, "fixed", _HOLDABLE).items()
    }


def _box(spec: Specification, start: Mapping[str, Any]) -> Box:
    """Coefficients to start from bring their box along."""
    if "box" not in start or not {"coefs", "noise_coefs"} & start.keys():
        return spec.box
    box = Params(1, 1, 1, 1, box=start["box"]).box or spec.box
    if spec.model.box is not None and box != spec.box:
        raise InputError(
            f"`start` has coefficients on the box {box}, and the model has {spec.box}. Use one box."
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
