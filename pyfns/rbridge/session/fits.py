"""A fit as R keeps it: the bytes of a saved file, which are turned back into a `Fit` on demand."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from pyfns import storage
from pyfns.api.result import Fit, unwrap
from pyfns.models.model import class_name
from pyfns.rbridge.session.rows import as_written, with_offset

_KEPT = 2  # a live fit holds its factorisation, which may be large
_live: dict[tuple[bytes, str, Any], Fit] = {}


def for_r(fit: Fit, written: str, columns: list[str], with_mesh: bool) -> Mapping[str, Any]:
    """The parts of R's fit. Its reports have the formula as `written`, and R's names of the `columns`."""
    shown = as_written(fit, written, columns)
    return {
        "params": vars(fit.params),
        "coefficients": fit.coef.to_numpy(),
        "vcov": fit.vcov().to_numpy(),
        **{name: getattr(fit, name) for name in ("loglik", "converged", "evaluations", "nobs", "df")},
        "evidence": fit.evidence if fit.method == "map" else None,
        "chosen": vars(fit.model) if unwrap(fit).reasons else None,
        "family": unwrap(fit).observations.family,
        "link": unwrap(fit).structure.family.link.name,
        "groups": tuple(unwrap(fit).observations.roles.groups) or None,
        "model_class": class_name(fit.model),
        "priors": vars(fit.priors),
        "estimates": shown.tidy(),
        "report": str(shown.summary()),
        "mesh": fit.mesh if with_mesh else None,
        "state": _store(fit),
    }


def _store(fit: Fit) -> bytes:
    state = storage.to_bytes(unwrap(fit))
    _keep((state, unwrap(fit).spec.backend, unwrap(fit).spec.threads), fit)
    return state


def restore(stored: Mapping[str, Any]) -> Fit:
    """The fit for R's `state`, `backend` and `threads`."""
    key = (stored["state"], stored["backend"], stored["threads"])
    fit = _keep(key, _live.get(key) or Fit(storage.from_bytes(*key, name="The fit")))
    return Fit(with_offset(unwrap(fit), np.array(stored["offset"], float))) if "offset" in stored else fit


def _keep(key: tuple[bytes, str, Any], fit: Fit) -> Fit:
    _live.pop(key, None)
    _live[key] = fit
    for old in list(_live)[:-_KEPT]:
        del _live[old]
    return fit
