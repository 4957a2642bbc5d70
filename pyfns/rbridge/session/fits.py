"""A fit as R keeps it: the bytes of a saved file, which are turned back into a `Fit` on demand."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from pyfns import storage
from pyfns.api.result import DeltaFit, Fit, unwrap, whole, wrap
from pyfns.inference.delta import DeltaRecord, parts_of
from pyfns.inputs.delta import presence_formula
from pyfns.models.model import class_name
from pyfns.rbridge.session.rows import as_written, with_offset

_KEPT = 2  # a live fit holds its factorisation, which may be large
_live: dict[tuple[bytes, str, Any], Fit] = {}


def for_r(fit: Fit, written: str, columns: list[str], with_mesh: bool) -> Mapping[str, Any]:
    """The parts of R's fit. Its reports have the formula as `written`, and R's names of the `columns`."""
    if isinstance(fit, DeltaFit):
        return _both_for_r(fit, written, columns, with_mesh)
    shown = Fit(as_written(unwrap(fit), written, columns))
    return {
        "params": vars(fit.params),
        "coefficients": fit.coef.to_numpy(),
        "appended": tuple(fit.coef.index[len(columns) :]) or None,
        "vcov": fit.vcov().to_numpy(),
        **{name: getattr(fit, name) for name in ("loglik", "converged", "evaluations", "nobs", "df")},
        "evidence": fit.evidence if fit.method == "map" else None,
        "chosen": vars(fit.model) if unwrap(fit).reasons else None,
        "family": unwrap(fit).observations.family,
        "link": unwrap(fit).structure.family.link.name,
        "proportions": unwrap(fit).observations.roles.proportions,
        "groups": tuple(unwrap(fit).observations.roles.groups) or None,
        "model_class": class_name(fit.model),
        "priors": vars(fit.priors),
        "estimates": shown.tidy(),
        "report": str(shown.summary()),
        "mesh": fit.mesh if with_mesh else None,
        "state": _store(fit),
    }


def _both_for_r(fit: DeltaFit, written: str, columns: list[str], with_mesh: bool) -> Mapping[str, Any]:
    parts = {"presence": (fit.presence, presence_formula(written)), "amount": (fit.amount, written)}
    presence, amount = (as_written(unwrap(part), formula, columns) for part, formula in parts.values())
    shown = DeltaFit(DeltaRecord(presence, amount, None))
    return {
        **{name: for_r(part, formula, columns, with_mesh) for name, (part, formula) in parts.items()},
        **{
            name: getattr(fit, name)
            for name in ("loglik", "converged", "evaluations", "nobs", "df", "family")
        },
        "evidence": fit.evidence if fit.method == "map" else None,
        "presence_formula": parts["presence"][1],
        "estimates": shown.tidy(),
        "report": str(shown.summary()),
        "state": _store(fit),
    }


def _store(fit: Fit) -> bytes:
    state, spec = storage.to_bytes(whole(fit)), parts_of(whole(fit))[0].spec
    _keep((state, spec.backend, spec.threads), fit)
    return state


def restore(stored: Mapping[str, Any]) -> Fit:
    """The fit for R's `state`, `backend` and `threads`."""
    key = (stored["state"], stored["backend"], stored["threads"])
    fit = _keep(key, _live.get(key) or wrap(storage.from_bytes(*key, name="The fit")[0]))
    return Fit(with_offset(unwrap(fit), np.array(stored["offset"], float))) if "offset" in stored else fit


def _keep(key: tuple[bytes, str, Any], fit: Fit) -> Fit:
    _live.pop(key, None)
    _live[key] = fit
    for old in list(_live)[:-_KEPT]:
        del _live[old]
    return fit
