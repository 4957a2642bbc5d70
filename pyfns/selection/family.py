"""`family="auto"`: the candidate whose leave-one-out log score is best, on the response's own scale."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pyfns.errors import InputError
from pyfns.inference.delta import AnyRecord, factors_of, with_fields
from pyfns.inference.record import Candidate
from pyfns.inference.residuals import leave_one_out
from pyfns.inference.response import distribution, observed
from pyfns.inputs.family_candidates import candidates
from pyfns.inputs.observations import Observations
from pyfns.inputs.preparing import require_fittable
from pyfns.inputs.term_learning import relearnt
from pyfns.support.threads import serial_blas

FitRows = Callable[[Observations], AnyRecord]


def choose_family(
    rows: Observations, link: str | None, fit_rows: FitRows, finish: FitRows | None = None
) -> AnyRecord:
    """The best of the fits that `fit_rows` makes, with every candidate's score. `finish` fits the winner again.

    A fit that did not converge wins only if none did. Where a `link` is asked for, all candidates have it.
    """
    fits: dict[str, AnyRecord] = {}
    failures: dict[str, InputError] = {}
    tried = {own.family: own for own in candidates(rows, link)}
    for name, own in tried.items():
        try:
            tried[name] = own = own if name == rows.family else relearnt(own, np.arange(len(own.y)))
            require_fittable(own)
            fits[name] = fit_rows(own)
        except InputError as error:
            failures[name] = error
    if not fits:
        raise next(iter(failures.values()))
    scores = _mean_scores(fits, np.broadcast_to(rows.response.weights, len(rows.y)))
    converged = {name: all(part.estimate.converged for part in factors_of(fit)) for name, fit in fits.items()}
    ranked = sorted(fits, key=lambda name: (not converged[name], scores[name][0]))
    table = [
        Candidate(name, *scores[name], "" if converged[name] else "It did not converge.") for name in ranked
    ]
    table += [Candidate(name, None, None, str(error.cause)) for name, error in failures.items()]
    best = fits[ranked[0]] if finish is None else finish(tried[ranked[0]])
    return with_fields(best, candidates=tuple(table))


def log_scores(fit: AnyRecord) -> np.ndarray:
    """Minus the log of each observation's density given all the others. Those of two parts add."""
    scores, everywhere = np.zeros(fit.nobs), np.ones(fit.nobs, bool)
    for part, own in zip(factors_of(fit), (everywhere, fit.observations.y > 0), strict=False):
        rows = part.observations
        with serial_blas():
            found = distribution(part.spec, part.posterior, rows.as_new_data(), leave_one_out(part))
            scores[own] -= found.log_density(observed(rows), rows.response.censored)
    return scores


def _mean_scores(fits: dict[str, AnyRecord], weights: np.ndarray) -> dict[str, tuple[float, float]]:
    """Each one's mean score, with the standard error of its difference from the lowest.

    An observation that some cannot predict gets the worst score that it has from any, so that no fit gains by failing.
    """
    table = np.array([log_scores(fit) for fit in fits.values()])
    finite = np.isfinite(table)
    if not (some := finite.any(axis=0)).any():
        raise InputError(
            "No observation can be predicted from the others, so the families cannot be compared.",
            "Name the family, or fit fewer fixed effects.",
        )
    table = np.where(finite, table, np.max(table, axis=0, where=finite, initial=-np.inf))[:, some]
    shares = weights[some] / weights[some].sum()
    means = table @ shares
    gaps = table - table[means.argmin()] - (means - means.min())[:, None]
    errors = np.sqrt(gaps**2 @ shares**2)
    return {name: (float(mean), float(error)) for name, mean, error in zip(fits, means, errors, strict=True)}
