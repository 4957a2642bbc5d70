"""Checks of the approximations: the size of the triangles, the mesh's edge, and the rational step."""

from __future__ import annotations

from ast import literal_eval
from dataclasses import replace

import numpy as np
import shapely
from scipy.spatial import KDTree

from pyfns.core.ad import FactorisationError, workspace
from pyfns.errors import InputError, arg, message_of, msg, phrase
from pyfns.geo import regions
from pyfns.health.findings import Finding
from pyfns.health.optimum import Surface
from pyfns.inference import local
from pyfns.inference.record import FitRecord

_EDGE = 0.4  # of the range along the edge
_NEIGHBOURS, _SIGNIFICANT = 0.2, 2.5  # a correlation that matters, and the standard errors that prove it
_MARGIN = 0.5  # of the range: a straight edge at that distance adds 13% to the variance
_WIDE = 0.2  # of the data's extent: an edge further off shifts all the data alike, whatever the range
_TOLERATED = 0.1  # the share of locations that may miss either limit
_LOCATIONS = 5000  # at most, evenly through the sorted ones
_LOGLIK = 2.0  # or as much per thousand rows
_SHIFT = 1.0  # standard errors, by one Newton step, which can overstate the move


def _locations(fit: FitRecord) -> np.ndarray:
    places = regions.distinct(fit.observations.coords)
    return places[:: -(-len(places) // _LOCATIONS)]


def _axes(fit: FitRecord, places: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The longest and the shortest range at each place, and the longest one's direction as a complex number."""
    at = local.coefficients(fit.spec, fit.posterior, places)
    stretch = np.sqrt(at["ratio"])
    return at["range"] * stretch, at["range"] / stretch, np.exp(1j * np.radians(at["angle"]))


def _rounded(length: float) -> str:
    return f"{float(f'{length:.2g}'):.12g}"


def _again(name: str, length: float) -> str:
    """The advice to fit on a mesh whose argument `name` is about this length."""
    value = arg(f"make_mesh.{name}", literal_eval(_rounded(length)))
    return phrase("Fit again on ", shell="Fit again with ") + value


def _sides(fit: FitRecord, places: np.ndarray) -> np.ndarray:
    """The three edges of each place's triangle, as complex numbers: (3, places)."""
    mesh = fit.mesh
    corners = (mesh.vertices @ [1, 1j])[mesh.triangles[mesh.locate(places)[0]]].T
    return corners - np.roll(corners, 1, axis=0)


def _close_pairs(fit: FitRecord) -> np.ndarray:
    """Rows of one replicate that are each other's nearest, and less than half an edge apart: (2, pairs).

    No mesh can separate repeats at one place, so one stands for them: a random one, whatever the rows' order.
    """
    obs, pairs = fit.observations, [np.zeros((2, 0), int)]
    reach = np.abs(_sides(fit, obs.coords)).max(axis=0) / 2
    for code in np.unique(obs.replicate):
        rows = np.flatnonzero(obs.replicate == code)
        rows = rows[np.argsort(obs.y[rows])[np.random.default_rng(0).permutation(len(rows))]]
        rows = rows[np.unique(obs.coords[rows] @ [1, 1j], return_index=True)[1]]
        if len(rows) > 1:
            distance, nearest = (a[:, 0] for a in KDTree(obs.coords[rows]).query(obs.coords[rows], [2]))
            own = np.arange(len(rows))
            chosen = (nearest[nearest] == own) & (own < nearest) & (distance < reach[rows])
            pairs.append(np.array([rows[chosen], rows[nearest[chosen]]]))
    return np.hstack(pairs)


def _missed_detail(fit: FitRecord, residuals: np.ndarray) -> float:
    """The correlation of close neighbours' residuals, or 0 where it may be chance.

    Under the model it is negative: each of the two pulls the other's prediction towards itself.
    """
    pairs = np.clip(residuals[_close_pairs(fit)], -3, 3)
    first, second = pairs[:, np.isfinite(pairs).all(axis=0)]
    products = first * second
    if products.sum() <= _SIGNIFICANT * np.linalg.norm(products):
        return 0.0
    return float(products.sum() / (np.linalg.norm(first) * np.linalg.norm(second)))


def edges(fit: FitRecord, residuals: np.ndarray) -> Finding:
    """Each location's triangle, against the local range in the direction of each of its edges.

    A coarse mesh can lengthen the fitted range until it looks fine. The residuals then give it away.
    """
    places = _locations(fit)
    longest, shortest, direction = _axes(fit, places)
    sides = _sides(fit, places) / direction
    relative = np.hypot(sides.real / longest, sides.imag / shortest).max(axis=0)
    length = np.quantile(shortest, _TOLERATED) / 5
    if (share := np.mean(relative > _EDGE)) > _TOLERATED:
        evidence = f"at {share:.0%} of the locations an edge is longer than {_EDGE} of the local range"
    elif (correlation := _missed_detail(fit, residuals)) > _NEIGHBOURS:
        evidence = (
            f"the errors of points less than half an edge apart have a correlation of {correlation:.2f}"
        )
        length = min(length, np.median(np.abs(sides)) / 2)
    else:
        return Finding(
            "edges", f"Edges at the data are typically {np.median(relative):.2g} of the local range."
        )
    return Finding(
        "edges",
        f"The mesh is too coarse: {evidence}. Finer detail is lost, or counted as noise.",
        _again("max_edge", length) + ", and see whether the estimates move.",
    )


def margin(fit: FitRecord) -> Finding:
    """The distance to the mesh's outer edge, against the local range across that edge. Holes are meant."""
    places = _locations(fit)
    longest, shortest, direction = _axes(fit, places)
    outer = regions.filled(regions.enclosed_by(fit.mesh.vertices[fit.mesh.boundary])).boundary
    ends = shapely.get_coordinates(shapely.shortest_line(shapely.points(places), outer))[1::2]
    way = (ends - places) @ [1, 1j] / direction
    across = np.hypot(np.cos(np.angle(way)) * longest, np.sin(np.angle(way)) * shortest)
    size = np.ptp(places, axis=0).max()
    near = np.abs(way) < np.minimum(_MARGIN * across, _WIDE * size)
    if near.mean() <= _TOLERATED:
        return Finding(
            "margin",
            f"The mesh reaches {_rounded(np.abs(way).min())} or more beyond the data; the range is about "
            f"{_rounded(np.median(np.sqrt(longest * shortest)))}.",
        )
    return Finding(
        "margin",
        f"The margin is too narrow: {near.mean():.0%} of the locations lie within half the range of the mesh's "
        "edge, which inflates the variance there.",
        _again("extend", min(across[near].max(), size / 2))
        + ", unless that edge is a real barrier, such as a shore.",
    )


def rational(fit: FitRecord, surface: Surface) -> Finding:
    """The log-likelihood at a higher order, and how far a Newton step would then move the estimates."""
    model, estimate = fit.model, fit.estimate
    if fit.structure.first.exact:
        return Finding("rational", f"At nu = {model.nu:g} nothing is approximated.")
    adaptive = model.rational == "adaptive"
    order = 3 if adaptive and model.order == 4 else int(np.clip(model.order + 1, 3, 4))
    spec = replace(fit.spec, model=replace(model, order=order, rational="adaptive"))
    own = fit.posterior.problem
    try:
        problem = spec.problem(fit.params.box, own.restricted, own.fixed_precision)
        (value, slope), (other_value, other_slope) = surface.centre, Surface(fit, problem).centre
    except (InputError, FactorisationError) as error:
        return Finding("rational", f"Order {order} could not be tried. " + message_of(error), skipped=True)
    finally:
        workspace.release()
    covariance = estimate.covariance[np.ix_(estimate.free, estimate.free)]
    moves = covariance @ ((other_slope - slope) / estimate.scale)
    shift, change = np.max(np.abs(moves) / np.sqrt(np.diag(covariance)), initial=0), abs(other_value - value)
    message = (
        f"{'Order' if adaptive else 'The adaptive order'} {order} changes the log-likelihood by {change:.2g}, "
        f"and the estimates by up to {shift:.2g} standard errors."
    )
    if change <= _LOGLIK * max(1, fit.nobs / 1000) and shift <= _SHIFT:
        return Finding("rational", message)
    if order < model.order:
        advice = msg(
            "Order 4 is the highest, and errs by less than this. If that is too much, put the trend "
            "into the formula, which shortens the range, or fix `Model(nu=1)`, which is exact."
        )
    else:
        where = phrase(" in `Model`", shell="", r=" in `fns_model`")
        also = "" if adaptive else msg(" and the default `rational`")
        advice = msg("Fit again with {}{}{}.", arg("order", order), also, where)
    return Finding("rational", message, advice)
