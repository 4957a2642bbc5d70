"""A fit with its fixed effects in another order, as Python's formulas may have those that R fitted."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from pyfns.core.latent.fixed import FixedEffects
from pyfns.core.objective import Estimate
from pyfns.inference.paired import PairedRecord
from pyfns.inference.record import FitRecord
from pyfns.inputs.observations import Observations


def with_columns_in(record: FitRecord, order: np.ndarray, rows: Observations) -> FitRecord:
    """The same fit of these `rows`, whose `X` is yet to be put into this `order`."""
    estimable = None if rows.estimable is None else rows.estimable[order]
    spec = replace(record.spec, observations=replace(rows, X=rows.X[:, order], estimable=estimable))
    both = np.concatenate([order + start for start in range(0, len(record.coef), len(order) or 1)] or [order])
    moved = replace(
        record, spec=spec, coef=record.coef[both], coef_covariance=record.coef_covariance[np.ix_(both, both)]
    )
    if record.structure.coefficients is None or (order == np.arange(len(order))).all():
        return moved
    # Maximum likelihood keeps the coefficients of an orthogonal basis in theta, and that basis follows the order.
    old, new = _to_coef(record), _to_coef(moved)
    entries = record.structure.places[record.structure.coefficients]
    return replace(moved, estimate=_rotated(record.estimate, entries, np.linalg.lstsq(new, old[both])[0]))


def _to_coef(record: FitRecord) -> np.ndarray:
    """The matrix from the coefficients in `theta` to the user's."""
    specs = record.spec.parts if isinstance(record, PairedRecord) else [record.spec]
    return block_diag(
        *(FixedEffects(spec.data, estimable=spec.observations.estimable).to_coef for spec in specs)
    )


def _rotated(estimate: Estimate, entries: np.ndarray, rotation: np.ndarray) -> Estimate:
    """The estimate in which `theta[entries]` has become `rotation @ theta[entries]`."""
    theta, own = estimate.theta.copy(), np.searchsorted(estimate.free, entries)
    theta[entries] = rotation @ theta[entries]
    back = np.eye(len(estimate.free))  # from the optimiser's new coordinates to its old ones
    back[np.ix_(own, own)] = np.linalg.inv(rotation) * estimate.scale[own] / estimate.scale[own, None]
    return replace(
        estimate,
        theta=theta,
        gradient=back.T @ estimate.gradient,
        information=back.T @ estimate.information @ back,
    )
