"""Words for messages about points that miss a mesh or a boundary."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np


def describe_box(points: np.ndarray) -> str:
    """The bounding box of points, in words, with enough digits to tell its sides apart."""
    low, high = points.min(axis=0) + 0.0, points.max(axis=0) + 0.0
    size, width = np.abs(points).max(), (high - low).max()
    digits = 7 if width == 0 else int(np.clip(4 + np.log10(size / width), 7, 15))
    return " and ".join(
        f"{a} {lo:.{digits}g} to {hi:.{digits}g}" for a, lo, hi in zip("xy", low, high, strict=True)
    )


def mismatch_hint(
    points: np.ndarray, region: np.ndarray, contains: Callable[[np.ndarray], np.ndarray], name: str
) -> str:
    """Why many `points` may miss a region, given its corners, its test and its name. Empty with no clue."""
    inside = contains(points).mean()
    if inside > 0.9:
        return ""

    def fits(candidate: np.ndarray) -> bool:
        return bool(contains(candidate).mean() > max(0.95, inside))

    def in_degrees(xy: np.ndarray) -> bool:
        return bool((np.abs(xy).max(axis=0) <= [360, 90]).all())

    if fits(points[:, ::-1]):
        return f"x and y look swapped: the other way round, they fit the {name}. Give x (east) first."
    width = np.ptp(region, axis=0).max()
    for factor in (1000.0, 0.001):
        # Shrinking brings anything into a region that holds the origin, so the sizes must match as well.
        if fits(points * factor) and np.ptp(points, axis=0).max() * factor > 0.02 * width:
            return (
                f"The units seem to differ, as metres and kilometres do: multiplied by {factor:g}, the "
                f"coordinates fit the {name}. Use the same units for both."
            )
    if inside > 0.5:
        return ""
    if in_degrees(points) and np.abs(region).max() > 1000:
        return f"They look like degrees, while the {name} looks projected. Project them in the same way."
    if in_degrees(region) and np.median(np.abs(points).max(axis=1)) > 1000:
        return f"The units seem to differ: the {name} may be in degrees. Use the same system for both."
    if inside == 0 or np.ptp(points, axis=0).max() > 3 * width:
        return (
            f"Check that they have the same units and coordinate system as the {name}. If so, leave those "
            f"rows out, or use a {name} that covers them."
        )
    return ""
