"""Importance sampling, from a proposal that a few rounds of evaluations shape to the posterior.

The proposal is Student's t, thinned by the exact prior times a spline through the log-likelihoods seen so far. So most
of the costly evaluations go where the posterior is, and the weights correct what the spline gets wrong.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy
from scipy.special import logsumexp, softmax

from .diagnostics import pareto_smoothed
from .target import Runner, Sample, Space, Target, Visit

MOST_PARAMETERS = 12
_LARGEST_K = 0.7
_LEAST_SHARE = 0.1  # of the proposals that are effective. With less, NUTS is about as fast.
_WANTED_SHARE = 0.6  # effective proposals for each draw
_ATTEMPTS = 3
_MOST_KNOTS = 1200
_EXPLORING, _CAUTIOUS = 0.55, 0.8  # powers of the guess, which widen it while it is shaped, and then in use
_ROUNDS = 3
_TRIAL = 200  # proposals, after which the weights are first judged
_DF = 3.0
_WIDER = 1.2
_CANDIDATES = 4000
_PEAK = 100.0  # the proposal is at most this many times the t, and at least
_FLOOR = 0.06  # this proportion of it
_TASK = 25


def _round_size(size: int) -> int:
    return 20 + (size + 1) * (size + 2)


@dataclass(frozen=True, eq=False)
class _Student:
    centre: np.ndarray
    root: np.ndarray

    def draw(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Points, and their log densities up to a constant."""
        size = len(self.centre)
        z = rng.standard_normal((count, size)) / np.sqrt(rng.chisquare(_DF, (count, 1)) / _DF)
        return self.centre + z @ self.root.T, -(_DF + size) / 2 * np.log1p(np.vecdot(z, z) / _DF)


