"""Reasons to doubt a fit, which `fit` warns of at once."""

from __future__ import annotations

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import chdtri

from pyfns.core.data import Data
from pyfns.core.start import spread
from pyfns.errors import msg, warn
from pyfns.health import accuracy, misfit, resolution
from pyfns.health.findings import FROM_ESTIMATES, Finding
from pyfns.health.measures import field_freedom
from pyfns.inference.record import FitRecord
from pyfns.support.no_data import find_codes

_ROWS_PER_PARAMETER = 3
_CLEARLY = 10  # in the log-likelihood


def _loglik_without_field(data: Data, restricted: bool) -> float:
    """The highest log-likelihood of the fixed effects with independent noise alone."""

    def deviance(log_sd: float) -> float:
        weight = 1 / (spread(data) ** 2 * np.exp(2 * log_sd) + data.known_variance)
        precision, score = data.design.T * weight @ data.design, data.design.T @ (weight * data.residual)
        value = (
            np.log(2 * np.pi / weight).sum()
            + weight @ data.residual**2
            - score @ np.linalg.solve(precision, score)
        )
        return value + restricted * (np.linalg.slogdet(precision / (2 * np.pi))[1] + data.log_design)

    return -minimize_scalar(deviance, bounds=(-10, 2), method="bounded").fun / 2


def quick_checks(fit: FitRecord) -> dict[str, tuple[str, str]]:
    """What is wrong and what to do, under the keys "convergence", "wild", "misfit", "structure" and "size"."""
    data, estimate, found = fit.spec.data, fit.estimate, {}
    if not fit.estimate.converged:
        found["convergence"] = (
            f"The fit did not converge: {estimate.message}.",
            msg("Go on from {}, or try a simpler model or stronger priors.", FROM_ESTIMATES),
        )
    gain = fit.loglik - _loglik_without_field(data, fit.method == "map") if fit.spec.is_plain else np.inf
    if ruinous := misfit.doubts(fit, suspect=bool(fit.options.fixed) or gain < -_CLEARLY):
        found |= ruinous
    elif not fit.options.fixed and 2 * gain < chdtri(max(estimate.effective.sum() - 1, 2), 0.01):
        found["structure"] = (
            f"The data show no clear spatial structure: the field changes the log-likelihood by {gain:+.1f} "
            "against independent noise. Its range, smoothness and anisotropy then mean little.",
            "Check the coordinates, or use a finer mesh if the structure may be finer than this one.",
        )
    if data.n - data.p < _ROWS_PER_PARAMETER * len(estimate.free):
        found["size"] = (
            f"The covariance has {len(estimate.free)} parameters, too many for {data.n} observations to "
            "determine.",
            msg("Use a simpler model (a lower `nonstationary`, a fixed `nu`), or more data."),
        )
    return found


def coarse_approximations(fit: FitRecord) -> list[Finding]:
    """Signs that the mesh or the order matters. `check` measures both.

    Rows at the vertices leave the noise no way to make up for a missing subgrid variance.
    """
    if not fit.estimate.converged:
        return []
    # The field has no more effective parameters than there are rows, which often spares the solve that counts them.
    doubts = [doubt for doubt in (resolution.doubt, accuracy.doubt) if doubt(fit, fit.nobs) is not None]
    freedom = field_freedom(fit) if doubts else 0.0
    found = [doubt(fit, freedom) for doubt in doubts]
    if fit.spec.is_plain and resolution.rows_at_vertices(fit):
        found.append(resolution.subgrid(fit))
    return [finding for finding in found if finding is not None and not finding.ok]


def warn_about(fit: FitRecord, lead: str = "") -> None:
    """Warn of what the quick checks find. Wild rows hide what the mesh does, and codes have had their warning."""
    if fit.spec.steady:
        warn(
            "The tails are so heavy that the field has several modes, so Student's t was fitted with its expected "
            "curvature, and its log-likelihood is rougher.",
            msg("The estimates hold. If the scatter changes over the map, add 'noise' to `varying`."),
        )
    found, coded = quick_checks(fit), len(find_codes(fit.observations.y))
    for name, (message, advice) in found.items():
        if not (coded and name in ("wild", "structure")):
            warn(lead + message, advice)
    for finding in [] if coded or "wild" in found else coarse_approximations(fit):
        warn(lead + finding.message, finding.advice)
