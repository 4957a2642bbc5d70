"""The R that rpy2 embeds in this process.

The only R code that is run is that of `routines.R`. Values cross as bytes in R's serialisation format, so text
stays text, and rpy2's conversion rules, whichever the user has chosen, play no part.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import resources
from typing import Any

import numpy as np

from pyfns.errors import warn
from pyfns.fmesher_io.rvalue import RValue
from pyfns.fmesher_io.serialize import serialize, to_r
from pyfns.fmesher_io.unserialize import read_bytes
from pyfns.support.installing import extra_command, pip_command


class RError(RuntimeError):
    """R stopped with an error. The message has R's own words."""


@cache
def _start() -> tuple[Any, Any]:
    """rpy2's low-level interface, and an R environment of our own that holds the routines."""
    try:
        from rpy2 import rinterface

        rinterface.initr()
    except Exception as error:  # without a usable R, rpy2 raises errors of many types
        if isinstance(error, ModuleNotFoundError) and (error.name or "").split(".")[0] == "rpy2":
            raise ImportError(
                f"This needs rpy2, which is not installed. Run `{extra_command('r')}`, or with an R older "
                f"than 4.5, `{pip_command('install', 'rpy2==3.5.17')}`."
            ) from None
        raise ImportError(
            f"rpy2 cannot start R ({error}). Install R, and put it on the PATH or set R_HOME. An R older than "
            f"4.5 needs `{pip_command('uninstall', '-y', 'rpy2', 'rpy2-rinterface', 'rpy2-robjects')}`, then "
            f"`{pip_command('install', 'rpy2==3.5.17')}`."
        ) from error
    base = rinterface.baseenv
    code = resources.files(__package__).joinpath("routines.R").read_text(encoding="utf-8")
    routines = base["new.env"](parent=base)
    base["eval"](rinterface.parse(code), routines)
    return rinterface, routines


@contextmanager
def _running() -> Iterator[tuple[Any, Any]]:
    """Hold R for one caller at a time, since it has one thread."""
    started = _start()
    with started[0].openrlib.rlock:
        yield started


def is_r_object(value: Any) -> bool:
    return isinstance(value, _start()[0].Sexp)


def push(value: RValue) -> Any:
    """The live R list for a list's `value`."""
    with _running() as (rinterface, _):
        from rpy2 import robjects

        return robjects.ListVector(rinterface.baseenv["unserialize"](_raw(rinterface, value)))


def pull(live: Any) -> RValue:
    """A copy of a live R object."""
    with _running() as (rinterface, routines):
        # Inside a list, a call or a symbol is data. As an argument of its own, R would evaluate it.
        return _value(routines["pack_first"](rinterface.ListSexpVector([live])))


def call(routine: str, **arguments: Any) -> RValue:
    """Run one of the routines on what `to_r` takes. R's warnings become ours, and its errors an `RError`."""
    with _running() as (rinterface, routines):
        reply = _value(routines["answer"](routines[routine], _raw(rinterface, to_r(arguments))))
    for message in dict.fromkeys(reply["warnings"].strings):
        warn(f"R warns: {message.strip()}")
    if not reply["error"].is_null:
        raise RError(f"R stopped: {reply['error'].strings[0].strip()}")
    return reply["value"]


def require(package: str) -> str:
    """Load an R package, without attaching it, and give its version."""
    try:
        return call("version_of", package=package).strings[0]
    except RError as error:
        raise ImportError(
            f'This needs the R package {package}. Run `install.packages("{package}")` in R, or name the '
            f"library that has it in R_LIBS before Python starts. {error}"
        ) from None


def _raw(rinterface: Any, value: RValue) -> Any:
    return rinterface.ByteSexpVector.from_memoryview(memoryview(serialize(value)))


def _value(raw: Any) -> RValue:
    value = read_bytes(np.asarray(raw).tobytes(), "The R object")
    assert isinstance(value, RValue)
    return value
