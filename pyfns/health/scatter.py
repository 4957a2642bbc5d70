"""Whether the family describes how the observations scatter about the fit. Each doubt is a cause with its remedy."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.special import ndtr, pdtrc

from pyfns.core.families.base import IDENTITY
from pyfns.core.joint.posterior import JointPosterior
from pyfns.core.optimisers import NEGLIGIBLE
from pyfns.core.predictive.base import normal_score
from pyfns.errors import InputError, msg, name_rows
from pyfns.inference import residuals
from pyfns.inference.estimation import estimate
from pyfns.inference.record import FitRecord
from pyfns.inference.response import distribution, left_side, observed
from pyfns.inputs.suitability import Doubt, piled_response

_GAIN = 4.0  # in the log-likelihood, which one needless variance exceeds about once in 400 fits
_SUSPECT_SCORE, _SUSPECT_LEVERAGE = 1.0, 0.25
_FAR, _IMPROBABLE = 4.0, 1e-4  # a normal score, and the probability of so many beyond it
_EXAMINED = 30  # observations at either end, whose exact residuals are computed
_BELOW_ZERO = 0.15
_DISPERSED = {
    "poisson": msg("Use `family='nbinom2'`."),
    "binomial": "Add a random intercept with a level for each row, as in (1 | row).",
}
OTHER_FAMILY = {
    "poisson": msg("They vary more: use `family='nbinom2'`."),
    "binomial": msg("They vary more: add a random intercept with a level for each row, as in (1 | row)."),
    "nbinom2": msg("Look for a missing covariate or offset, or for zeros that have another cause."),
    "gamma": msg("Compare it with `family='lognormal'`."),
    "lognormal": msg("Compare it with `family='gamma'`, or with 'student' on the logarithm."),
    "tweedie": msg("Compare it with `family='delta_gamma'`."),
    "student": msg("Try a transform of the response, or `Model(nonstationary=8)` with 'noise' in `varying`."),
    "beta": msg("Compare it with `family='student'` on the logit of the shares."),
}


def doubts(fit: FitRecord) -> dict[str, Doubt]:
    """The first sign that the family does not suit the response, under the name of its check."""
    if (found := piled_response(fit.observations, observed(fit.observations))) or not fit.estimate.converged:
        return {"family": found}
    if fit.structure.family.link is IDENTITY:
        return {"family": _below_zero(fit)}
    return {"family": found} if (found := _overdispersion(fit)) else {"calibration": _heavy_tails(fit)}


def _below_zero(fit: FitRecord) -> Doubt:
    """Normal errors on a skewed response that is never negative."""
    y = fit.observations.y
    skewness = np.mean((y - y.mean()) ** 3) / y.std() ** 3
    if y.min() < 0 or skewness < 2 or left_side(fit.observations)[0] or fit.observations.family != "gaussian":
        return None
    others = residuals.leave_one_out(fit)
    if not (share := np.nanmean(ndtr(-others["mean"] / others["sd_obs"]))) > _BELOW_ZERO:
        return None
    return (
        f"The family 'gaussian' does not suit the response {fit.observations.design.response}, which is skewed and "
        f"never negative: the fit expects {share:.0%} of the values below 0.",
        msg(
            "Fit its logarithm, or use `family='gamma'`. With zeros use 'tweedie', and for counts 'nbinom2'."
        ),
    )


def _overdispersion(fit: FitRecord) -> Doubt:
    """A family without a dispersion passes any extra scatter to the field, where residuals cannot show it.

    So a model that has a dispersion is fitted too, if the score test for one is positive, or the field is bent
    through many of the observations.
    """
    posterior, rows = fit.posterior, fit.observations
    if fit.structure.family.dispersed or not isinstance(posterior, JointPosterior) or fit.options.fixed:
        return None
    if rows.family == "binomial" and np.max(fit.spec.response.trials) == 1:
        return None
    if any(len(levels) == fit.nobs for levels in rows.roles.groups.values()):
        return None
    leverage = posterior.weights * posterior.variances
    precision = posterior.weights * (1 - leverage)
    score = np.sum(posterior.alpha**2 - precision) / np.sqrt(2 * np.sum(precision**2))
    if score < _SUSPECT_SCORE and leverage.mean() < _SUSPECT_LEVERAGE:
        return None
    with suppress(InputError):  # a rival that cannot be fitted shows nothing
        if (gain := _with_dispersion(fit).loglik - fit.loglik) > _GAIN:
            return (
                f"The counts are overdispersed: they scatter more than the family {rows.family!r} allows, and a "
                f"dispersion raises the log-likelihood by {gain:.1f}. The field takes up that scatter, so its sigma, "
                "its means and its totals may be far too high.",
                _DISPERSED[rows.family],
            )
    return None


def _with_dispersion(fit: FitRecord) -> FitRecord:
    """The same model as negative binomial, or for binomial counts with a random intercept for each."""
    rows = fit.observations
    if rows.family == "poisson":
        rows = replace(rows, family="nbinom2")
    else:
        others = np.zeros((fit.nobs, 0), int) if rows.extras.levels is None else rows.extras.levels
        rows = replace(
            rows,
            extras=replace(rows.extras, levels=np.column_stack([others, np.arange(fit.nobs)])),
            roles=replace(rows.roles, groups={**rows.roles.groups, "(row)": tuple(range(fit.nobs))}),
        )
    spec = replace(fit.spec, observations=rows)
    return estimate(spec, fit.options, bounds=fit.estimate.bounds, tolerance=10 * NEGLIGIBLE)


def _heavy_tails(fit: FitRecord) -> Doubt:
    """More quantile residuals beyond `_FAR` than chance gives. Only those that may be so far out are computed."""
    rows, rough = fit.observations, residuals.standardised(fit)
    order = np.argsort(np.nan_to_num(rough))
    chosen = np.union1d(order[:_EXAMINED], order[-_EXAMINED:])
    chosen = chosen[
        (np.abs(rough[chosen]) > 1.5) & (np.broadcast_to(fit.spec.response.censored, fit.nobs)[chosen] == 0)
    ]
    if len(chosen) < 3:
        return None
    others, y = residuals.leave_one_out(fit).iloc[chosen], rows.y[chosen]
    found = distribution(fit.spec, fit.posterior, rows.take(chosen).own_targets(), others, undo=False)
    # Of a value that has a probability of its own, only the less extreme end counts.
    at_most = found.cdf(y)
    below = np.where(found.has_mass(y), found.cdf(y - 1), at_most)
    far = chosen[(normal_score(below) > _FAR) | (normal_score(at_most) < -_FAR)]
    if len(far) < 3 or pdtrc(len(far) - 1, 2 * ndtr(-_FAR) * fit.nobs) > _IMPROBABLE:
        return None
    return (
        msg(
            "The family {!r} does not suit the response {}, whose tails are heavier: the quantile residuals of {} "
            "lie beyond {:g}.",
            rows.family,
            rows.design.response,
            name_rows(far, rows.index),
            _FAR,
        ),
        "Check those values. " + OTHER_FAMILY[rows.family],
    )
