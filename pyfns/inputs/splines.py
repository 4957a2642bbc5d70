"""Natural cubic splines in the basis that R's `ns` uses, so that its coefficients mean the same here."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np


def ns(
    x: Any,
    df: int | None = None,
    knots: Sequence[float] = (),
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    *,
    _state: dict[str, Any],
) -> np.ndarray:
    """Cubic splines that are straight lines beyond the bounds, which are by default the ends of the data.

    `df` columns have their inner knots at quantiles. `_state` keeps the knots for new data.
    """
    from scipy.interpolate import BSpline

    x, first = np.asarray(x, float), int(not include_intercept)
    if "knots" not in _state:
        low = x.min() if lower_bound is None else lower_bound
        high = x.max() if upper_bound is None else upper_bound
        if df is not None and (len(knots) or df < 2 - first):
            raise ValueError(f"it takes either `knots`, or a `df` of {2 - first} or more")
        levels = np.linspace(0, 1, (df or 0) + first)[1:-1]
        inner = np.quantile(x[(low <= x) & (x <= high)], levels) if df else np.sort(knots)
        if not (low < high and ((low < inner) & (inner < high)).all()):
            raise ValueError(
                "its knots must lie between its bounds, so it needs fewer, or more distinct values"
            )
        _state["knots"] = np.r_[[low] * 4, inner, [high] * 4].tolist()
    t = np.array(_state["knots"], float)
    splines = BSpline(t, np.eye(len(t) - 4)[:, first:], 3)
    # The combinations with no curvature at either bound.
    natural = np.linalg.qr(splines(t[[0, -1]], 2).T, mode="complete")[0][:, 2:]
    inside = np.clip(x, t[0], t[-1])
    return (splines(inside) + (x - inside)[:, None] * splines(inside, 1)) @ natural
