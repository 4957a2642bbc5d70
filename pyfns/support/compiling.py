"""How Numba compiles pyfns's loops, and the raw pointers that they work with.

Compiled code allocates nothing and counts no references, which makes it quicker to compile.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from numba import cfunc, extending, njit, types
from numba.core import event

Pointer = Any
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}

intrinsic: Callable[[Callable[..., Any]], Any] = extending.intrinsic


class _Notice(event.Listener):
    """Says once why a process waits. As with a progress bar, only a terminal or a notebook is told."""

    given = False

    def on_start(self, started: Any) -> None:
        ours = started.data["dispatcher"].py_func.__module__.startswith("pyfns.")
        watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
        if ours and watched and not self.given:
            self.given = True
            kept = started.data["dispatcher"].stats.cache_path is not None
            when = (
                "once for each installation"
                if kept
                else "in each process, until NUMBA_CACHE_DIR can be written"
            )
            print(
                f"pyfns: compiling the solver. That takes some seconds, {when}.", file=sys.stderr, flush=True
            )

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Notice())


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls, at its first use. It runs without the interpreter's lock.

    The result is kept on disk. Where no folder can be written, each process compiles anew.
    """
    compiled = njit(nogil=True, **_OPTIONS)(function)
    with suppress(RuntimeError):
        compiled.enable_caching()
    return compiled


def c_function(function: Callable[..., Any], signature: Any) -> Any:
    """Compile a function now, for other compiled code to call at its `address`. It is kept as a `kernel` is."""
    with suppress(RuntimeError):
        return cfunc(signature, cache=True, error_model="numpy")(function)
    return cfunc(signature, error_model="numpy")(function)


def inner(function: Callable[..., Any], **options: Any) -> Any:
    """Let compiled code call a function. It is kept on disk as a part of its callers."""
    return extending.register_jitable(no_cpython_wrapper=True, **_OPTIONS, **options)(function)


@intrinsic
def at(_: Any, base: Any, offset: Any) -> Any:
    """A pointer to `offset` numbers after the start of a contiguous array, or after another pointer."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        start = args[0]
        if isinstance(base, types.Array):
            start = context.make_array(base)(context, builder, start).data
        return builder.gep(start, [args[1]])

    return types.CPointer(base.dtype)(base, types.intp), generate
