"""The `"cudss"` back end: NVIDIA's sparse Cholesky factorisation, through nvmath-python's `DirectSolver`.

A `DirectSolver` holds one factor, for right-hand sides of one shape, and planning it is slow. So each pattern
keeps a pool of planned ones, and a factor borrows one for as long as it lives.
"""

from __future__ import annotations

import importlib
import logging
import os
import sys
import threading
import weakref
from collections.abc import Callable
from concurrent.futures import Future
from functools import lru_cache, partial
from queue import SimpleQueue
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from pyfns.errors import msg, phrase
from pyfns.support.installing import extra_command
from pyfns.support.threads import settle

from .backend import Backend, BackendUnavailable
from .definite import COLUMNS, DefiniteFactor, Triangle, not_definite, require_scalars
from .pattern import Pattern

T = TypeVar("T")
_MOST_IDLE = 16  # planned solvers kept for each pattern
_THREAD_BOUND = ("nvmath.sparse._internal.cudss_data_ifc", "nvmath.sparse._internal.cudss_config_ifc")

_logger = logging.getLogger("pyfns.cudss")
# nvmath-python reminds the caller to factorise after each new matrix, which is always done here.
_logger.addFilter(lambda record: not record.getMessage().startswith("Resetting the LHS"))


class _Thread:
    """The one thread that imports and calls nvmath-python. cuDSS is not thread-safe."""

    def __init__(self) -> None:
        self._jobs: SimpleQueue[Callable[[], None]] = SimpleQueue()
        threading.Thread(target=self._serve, daemon=True, name="pyfns-cudss").start()

    def _serve(self) -> None:
        while True:
            self._jobs.get()()

    def submit(self, job: Callable[[], T]) -> Future[T]:
        """It takes no lock and does not wait, so a finaliser may call it."""
        future: Future[T] = Future()
        self._jobs.put(partial(settle, future, job))
        return future


def _load() -> Any:
    library = importlib.import_module("nvmath.sparse.advanced")
    # Its queries use a buffer that only the importing thread gets. That is another one if the user came first.
    for name in _THREAD_BOUND:
        local = getattr(sys.modules.get(name), "_tls", None)
        if local is not None and not hasattr(local, "size_written"):
            local.size_written = np.empty(1, np.uint64)
    return library


def _free(solvers: list[Any]) -> None:
    while solvers:
        solvers.pop().free()


class CudssSolver:
    """A pattern's pool of planned solvers. Its private methods run on `thread`."""

    traceable = False

    def __init__(self, thread: _Thread, library: Any, pattern: Pattern) -> None:
        self.thread, self._library, self._triangle = thread, library, Triangle(pattern, sp.csr_array)
        self._idle: list[Any] = []
        weakref.finalize(self, thread.submit, partial(_free, self._idle)).atexit = False

    def factor(self, values: np.ndarray) -> CudssFactor:
        return self.thread.submit(partial(self._factorise, self._triangle.matrix(values))).result()

    def _factorise(self, matrix: sp.csr_array) -> CudssFactor:
        library, n, planned = self._library, matrix.shape[0], bool(self._idle)
        if planned:
            direct = self._idle.pop()
        else:
            options = library.DirectSolverOptions(
                sparse_system_type=library.DirectSolverMatrixType.SPD,
                sparse_system_view=library.DirectSolverMatrixViewType.LOWER,
                logger=_logger,
            )
            direct = library.DirectSolver(matrix, np.zeros((n, COLUMNS), order="F"), options=options)
        try:
            if planned:
                direct.reset_operands(a=matrix)
            else:
                # Matching would scale the matrix, and with it the diagonal that gives the determinant.
                direct.plan_config.matching_algorithm = library.DirectSolverMatchingAlg.NONE
                direct.plan()
            outcome = direct.factorize()
            # `factorize` checks neither. `npivots` counts tiny pivots that were replaced.
            if outcome.info != 0 or outcome.npivots != 0:
                raise not_definite()
            diagonal = np.array(outcome.diag)
            if not np.all((diagonal > 0) & np.isfinite(diagonal)):
                raise not_definite()
        except Exception:
            direct.free()  # nothing ever clears its `info`, so it cannot be used again
            raise
        factor = CudssFactor(self.thread, direct, n, float(2 * np.log(diagonal).sum()))
        weakref.finalize(factor, self.thread.submit, partial(self._take_back, direct)).atexit = False
        return factor

    def _take_back(self, direct: Any) -> None:
        if len(self._idle) < _MOST_IDLE:
            self._idle.append(direct)
        else:
            direct.free()


class CudssFactor(DefiniteFactor):
    def __init__(self, thread: _Thread, direct: Any, n: int, logdet: float) -> None:
        self._thread, self._direct, self.n, self.logdet = thread, direct, n, logdet

    def _solve(self, columns: np.ndarray) -> np.ndarray:
        count, padded = columns.shape[1], np.zeros((self.n, COLUMNS), order="F")
        padded[:, :count] = columns
        direct = self._direct

        def job() -> np.ndarray:
            direct.reset_operands(b=padded)
            return direct.solve()

        return self._thread.submit(job).result()[:, :count]


def _passes_trial(thread: _Thread, library: Any) -> bool:
    """cuDSS does not document what `diag` holds, so a small matrix must confirm the determinant's formula."""
    pattern = Pattern.from_edges(4, np.array([1, 2, 3, 3]), np.array([0, 1, 2, 0]))
    values = np.array([3.0, 50.0, 7.0, 900.0, -1.0, 2.0, -4.0, 0.5])
    factor, dense = CudssSolver(thread, library, pattern).factor(values), pattern.matrix(values).toarray()
    errors = np.append(factor.solve(dense) - np.eye(4), factor.logdet - np.linalg.slogdet(dense)[1])
    return bool(np.abs(errors).max() < 1e-10)


class _Session:
    """The thread and the library of this process, started at first use."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.lock = threading.Lock()
        self.thread: _Thread | None = None
        self.library: Any = None

    def start(self) -> tuple[_Thread, Any]:
        with self.lock:
            self.thread = self.thread or _Thread()
            self.library = self.library or self._checked_library(self.thread)
            return self.thread, self.library

    @staticmethod
    def _checked_library(thread: _Thread) -> Any:
        try:
            library = thread.submit(_load).result()
            if _passes_trial(thread, library):
                return library
        except Exception as error:  # a missing package, library, driver and device each have their own type
            cause = f"{type(error).__name__}: {str(error).strip().partition(os.linesep)[0][:100]}"
            raise BackendUnavailable(
                f"The 'cudss' back end needs an NVIDIA GPU with its driver, nvmath-python and cuDSS ({cause}). "
                f"Install the last two with `{extra_command('gpu')}`."
            ) from error
        raise BackendUnavailable(
            "The 'cudss' back end gave a wrong solution or determinant for a small trial matrix, so pyfns "
            "cannot use this version of cuDSS.",
            msg("Install cuDSS 1.0, or use {} on the GPU.", phrase("backend='xla'", shell="--backend xla")),
        )


_session = _Session()
_solver = lru_cache(maxsize=4)(CudssSolver)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_session.reset)


class Cudss(Backend):
    name = "cudss"
    general = False

    def __init__(self, threads: int) -> None:
        super().__init__(threads)
        self._thread, self._library = _session.start()

    def analyse(self, pattern: Pattern, block: int = 1) -> CudssSolver:
        require_scalars(self.name, block)
        return _solver(self._thread, self._library, pattern)
