"""`Fit`: a fitted model, and all that can be asked of it."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pyfns import health, storage
from pyfns.inference import groups, local, prediction, report
from pyfns.inference.evidence import evidence
from pyfns.inference.record import FitRecord
from pyfns.meshes.mesh import Mesh
from pyfns.models.model import Model, class_name
from pyfns.models.params import Params
from pyfns.models.priors import Priors
from pyfns.support import arguments

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Fit:
    """A fitted model, as `fit` and `load` return it."""

    def __init__(self, record: FitRecord) -> None:
        self._record = record

    @property
    def params(self) -> Params:
        """The estimates of the covariance, as `Params`."""
        return self._record.params

    @property
    def loglik(self) -> float:
        """The restricted log-likelihood at the estimates, or for `method="ml"` the ordinary one."""
        return self._record.loglik

    @property
    def evidence(self) -> float:
        """The log marginal likelihood, with the parameters integrated out by Laplace's approximation.

        Higher is better, and a difference of 2 is odds of about 7 to 1. It depends on the priors, so an "ml" fit
        refuses it. Under a flat prior on the fixed effects, it compares only fits that have the same ones.
        """
        return evidence(self._record)

    @property
    def coef(self) -> pd.Series:
        """The fixed effects."""
        return pd.Series(
            self._record.coef, list(self._record.observations.design.columns), float, "coef", copy=True
        )

    @property
    def converged(self) -> bool:
        """Whether the optimiser reached a mode."""
        return self._record.estimate.converged

    @property
    def evaluations(self) -> int:
        """At how many parameter values the optimiser computed the likelihood, line searches included."""
        return self._record.estimate.evaluations

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._record.nobs

    @property
    def df(self) -> int:
        """The number of estimated parameters, fixed effects included."""
        return self._record.df

    @property
    def mesh(self) -> Mesh:
        """The mesh that was given, or the one that `fit` made."""
        return self._record.mesh

    @property
    def model(self) -> Model:
        """The model, with any covariates as values at the vertices."""
        return self._record.model

    @property
    def priors(self) -> Priors:
        """The priors, with the medians that came from the data filled in."""
        return self._record.priors

    @property
    def method(self) -> str:
        """How it was fitted: "map" or "ml"."""
        return self._record.method

    @property
    def family(self) -> str:
        """How the response is distributed, as `fit` names it."""
        return self._record.observations.family

    def vcov(self) -> pd.DataFrame:
        """The covariance of the fixed effects, given the other parameters."""
        return pd.DataFrame(self._record.coef_covariance, self.coef.index, self.coef.index, copy=True)

    def summary(self) -> report.Text:
        """A report to print: the model, the convergence, and the estimates with their 95% intervals."""
        return report.summary(self._record, self.tidy())

    def tidy(self, level: float = 0.95, profile: bool | str | Sequence[str] = False) -> pd.DataFrame:
        """A row per parameter: `term`, `estimate`, `std_error`, `conf_low`, `conf_high` and `kind`.

        The kinds are "fixed", "covariance", "held" (not estimated) and "basis". `level` is the intervals'
        coverage. They are symmetric on the log scale for ranges and SDs, and on the logit scale for nu.

        Where the range is a sizeable part of the map, such intervals end too early on its long side.
        `profile=True` takes those of nu, the ranges and the SDs from the profile of the posterior, or for "ml" of
        the likelihood, at the cost of about two fits for each. `profile="range"`, or a list of terms, does so for
        those alone.
        """
        return report.tidy(self._record, level, profile)

    def random_effects(self, level: float = 0.95) -> pd.DataFrame:
        """A row per random intercept: `group`, `level`, `estimate`, `std_error`, `conf_low`, `conf_high`, `rows`.

        An estimate is the posterior mode, on the link's scale. Its standard error includes the uncertainty of the
        fixed effects and of the other parameters. `level` is the intervals' coverage, and `rows` counts the data.
        """
        return groups.random_effects(self._record, level)

    def predict(self, newdata: Any = None, parts: bool = False) -> pd.DataFrame:
        """Predictions with the index and order of `newdata`, or at the fitted rows.

        `mean` is `fixed + field`. `sd` is its SD, with the uncertainty of the fixed effects, and `sd_obs` adds
        the noise, and any known standard error that `newdata` has. With a background field, `parts` adds
        `detail` and `background`, which sum to `field`, and their SDs.
        """
        return prediction.predict(self._record.spec, self._record.posterior, newdata, parts)

    def sample(self, newdata: Any = None, n: int = 1, seed: Any = None, noise: bool = False) -> np.ndarray:
        """`n` joint posterior draws at `newdata`, or at the fitted rows, a column each.

        They are of `fixed + field`, or with `noise` of new measurements. A `seed` makes them repeatable.
        """
        return prediction.sample(self._record.spec, self._record.posterior, newdata, n, seed, noise)

    def local(self, points: Any = None) -> pd.DataFrame:
        """`range`, `sigma`, `ratio`, `angle`, `noise` and the true `marginal_sd` at `points`, or the fitted rows."""
        return local.parameters(self._record.spec, self._record.posterior, points)

    def correlation(self, point: Any, points: Any = None) -> np.ndarray:
        """The field's prior correlation between one `point` and each of `points`, or of the fitted rows."""
        return local.correlation(self._record.spec, self._record.posterior, point, points)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, with its mesh and the rows it used, to the one file `path`, which `pyfns.load` reads."""
        storage.save(self._record, path)

    def check(self) -> health.Health:
        """Test the optimum, the mesh, the rational step and the residuals. This costs about as much as a fit.

        The result prints as a report with advice. It has `ok`, `problems` and `to_frame()`, and maps each
        check's name to its finding.
        """
        return health.check(self._record)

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
            self._record,
            kind,
            newdata,
            ax=ax,
            boundary=boundary,
            replicate=replicate,
            centres=centres,
            units=units,
        )

    def __repr__(self) -> str:
        state = "" if self.converged else ", not converged"
        formula = self._record.observations.design.formula
        family = f", family {self.family}" * (self.family != "gaussian")
        sizes = f"{self.nobs:,} rows, loglik {self.loglik:.2f}"
        return f"<Fit {class_name(self.model)} of {formula!r}{family}: {sizes}{state}>"


def load(path: str | os.PathLike[str], backend: str = "cpu", threads: int | None = None) -> Fit:
    """The fit that `Fit.save` wrote to `path`. Nothing in the file is run as code.

    `backend` and `threads` are as in `fit`. They belong to the machine, so a file does not keep them.
    """
    return Fit(storage.load(path, backend, threads))


def unwrap(fit: Fit, argument: str = "fit", hint: str = "") -> FitRecord:
    """The record behind a `Fit`, which the user gave as `argument`."""
    return arguments.instance(fit, argument, Fit, hint)._record
