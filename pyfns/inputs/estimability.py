"""Refusing rows from which no model can be estimated."""

from __future__ import annotations

import numpy as np

from pyfns.errors import InputError, abridged, arg, msg, phrase
from pyfns.inputs.observations import Observations
from pyfns.inputs.responses import initial_predictor, open_sides, require_informative

_SPARE_ROWS = 5  # Rows needed beyond the fixed effects, for nu, range, sigma and noise.
_DEPENDENT = 1e-11  # Smallest singular value of independent columns of unit length.
_WIDEST = 1e60  # Span of a response whose variances and their products stay well within float64.
_THINNEST = 1e-6  # Width over length of a cloud of points that is not a line.


def require_estimable(rows: Observations) -> None:
    """Raise unless the rows can determine the fixed effects and say something about a field."""
    n, p = rows.X.shape
    if n < p + _SPARE_ROWS:
        left_out = f" ({rows.dropped:,} with missing values were left out)" if rows.dropped else ""
        rest = "field" if rows.spatial else "variance"
        raise InputError(
            f"Too few rows: {n:,}{left_out}, where {p:,} fixed effect{'s' * (p != 1)} and a {rest} need at "
            f"least {p + _SPARE_ROWS:,}.",
            f"Add data{', or use fewer terms' * (p > 1)}." + _largest_factor(rows),
        )
    require_informative(rows)
    y = initial_predictor(rows)
    if np.ptp(y) <= 8 * np.finfo(float).eps * np.abs(y).max():
        constant = (
            "but for its offset or trials"
            if np.ptp(rows.y) and y is not rows.y
            else f"{rows.y[0]:g} in every row"
        )
        raise InputError(
            f"The response {rows.design.response} is constant ({constant}), so there is nothing to model.",
            "Check the column and its transform.",
        )
    if not 1 / _WIDEST < (span := np.ptp(rows.y) or np.ptp(y)) < _WIDEST:
        raise InputError(
            f"The response {rows.design.response} spans {span:.3g}, which is too extreme to "
            "compute with. Rescale it, or look for a code that stands for a missing value."
        )
    require_independent(rows.X, rows.design.columns)
    if p and not open_sides(rows).any():  # there an exact fit is separation, which a prior can hold
        X, y = _unit(rows.X), _unit(y[:, None])[:, 0]
        coef = np.linalg.lstsq(X, y, rcond=0)[0]
        if np.linalg.norm(y - X @ coef) <= 1e-13 * (1 + np.abs(coef).sum()):
            raise InputError(
                f"The covariates fit the response {rows.design.response} exactly, which leaves nothing for "
                "the field.",
                "Drop the covariate that copies the response or was computed from it.",
            )
    if rows.spatial:
        _require_spread(rows.coords)


def _largest_factor(rows: Observations) -> str:
    """A sentence that names the factor with a level for every other row or more, if there is one."""
    design = rows.design
    for key, levels in design.levels.items():
        if len(levels) > max(len(rows.y) / 2, 5):
            label = design.parsed.factors[key].label
            return f" {label} is a factor with {len(levels):,} levels, such as {levels[0]!r}, as any text is."
    return ""


def _unit(X: np.ndarray) -> np.ndarray:
    """`X` with columns of length 1, by way of their largest entries so that no square overflows."""
    X = X / np.abs(X).max(axis=0)
    return X / np.linalg.norm(X, axis=0)


def require_independent(X: np.ndarray, names: tuple[str, ...]) -> None:
    """Name each column that is a combination of earlier ones. The columns' units play no part."""
    if not names:
        return
    zero = ~X.any(axis=0)
    faults = [f"{names[j]!r} is 0 in every row" for j in np.flatnonzero(zero)]
    live = np.flatnonzero(~zero)
    R = np.asarray(np.linalg.qr(_unit(X[:, live]), mode="r"))
    if live.size and np.linalg.svd(R, compute_uv=False)[-1] < _DEPENDENT:
        kept: list[int] = []
        for j in range(len(live)):
            _, sizes, directions = np.linalg.svd(R[:, [*kept, j]], full_matrices=False)
            if sizes[-1] >= _DEPENDENT:
                kept.append(j)
                continue
            weights = np.abs(directions[-1, :-1])
            others = [
                repr(names[live[k]]) for k, w in zip(kept, weights, strict=True) if w > 1e-6 * weights.max()
            ]
            relation = "combination" if others[1:] else "multiple"
            faults.append(f"{names[live[j]]!r} is a {relation} of {abridged(others, 6)}")
            if len(faults) >= 5:
                break
    if faults:
        raise InputError(
            f"The fixed effects have redundant columns: {'; '.join(faults[:5])}.",
            "Drop them from the formula. Powers of a covariate that lies far from 0 need poly() or "
            + phrase("center()", r="scale()")
            + ".",
        )


def _require_spread(coords: np.ndarray) -> None:
    centred = coords - coords[0]
    if not centred.any():
        raise InputError(
            f"All the points are at one location, ({coords[0, 0]:g}, {coords[0, 1]:g}). A field needs "
            "points spread over an area: check that " + arg("loc") + " names the coordinates."
        )
    length, width = np.linalg.svd(centred - centred.mean(axis=0), compute_uv=False)
    rounding = 4 * np.finfo(float).eps * np.abs(coords).max() * np.sqrt(len(coords))
    if width <= _THINNEST * length + rounding:
        raise InputError(
            "The points lie on one line (they are collinear), and a field in the plane needs points spread "
            "over an area.",
            msg("Check that `loc` names two different coordinates, in the same units."),
        )
