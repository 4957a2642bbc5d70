"""The `"cpu"` back end: the multifrontal kernels, with independent subtrees on threads."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from pyfns.support.threads import serial_blas, team

from . import dense, fronts, workspace
from .backend import Backend, FactorisationError
from .elimination import front_cost
from .pattern import Pattern
from .symbolic import PANEL, Tree, analyse

_SMALLEST_TASK = 6e7  # flops: about a millisecond, ten times the cost of handing a task to a thread
_LONGEST_CALL = 6e10  # flops: Ctrl-C is heard only between the calls of a lone thread
_TASKS_PER_THREAD = 6


@dataclass(frozen=True)
class _Slots:
    """Where each front's slot lies (see `fronts`), and the sizes of the shared and the local space."""

    where: np.ndarray
    shared: int
    local: int


class _Schedule:
    """The tree cut into tasks: whole subtrees at the bottom, and single fronts above them."""

    def __init__(self, tree: Tree, threads: int) -> None:
        self.tree = tree
        parent, p, m = tree.parent, tree.width, tree.height
        own = front_cost(p, m - p)
        self._first = first = _first_descendants(tree)
        before = np.append(0, np.cumsum(own))
        cost = before[1:] - before[first]
        share = np.sum(own) / (_TASKS_PER_THREAD * threads)
        limit = max(share, _SMALLEST_TASK) if threads > 1 else _LONGEST_CALL
        top = cost > limit
        head = top | top[parent] | (parent < 0)
        last = np.flatnonzero(head)
        self.ranges = list(
            zip(np.where(top, np.arange(len(top)), first)[last].tolist(), last.tolist(), strict=True)
        )
        above = np.where(parent[last] < 0, -1, np.searchsorted(last, parent[last])).tolist()
        self.upward = [[task] if task >= 0 else [] for task in above]
        self.downward: list[list[int]] = [[] for _ in above]
        # Urgency is the work that waits for a task: the path to the root going up, the subtree going down.
        self.up_urgency, self.down_urgency = np.where(top, own, cost)[last].tolist(), cost[last].tolist()
        for task in reversed(range(len(above))):
            if above[task] >= 0:
                self.downward[above[task]].append(task)
                self.up_urgency[task] += self.up_urgency[above[task]]
        self.updates, self.inverses = self._slots((m - p) ** 2, head), self._slots(m * m, top)
        self.vectors = self._slots(m, head)
        # Factorisation and inversion ask for the same sizes, so that one reuses the other's memory.
        scratch = int((p * m).max()) + (max(PANEL, int(np.diff(tree.node_ptr).max())) + 2) ** 2
        self.shared = max(self.updates.shared, self.inverses.shared)
        self.local = max(self.updates.local + scratch, self.inverses.local)

    def _slots(self, sizes: np.ndarray, shared: np.ndarray) -> _Slots:
        """Siblings lie side by side, and their children after them all, so that no live slot is overwritten."""
        tree, sizes = self.tree, (sizes + 7) // 8 * 8
        ends = np.cumsum(sizes * shared)
        local, where = sizes * ~shared, np.zeros_like(sizes)
        # Each local front moves all of its subtree on by the room of its family. A root is a family by itself.
        before = np.append(0, np.cumsum(local[tree.children]))
        start, stop = before[tree.child_ptr[tree.parent]], before[tree.child_ptr[tree.parent + 1]]
        family = np.where(tree.parent < 0, local, stop - start) * ~shared
        steps = np.append(0, -family)
        np.add.at(steps, self._first, family)
        free = np.cumsum(steps[:-1])
        where[tree.children] = before[:-1]
        where = np.where(tree.parent < 0, 0, free - family + where - start)
        return _Slots(np.where(shared, -1 - (ends - sizes), where), int(ends[-1]), int(free.max()))


def _first_descendants(tree: Tree) -> np.ndarray:
    """Where each front's subtree starts. Each round doubles the steps taken from first child to first child."""
    first, parents = np.arange(len(tree.parent)), np.flatnonzero(np.diff(tree.child_ptr))
    first[parents] = tree.children[tree.child_ptr[parents]]
    while not np.array_equal(further := first[first], first):
        first = further
    return first