class _Guess:
    """The log of a `power` of the posterior, from the log-likelihoods at some points.

    The spline passes loosely through the lowest.
    """

    def __init__(self, space: Space, x: np.ndarray, visits: list[Visit], power: float) -> None:
        self._space, self._power = space, power
        loglik, height = np.array([visit[:2] for visit in visits]).T
        depth = height.max() - height - space.size / 2
        kept = np.argsort(depth)[
            : max(np.sum(depth < 15), min(np.isfinite(depth).sum(), _round_size(space.size)))
        ]
        kept = kept[:: -(-len(kept) // _MOST_KNOTS) or 1]
        x, loglik, depth = x[kept], loglik[kept], np.maximum(depth[kept], 0)
        theta, weights = self._free(x), np.exp(-depth / 4)
        self._centre = np.average(theta, axis=0, weights=weights)
        self._white = np.linalg.inv(np.linalg.cholesky(np.atleast_2d(np.cov(theta.T, aweights=weights)))).T
        smoothing = 1e-2 + (depth / 4) ** 4
        self._spline = scipy.interpolate.RBFInterpolator(
            self._inputs(x), loglik, smoothing=smoothing, kernel="cubic", degree=2
        )
        self._highest = loglik.max() + 1

    def _free(self, x: np.ndarray) -> np.ndarray:
        """Coordinates in which the likelihood is nearly quadratic.

        It levels off as the noise vanishes and as a range grows. Its ridge toward a small nu is straight in the log
        of nu, and along its ridge toward a long range the SD rises about as the range to the power nu.
        """
        space, table = self._space, self._space.prior.table
        u = space.unconstrained(x)
        moves = u - space.estimate.theta
        if "nu" in table.by_name:
            smoothness = space.theta(x)[:, table["nu"]]
            u[:, table["nu"]] = np.log(smoothness)
            u[:, table["sigma"]] -= np.tanh(smoothness) * (moves[:, table["range"]] + 1)
        for name in (p.name for p in table if p.name.endswith("range")):
            u[:, table[name]] = np.logaddexp(-moves[:, table[name]], 1)
        if "noise" in table.by_name:
            u[:, table["noise"]] = np.logaddexp(u[:, table["noise"]], space.estimate.theta[table["noise"]])
        return u[:, space.estimate.free]

    def _inputs(self, x: np.ndarray) -> np.ndarray:
        return (self._free(x) - self._centre) @ self._white

    def __call__(self, x: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            heights = np.minimum(self._spline(self._inputs(x)), self._highest) + self._space.log_prior(x)
        return np.where(np.isfinite(heights), self._power * heights, -np.inf)


@dataclass(frozen=True, eq=False)
class _Proposal:
    """`level` is the log of the mean ratio of the `guess` to the `student`."""

    student: _Student
    guess: _Guess
    level: float

    @classmethod
    def fitted(cls, student: _Student, guess: _Guess, rng: np.random.Generator) -> _Proposal:
        """Move and stretch the `student` to the moments of the `guess`."""
        for last in (False, False, True):
            x, log_t = student.draw(_CANDIDATES, rng)
            ratios = guess(x) - log_t
            ratios = np.minimum(ratios, np.sort(ratios)[-_CANDIDATES // 100])
            if not last:
                weights = softmax(ratios)
                covariance = np.atleast_2d(np.cov(x.T, aweights=weights))
                student = _Student(weights @ x, _WIDER * np.linalg.cholesky(covariance))
        return cls(student, guess, logsumexp(ratios) - np.log(_CANDIDATES))

    def draw(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Independent points, and their log densities up to a constant."""
        points: list[np.ndarray] = []
        logs: list[float] = []
        while len(points) < count:
            x, log_t = self.student.draw(_CANDIDATES, rng)
            log_ratio = np.clip(self.guess(x) - log_t - self.level, np.log(_FLOOR), np.log(_PEAK))
            kept = _PEAK * rng.random(len(x)) < np.exp(log_ratio)
            points, logs = [*points, *x[kept]], [*logs, *(log_t + log_ratio)[kept]]
        return np.array(points[:count]), np.array(logs[:count])


def _visit_all(target: Target, points: np.ndarray) -> list[Visit]:
    return [target.visit(x) for x in points]


class _Survey:
    """All the points at which the likelihood is known."""

    def __init__(self, space: Space, run: Runner, rng: np.random.Generator) -> None:
        self._space, self._run, self._rng = space, run, rng
        self._student = _Student(np.zeros(space.size), _WIDER * np.eye(space.size))
        self.x = np.zeros((0, space.size))
        self.visits: list[Visit] = []

    def add(self, x: np.ndarray) -> None:
        done = self._run(
            _visit_all, [(x[start : start + _TASK],) for start in range(0, len(x), _TASK)], len(x)
        )
        self.x, self.visits = np.vstack([self.x, x]), self.visits + [visit for some in done for visit in some]

    def explore(self) -> None:
        count = _round_size(self._space.size)
        self._run.begin("Shaping the proposal", _ROUNDS * count)
        for _ in range(_ROUNDS):
            proposal = self.proposal(_EXPLORING) if self.visits else self._student
            if proposal is not None:
                self.add(proposal.draw(count, self._rng)[0])

    def proposal(self, power: float) -> _Proposal | None:
        """It is None if too few points could be computed to shape one."""
        try:
            with np.errstate(all="ignore"):
                found = _Proposal.fitted(
                    self._student, _Guess(self._space, self.x, self.visits, power), self._rng
                )
        except (np.linalg.LinAlgError, ValueError, ZeroDivisionError):
            return None
        self._student = found.student
        return found


def _effective_share(log_weights: np.ndarray) -> float:
    return float(1 / np.sum(softmax(log_weights) ** 2) / len(log_weights))


def _resampled(log_weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Systematically. Copies stay side by side, so the effective size of the chain counts them once."""
    steps = np.cumsum(softmax(log_weights))
    return np.searchsorted(steps / steps[-1], (np.arange(count) + rng.random()) / count, side="right")


def _attempt(
    survey: _Survey, run: Runner, draws: int, chains: int, rng: np.random.Generator
) -> Sample | None:
    """Each chain is resampled from proposals of its own, and from more of them where the weights are uneven."""
    proposal, first, log_proposal, count = survey.proposal(_CAUTIOUS), len(survey.x), np.zeros(0), _TRIAL
    if proposal is None:
        return None
    while count > len(log_proposal):
        x, logs = proposal.draw(max(count - len(log_proposal), _TASK), rng)
        run.begin("Importance sampling", len(x))
        survey.add(x)
        log_proposal = np.append(log_proposal, logs)
        log_density = np.array([v.log_density for v in survey.visits])
        if not np.isfinite(log_density[first:]).any():
            return None
        log_weights, k = pareto_smoothed(log_density[first:] - log_proposal)
        if (share := _effective_share(log_weights)) < _LEAST_SHARE:
            return None
        count = int(draws * chains * max(_WANTED_SHARE / share, 1))
    own = np.array_split(np.arange(len(log_weights)), chains)
    if k > _LARGEST_K or not all(np.isfinite(log_weights[each]).any() for each in own):
        return None
    chosen = first + np.array([each[_resampled(log_weights[each], draws, rng)] for each in own])
    coef = np.array([[survey.visits[i].draw_coef(rng) for i in chain] for chain in chosen])
    return Sample(survey.x[chosen], coef, {"lp": log_density[chosen]}, k)


def sample(space: Space, run: Runner, draws: int, chains: int, rng: np.random.Generator) -> Sample | None:
    """None if the weights stay poor. An attempt that fails gives no draws, but shapes the next one's proposal."""
    survey = _Survey(space, run, rng)
    survey.explore()
    attempts = (_attempt(survey, run, draws, chains, rng) for _ in range(_ATTEMPTS))
    return next(filter(None, attempts), None)
