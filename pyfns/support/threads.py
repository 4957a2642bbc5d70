"""Threads for work that releases the interpreter's lock, with BLAS held to one thread inside each."""

from __future__ import annotations

import itertools
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, partial
from queue import PriorityQueue
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401  (its BLAS must be loaded before threadpoolctl looks for it)
from threadpoolctl import ThreadpoolController

from pyfns import machine

MOST_THREADS = 1024
T = TypeVar("T")
_inside = threading.local()
_share: ContextVar[int | None] = ContextVar("share", default=None)


@contextmanager
def thread_share(threads: int) -> Iterator[None]:
    """Set `default_threads` for the calling thread, which runs one task of many."""
    token = _share.set(threads)
    try:
        yield
    finally:
        _share.reset(token)


def default_threads() -> int:
    """The task's share, or `PYFNS_THREADS`, or else every core that this process may use."""
    if share := _share.get():
        return share
    setting = os.environ.get("PYFNS_THREADS")
    if not setting:
        return machine.cores()
    if not setting.isdecimal() or not 1 <= int(setting) <= MOST_THREADS:
        raise ValueError(
            f"PYFNS_THREADS is {setting!r}. Set it to a positive whole number up to {MOST_THREADS}, or unset it."
        )
    return int(setting)


class _BlasLimit:
    """The limit is one for the process, so the first thread in sets it and the last one out lifts it."""

    def __init__(self) -> None:
        self.lock, self.users = threading.Lock(), 0
        self.libraries: Any = None
        self.limit: Any = None

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self.lock:
            if self.users == 0:
                self.libraries = self.libraries or ThreadpoolController().select(user_api="blas")
                self.limit = self.libraries.limit(limits=1)
                self._hand_over()
            self.users += 1
        try:
            yield
        finally:
            with self.lock:
                self.users -= 1
                if self.users == 0:
                    self.limit.restore_original_limits()
                    self._hand_over()

    def _hand_over(self) -> None:
        """threadpoolctl ignores other threads until the one that set a limit leaves a `with` block."""
        with self.libraries.limit(limits=None):
            pass


serial_blas = _BlasLimit()


def settle(future: Future[T], job: Callable[[], T]) -> None:
    """Run `job`, and give `future` its result or its error."""
    try:
        future.set_result(job())
    except Exception as error:
        future.set_exception(error)


class Team:
    """A fixed number of threads that take the most urgent job first. A job's own jobs run in its thread."""

    def __init__(self, size: int) -> None:
        self.size = size
        self._queue: PriorityQueue[tuple[float, int, Callable[[], None]]] = PriorityQueue()
        self._ticket = itertools.count()
        for _ in range(size if size > 1 else 0):
            threading.Thread(target=self._serve, daemon=True, name="pyfns").start()

    def _serve(self) -> None:
        _inside.team = True
        while True:
            self._queue.get()[2]()

    @property
    def available(self) -> int:
        """How many threads the caller can spread work over."""
        return 1 if getattr(_inside, "team", False) else self.size

    def enqueue(self, job: Callable[[], None], urgency: float) -> None:
        """Hand a job that raises nothing to the threads."""
        self._queue.put((-urgency, next(self._ticket), job))

    def submit(self, job: Callable[[], T], urgency: float = 0.0) -> Future[T]:
        future: Future[T] = Future()
        run = partial(settle, future, job)
        if self.available == 1:
            run()
        else:
            self.enqueue(run, urgency)
        return future

    def map(self, job: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
        """`job` of each item. A single one runs in the caller's thread, where it can use the whole team."""
        items = list(items)
        if len(items) == 1:
            return [job(items[0])]
        return [future.result() for future in [self.submit(partial(job, item), 1.0) for item in items]]

    def split(self, job: Callable[[int, int], T], n: int, least: int = 4096) -> list[T]:
        """`job(start, stop)` on parts of `range(n)`. The parts do not depend on the number of threads."""
        parts = min(max(n // least, 1), 8)
        return self.map(lambda i: job(i * n // parts, (i + 1) * n // parts), range(parts))

    def run_graph(
        self, job: Callable[[int], None], after: Sequence[Sequence[int]], urgency: Sequence[float]
    ) -> None:
        """Run `job(i)` for every task, where the tasks `after[i]` wait for task `i`."""
        graph = _Graph(self, job, after, urgency)
        try:
            graph.start([task for task, count in enumerate(graph.waiting) if count == 0])
            graph.done.result()
        finally:
            with graph.lock:
                graph.done.cancel()  # after Ctrl-C, start nothing more


class _Graph:
    """Tasks under way. The thread that finishes one starts those that waited for it."""

    def __init__(
        self, crew: Team, job: Callable[[int], None], after: Sequence[Sequence[int]], urgency: Sequence[float]
    ) -> None:
        self.crew, self.job, self.after, self.urgency = crew, job, after, urgency
        self.waiting, self.left = [0] * len(after), len(after)
        for task in itertools.chain(*after):
            self.waiting[task] += 1
        self.lock = threading.Lock()
        self.done: Future[None] = Future()

    def start(self, tasks: list[int]) -> None:
        for task in sorted(tasks, key=lambda t: -self.urgency[t]):
            self.crew.enqueue(partial(self._run, task), self.urgency[task])

    def _run(self, task: int) -> None:
        try:
            if not self.done.done():
                self.job(task)
        except Exception as error:
            with self.lock:
                if not self.done.done():
                    self.done.set_exception(error)
            return
        with self.lock:
            self.left -= 1
            for later in self.after[task]:
                self.waiting[later] -= 1
            ready = [later for later in self.after[task] if self.waiting[later] == 0]
            if self.left == 0 and not self.done.done():
                self.done.set_result(None)
        self.start(ready)


@cache
def team(size: int) -> Team:
    """The process's team of this size."""
    return Team(size)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=team.cache_clear)