class MultifrontalSolver:
    """A pattern's analysis for one block size."""

    traceable = False

    def __init__(self, pattern: Pattern, block: int, threads: int) -> None:
        dense.link()
        self.pattern, self.threads = pattern, threads
        self.shape = (
            (pattern.nnz, block, block) if pattern.sizes is None else (int(pattern.value_starts(block)[-1]),)
        )
        self.tree = analyse(pattern, block)
        p, m = self.tree.width, self.tree.height
        self.offsets = np.concatenate([[0], np.cumsum(p * m)])
        self.addresses = np.array([array.ctypes.data for array in self.tree], np.uintp)
        self.widest = int(m.max())
        self._schedules: dict[int, _Schedule] = {}

    def schedule(self) -> _Schedule:
        threads = team(self.threads).available
        if threads not in self._schedules:
            self._schedules[threads] = _Schedule(self.tree, threads)
        return self._schedules[threads]

    def sweep(self, job: Callable[[int, int], None], upward: bool) -> None:
        """Call `job(first, last)` on every task: children before parents if `upward`, or else after them."""
        plan, crew = self.schedule(), team(self.threads)
        with serial_blas():
            if crew.available == 1 or len(plan.ranges) == 1:
                for first, last in plan.ranges if upward else reversed(plan.ranges):
                    job(first, last)
            else:
                graph = (plan.upward, plan.up_urgency) if upward else (plan.downward, plan.down_urgency)
                crew.run_graph(lambda task: job(*plan.ranges[task]), *graph)

    def factor(self, values: np.ndarray) -> MultifrontalFactor:
        return MultifrontalFactor(self, values)


class MultifrontalFactor:
    """One matrix, factorised."""

    def __init__(self, solver: MultifrontalSolver, values: np.ndarray) -> None:
        plan = solver.schedule()
        self._solver, self._shape = solver, np.shape(values)
        values = _flat(values)
        if values.size != np.prod(solver.shape):
            raise ValueError(f"Expected values of shape {solver.shape}, not {self._shape}.")
        self._store = workspace.empty(int(solver.offsets[-1]))
        shared, logdets = workspace.empty(plan.shared), np.empty(len(solver.tree.parent))

        def job(first: int, last: int) -> None:
            local = workspace.empty(plan.local)
            spaces = (plan.updates.where, shared, local, local[plan.updates.local :])
            fronts.factor(*self._fronts(first, last), *spaces, values, logdets)

        solver.sweep(job, upward=True)
        with np.errstate(invalid="ignore"):
            self.logdet = float(logdets.sum())
        if not np.isfinite(self.logdet):
            raise FactorisationError.of(values)

    def _fronts(self, first: int, last: int) -> tuple[np.ndarray, int, int, np.ndarray, np.ndarray]:
        return self._solver.addresses, first, last, self._solver.offsets, self._store

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        solver, shape = self._solver, np.shape(rhs)
        rhs, slots = _flat(rhs), solver.schedule().vectors
        k, remainder = divmod(rhs.size, solver.tree.node_ptr[-1])
        if remainder or shape[0] not in (solver.pattern.n, solver.tree.node_ptr[-1]):
            raise ValueError(
                f"A right-hand side of shape {shape} does not fit a matrix of size {solver.pattern.n}."
            )
        out, shared = workspace.empty(rhs.size), workspace.empty(slots.shared * k)

        def forward(first: int, last: int) -> None:
            local, scratch = workspace.empty(slots.local * k), workspace.empty(solver.widest * k)
            fronts.forward(*self._fronts(first, last), slots.where, shared, local, scratch, k, rhs, out)

        def backward(first: int, last: int) -> None:
            fronts.backward(*self._fronts(first, last), workspace.empty(solver.widest * k), k, out)

        if k:
            solver.sweep(forward, upward=True)
            solver.sweep(backward, upward=False)
        return out.reshape(shape)

    def selected_inverse(self) -> np.ndarray:
        plan = self._solver.schedule()
        out, shared = workspace.empty(*self._shape), workspace.empty(plan.shared)

        def job(first: int, last: int) -> None:
            spaces = (plan.inverses.where, shared, workspace.empty(plan.local))
            fronts.select(*self._fronts(first, last), *spaces, out.ravel())

        self._solver.sweep(job, upward=False)
        return out


def _flat(array: np.ndarray) -> np.ndarray:
    """One type for the kernels, so that each is compiled once."""
    return np.require(array, np.float64, ["C", "W", "E"]).ravel()


_solver = lru_cache(maxsize=16)(MultifrontalSolver)


class Cpu(Backend):
    name = "cpu"
    general = mixed_sizes = True

    def analyse(self, pattern: Pattern, block: int = 1) -> MultifrontalSolver:
        return _solver(pattern, block, self.threads)
