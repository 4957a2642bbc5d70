"""Doubts that arise outside the plain Gaussian model: separation, and a dispersion at its limit."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from pyfns.core.ad import FactorisationError
from pyfns.errors import msg, sentences
from pyfns.inference.dispersion import limits
from pyfns.inference.record import FitRecord
from pyfns.inputs.separation import separation

_SLIGHT = 0.25  # a variance this far above Poisson's is clearly not at the limit
_HEAVY = 15.0  # nor are so few degrees of freedom


def doubts(fit: FitRecord) -> dict[str, tuple[str, str]]:
    """What is wrong and what to do, under "separation" and "bounds"."""
    found = {}
    if cause := separation(fit.observations):
        found["separation"] = (
            cause + " Only the prior keeps the estimates finite.",
            "Read their signs, not their sizes or errors. Merge rare levels, or drop the term.",
        )
    if extremes := [_at_limit(fit, name) for name in _extreme(fit)]:
        found["bounds"] = sentences(c for c, _ in extremes), sentences(dict.fromkeys(r for _, r in extremes))
    return found


def _extreme(fit: FitRecord) -> list[str]:
    """The parameters that the fit has stopped at a limit, or that only their prior keeps from it."""
    table, estimate, params = fit.structure.table, fit.estimate, fit.params
    ends = limits(fit.spec, table)
    names = [table.owners[i].name for i in np.flatnonzero((estimate.phi == ends).any(axis=0))]
    near = None
    if fit.observations.family == "nbinom2" and fit.observations.y.mean() < _SLIGHT * params.phi:
        near = "phi"
    elif fit.observations.family == "student" and params.student_df > _HEAVY:
        near = "student_df"
    if near and table[near] in estimate.free and estimate.converged:
        problem, phi = fit.posterior.problem, estimate.phi.copy()
        phi[table[near]] = ends[1, table[near]]
        with suppress(FactorisationError):  # then the limit is no rival
            names += [near] * bool(problem.evaluate(phi, near=estimate.predictor).value > fit.loglik)
    return [name for name in names if name not in fit.options.fixed]


def _at_limit(fit: FitRecord, name: str) -> tuple[str, str]:
    table, value = fit.structure.table, getattr(fit.params, name)
    stop = "only its prior keeps it" if table[name] in fit.estimate.free else "it is held"
    lead = f"The estimate of {name} runs to its limit, and {stop} at {value:.3g}: "
    if name == "student_df":
        return lead + "the tails are no heavier than normal ones.", msg("Use `family='gaussian'`.")
    if name == "power" and value < 1.5:
        return lead + "the values are like multiples of one unit.", msg("For counts, use `family='nbinom2'`.")
    if name == "power":
        return lead + "the values are like a gamma's.", msg(
            "Use `family='gamma'`, or with zeros 'delta_gamma'."
        )
    if fit.observations.family == "nbinom2":
        return lead + "given the field, the counts vary no more than Poisson's.", msg(
            "Use `family='poisson'`."
        )
    return (
        lead + "the field passes through every value.",
        msg("Unless the data are exact, look for repeated rows, or hold it with `fixed`."),
    )
