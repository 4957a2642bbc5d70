"""`Fit`: a fitted model, and all that can be asked of it."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pyfns import local, prediction, report
from pyfns.core.likelihood import Problem
from pyfns.core.objective import Estimate
from pyfns.core.posterior import Posterior
from pyfns.core.priors import Prior
from pyfns.core.structure import Structure
from pyfns.mesh import Mesh
from pyfns.model import Box, Model, class_name, structure_of
from pyfns.params import Params
from pyfns.priors import Priors, prior_of
from pyfns.setting import Setting, evaluate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from pyfns.health import Health


@dataclass(frozen=True)
class Options:
    """How a model is fitted. A fixed nu is in the model, not in `fixed`."""

    priors: Priors
    method: str
    optimizer: str
    fixed: Mapping[str, Any]

    def problem(self, setting: Setting, box: Box | None) -> Problem:
        if self.method == "ml":
            return setting.problem(box, restricted=False)
        return setting.problem(box, fixed_precision=self.priors.fixed_precision)


class Fit:
    """What `fit` and `load` return.

    Attributes
    ----------
    params : the estimates, as `Params`.
    loglik : the restricted log-likelihood there, or for `method="ml"` the ordinary one.
    """

    def __init__(
        self,
        setting: Setting,
        options: Options,
        estimate: Estimate,
        params: Params,
        effects: np.ndarray,
        effects_covariance: np.ndarray,
        loglik: float,
        posterior: Posterior | None = None,
    ) -> None:
        self._setting, self._options, self._estimate = setting, options, estimate
        self._effects, self._effects_covariance = effects, effects_covariance
        self.params, self.loglik = params, loglik
        if posterior is not None:
            self._posterior = posterior

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_posterior", "_structure")}

    @cached_property
    def _structure(self) -> Structure:
        return structure_of(self.model, self.mesh, self.params.box or self._setting.box)

    @cached_property
    def _posterior(self) -> Posterior:
        return self._given(self._setting)

    @property
    def _prior(self) -> Prior:
        """With any automatic penalties held where the fit left them."""
        prior = prior_of(self.priors, self._structure)
        return replace(prior, bounds={**prior.bounds, **self._estimate.bounds})

    def _given(self, setting: Setting) -> Posterior:
        """The posterior at these estimates, given the rows of `setting`."""
        return Posterior(evaluate(self._options.problem(setting, self.params.box), self._estimate.phi))

    @property
    def coef(self) -> pd.Series:
        """The fixed effects."""
        return pd.Series(
            self._effects, list(self._setting.observations.design.columns), float, "coef", copy=True
        )

    @property
    def converged(self) -> bool:
        return self._estimate.converged

    @property
    def evaluations(self) -> int:
        """At how many parameter values the optimiser computed the likelihood, line searches included."""
        return self._estimate.evaluations

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return len(self._setting.observations.y)

    @property
    def df(self) -> int:
        """The number of estimated parameters, fixed effects included."""
        return len(self._estimate.free) + len(self._effects)

    @property
    def mesh(self) -> Mesh:
        return self._setting.mesh

    @property
    def model(self) -> Model:
        """The model, with any covariates as values at the vertices."""
        return self._setting.model

    @property
    def priors(self) -> Priors:
        """The priors, with the medians that came from the data filled in."""
        return self._options.priors

    @property
    def method(self) -> str:
        return self._options.method

    def vcov(self) -> pd.DataFrame:
        """The covariance of the fixed effects, given the other parameters."""
        return pd.DataFrame(self._effects_covariance, self.coef.index, self.coef.index, copy=True)

    def summary(self) -> report.Text:
        """A report to print."""
        return report.summary(self, self.tidy())

    def tidy(self, level: float = 0.95, profile: bool | str | Sequence[str] = False) -> pd.DataFrame:
        """A row per parameter: `term`, `estimate`, `std_error`, `conf_low`, `conf_high` and `kind`.

        The kinds are "fixed", "covariance", "held" (not estimated) and "basis". Intervals are symmetric on the
        log scale for ranges and SDs, and on the logit scale for nu.

        Where the range is a sizeable part of the map, such intervals end too early on its long side.
        `profile=True` takes those of nu, the ranges and the SDs from the profile of the posterior, or for "ml" of
        the likelihood, at the cost of about two fits for each. `profile="range"`, or a list of terms, does so for
        those alone.
        """
        return report.tidy(self, level, profile)

    def predict(self, newdata: Any = None, parts: bool = False) -> pd.DataFrame:
        """Predictions with the index and order of `newdata`, or at the fitted rows.

        `mean` is `fixed + field`. `sd` is its SD, with the uncertainty of the fixed effects, and `sd_obs` adds
        the noise, and any known standard error that `newdata` has. With a background field, `parts` adds
        `detail` and `background`, which sum to `field`, and their SDs.
        """
        return prediction.predict(self._setting, self._posterior, newdata, parts)

    def sample(self, newdata: Any = None, n: int = 1, seed: Any = None, noise: bool = False) -> np.ndarray:
        """Joint posterior draws of what `predict` describes, a column each; with `noise`, of new measurements."""
        return prediction.sample(self._setting, self._posterior, newdata, n, seed, noise)

    def local(self, points: Any = None) -> pd.DataFrame:
        """The local `range`, `sigma`, `ratio`, `angle` and `noise`, and the field's true `marginal_sd`."""
        return local.parameters(self._setting, self._posterior, points)

    def correlation(self, point: Any, points: Any = None) -> np.ndarray:
        """The field's prior correlation between one `point` and each of `points`."""
        return local.correlation(self._setting, self._posterior, point, points)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, with its mesh and the rows it used, to one file that `pyfns.load` reads."""
        from pyfns.storage import save

        save(self, path)

    def check(self) -> Health:
        """Test the optimum, the mesh, the rational step and the residuals. This costs about as much as a fit.

        The result prints as a report with advice. It has `ok`, `problems` and `to_frame()`, and maps each
        check's name to its finding.
        """
        from pyfns.health import check

        return check(self)

    def plot(
        self,
        kind: str = "mean",
        newdata: Any = None,
        *,
        ax: Any = None,
        boundary: Any = None,
        replicate: Any = None,
        centres: Any = None,
        units: str | None = None,
    ) -> Figure:
        """A map, as a matplotlib figure.

        Parameters
        ----------
        kind : "mean", "sd", "range", "anisotropy", or all four as "overview"; "marginal_sd", "noise",
            "correlation", "residuals" or "mesh".
        newdata : where to show the values, such as `make_grid`'s points with the covariates added. Without
            it a grid fills the area, and the covariates' effect is held at its average over the data.
        ax : the matplotlib axes to draw in; four of them for "overview".
        boundary : the area to show, as `make_mesh` takes it. By default the outline of the data.
        replicate : the label of the one to show. By default the first.
        centres : the points around which "correlation" draws its contours.
        units : of the coordinates, for the labels. By default those of the CRS.
        """
        from pyfns.plotting import plot

        return plot(
            self, kind, newdata, ax=ax, boundary=boundary, replicate=replicate, centres=centres, units=units
        )

    def __repr__(self) -> str:
        state = "" if self.converged else ", not converged"
        formula = self._setting.observations.design.formula
        return f"<Fit {class_name(self.model)} of {formula!r}: {self.nobs:,} rows, loglik {self.loglik:.2f}{state}>"
