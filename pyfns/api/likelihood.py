"""`Likelihood`: the log-likelihood as a function, for users' own optimisers and samplers."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pandas as pd

from pyfns.core.arrays import Array, namespace
from pyfns.core.engines import posterior_of
from pyfns.core.families import HURDLES
from pyfns.core.problem import LatentProblem
from pyfns.core.traced import as_jax_function
from pyfns.errors import InputError, msg
from pyfns.inference import prediction_tables
from pyfns.inference.specification import Specification, evaluate, no_mesh
from pyfns.inputs.preparing import prepare
from pyfns.meshes.mesh import Mesh
from pyfns.models.model import Box, Model, on_mesh
from pyfns.models.params import Params, to_vector
from pyfns.support import arguments


class Likelihood:
    """`lik(params)` is the log-likelihood with all its constants. It works under `jax.jit` and `jax.grad`.

    With p fixed effects it is REML's, at the generalised least-squares residual `r`:
    `-((n - p) log 2 pi + log det S + log det X' S^-1 X + r' S^-1 r) / 2`. The arguments are those of `fit`.

    Parameters at which nothing can be computed raise a `ValueError`. Traced code cannot raise, so there they
    give NaN, and a warning on every back end that runs on the host.
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        loc: Any = None,
        mesh: Mesh | None = None,
        repl: Any = None,
        model: Model = Model(),
        backend: str = "cpu",
        noise_sd: Any = None,
        threads: int | None = None,
        family: str = "gaussian",
        trials: Any = None,
        censored: Any = None,
        time: Any = None,
        project: Any = None,
        crs: Any = None,
        covariates: Any = None,
        dispersion: str | None = None,
        link: str | None = None,
        weights: Any = None,
        zero_inflation: str | None = None,
    ) -> None:
        if isinstance(family, str) and (hurdle := HURDLES.get(family)):
            raise InputError(
                f"A {family} likelihood is the sum of two that share nothing.",
                f"Add that of {hurdle.presence.name!r} for I(response > 0) to that of {hurdle.positive.name!r} for the "
                "positive rows.",
            )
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
            project=project,
            crs=crs,
            mesh=mesh,
            covariates=covariates,
            estimable=False,
            dispersion=dispersion,
            link=link,
            weights=weights,
            zero_inflation=zero_inflation,
            spatial=arguments.instance(model, "model", Model).field,
        )
        if not model.field:
            mesh = no_mesh(observations)
        elif mesh is None:
            raise InputError(msg("The likelihood of a field needs a `mesh`."), msg("Use `make_mesh`."))
        self._spec = Specification(observations, mesh, on_mesh(model, mesh, observations), backend, threads)
        self._problems: dict[Box | None, LatentProblem] = {None: self._spec.problem()}
        self._traced: dict[
            LatentProblem, Callable[[jax.Array], jax.Array]
        ] = {}  # kept, so that each compiles once

    def __getstate__(self) -> dict[str, Any]:
        return {"_spec": self._spec, "_problems": {}, "_traced": {}}

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return len(self._spec.observations.y)

    def _at(self, params: Params) -> tuple[LatentProblem, Array]:
        box = arguments.instance(params, "params", Params).box
        if box not in self._problems:
            self._problems[box] = self._spec.problem(box)
        return self._problems[box], to_vector(params, self._spec.model, self._problems[box].structure)

    def __call__(self, params: Params) -> float | jax.Array:
        problem, theta = self._at(params)
        if namespace(theta) is np:
            return np.float64(evaluate(problem, theta).value)
        if problem not in self._traced:
            self._traced[problem] = as_jax_function(problem)
        return self._traced[problem](theta)

    def predict(
        self,
        params: Params,
        newdata: Any = None,
        parts: bool = False,
        *,
        scale: str = "link",
        level: float | None = None,
        exceed: float | None = None,
    ) -> pd.DataFrame:
        """Predictions at these `params`. The result and the other arguments are those of `Fit.predict`."""
        wanted = prediction_tables.Wanted(scale, level, exceed, parts)
        source = prediction_tables.Source(self._spec, posterior_of(evaluate(*self._at(params))))
        return prediction_tables.predict([source], self._spec.observations, newdata, wanted)
