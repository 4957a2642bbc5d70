"""Spatial confounding: a smooth and the field that can stand in for each other."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from scipy.linalg import block_diag
from scipy.sparse.linalg import splu

from pyfns.errors import listed, msg
from pyfns.explaining.predictor import fitted_design
from pyfns.inference.record import FitRecord
from pyfns.terms import Term

_INFLATION = 3.0  # of a smooth's standard error
_OF_EFFECT = 0.2  # the least standard error that matters, over the SD of the smooth and the field together


def confounding(fit: FitRecord) -> tuple[str, str] | None:
    """What to say of smooths that are confounded with the field, and the remedy."""
    if not fit.model.field:
        return None
    if surfaces := [term.label for term in _smooths(fit) if _is_of_coordinates(fit, term)]:
        return (
            f"{listed(surfaces)} is a smooth of the coordinates, and so is confounded with the spatial field: both "
            "describe the same surface. Predictions hold, but neither's estimates mean much alone.",
            msg("Drop the smooth, or leave the field out with `Model(field=False)`."),
        )
    found = {
        label: ratio for label, ratio, size in inflations(fit) if ratio > _INFLATION and size > _OF_EFFECT
    }
    if not found:
        return None
    several, ratios = len(found) > 1, listed(f"{ratio:.1f}" for ratio in found.values())
    return (
        f"{listed(found)} {'are' if several else 'is'} confounded with the spatial field, since "
        f"{'their covariates vary' if several else 'its covariate varies'} as smoothly in space. The standard error "
        f"is {ratios} times what independent errors of the field's size would give. Predictions near the data hold, "
        "but the data say little about which of the two is at work.",
        msg(
            "Read the effect with its interval. To see how much it depends on the field, fit `Model(field=False)` too."
        ),
    )


def _smooths(fit: FitRecord) -> list[Term]:
    return [term for term in fit.observations.roles.terms if term.spec.kind == "s"]


def _is_of_coordinates(fit: FitRecord, term: Term) -> bool:
    names = set(map(str, fit.observations.coordinate_names))
    return not term.spec.named_inputs and {label.strip("` ") for label in term.spec.inputs} == names


def inflations(fit: FitRecord) -> Iterator[tuple[str, float, float]]:
    """Each smooth's label, with its standard error over two others, all as root mean squares over the observations.

    The first is its standard error if the fields were independent noise of the same variance. The second is the SD of
    the smooth and the fields together. A smooth is taken about its mean, with its linear part.
    """
    if not (smooths := _smooths(fit)):
        return
    posterior, rows, structure = fit.posterior, fit.observations, fit.structure
    design, fixed = fitted_design(fit), rows.X.shape[1]
    precisions = [term.precision(posterior.theta[structure.places[term]]) for term in structure.dense]
    owners = np.repeat([term.name for term in structure.dense], list(map(len, precisions)))
    latent = posterior.fitted.mode - rows.extras.offset_or_zero - design @ posterior.dense_coef

    # The fields' variance over the data is that of their mode, plus what the data leave unknown of them.
    weights = np.maximum(posterior.fitted.weights, 0)
    groups, prior = _intercepts(fit)
    effects = groups @ (groups.T @ posterior.fitted.score / prior)
    variance = np.var(latent - effects) + np.mean(posterior.fitted.variances)
    weights = weights / (1 + weights * variance)
    weighted = weights[:, None] * design
    information = design.T @ weighted + block_diag(np.zeros((fixed, fixed)), *precisions)
    if len(prior):
        shared = groups.T @ weighted
        among = splu(sp.csc_array(groups.T @ (groups * weights[:, None]) + sp.diags_array(prior)))
        information -= shared.T @ among.solve(shared)
    scale = 1 / np.sqrt(np.maximum(np.diag(information), 1e-300))
    independent = np.outer(scale, scale) * np.linalg.pinv(
        np.outer(scale, scale) * information, hermitian=True
    )

    for term in smooths:
        pattern = re.escape(term.label) + r"(\[.*\])?:(constant|linear(\[.*\])?)"
        free = [bool(re.fullmatch(pattern, name)) for name in rows.design.columns]
        own = np.flatnonzero([*free, *(owners == term.name)])
        centred, pairs = design[:, own] - design[:, own].mean(axis=0), np.ix_(own, own)
        gram = centred.T @ centred / len(centred)
        error = np.vdot(gram, posterior.dense_covariance[pairs])
        spread = variance + np.var(centred @ posterior.dense_coef[own])
        yield (
            term.label,
            float(np.sqrt(error / np.vdot(gram, independent[pairs]))),
            float(np.sqrt(error / spread)),
        )


def _intercepts(fit: FitRecord) -> tuple[sp.csr_array, np.ndarray]:
    """The indicators of all the random intercepts, (observations, levels), and each level's prior precision."""
    rows, n = fit.observations, fit.nobs
    blocks, precisions = [sp.csr_array((n, 0))], [np.zeros(0)]
    for name, codes in rows.level_codes.items():
        count = len(rows.roles.groups[name])
        blocks.append(sp.csr_array((np.ones(n), (np.arange(n), codes)), shape=(n, count)))
        precisions.append(np.full(count, (fit.params.group_sd or {})[name] ** -2.0))
    return sp.hstack(blocks, format="csr"), np.concatenate(precisions)
