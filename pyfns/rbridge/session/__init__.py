"""The Python end of the R package. It needs no rpy2.

A request and its reply each cross as one raw vector in R's serialisation format. So nothing depends on what a
version of reticulate can convert, doubles keep every bit, and R never holds a pointer into Python.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

from pyfns.errors import InputError, message_of, spell, warn
from pyfns.fmesher_io.serialize import serialize
from pyfns.fmesher_io.unserialize import read_bytes
from pyfns.rbridge.session.requests import REQUESTS
from pyfns.rbridge.session.values import decode, encode
from pyfns.rbridge.session.wording import in_r
from pyfns.support.atomic import WriteError

PROTOCOL = 6  # R/R/engine.R has the same number. Raise both when a request or a reply changes.
_FOR_DEVELOPERS = (DeprecationWarning, PendingDeprecationWarning, FutureWarning, ResourceWarning)


def answer(
    name: str, request: bytes | bytearray, callback: Callable[[bytearray], Any] | None = None
) -> bytearray:
    """Run one of the `REQUESTS` on a serialised list of arguments.

    The reply has `warnings`, and either a `value` or an `error` with its `kind`. Only Ctrl-C is raised.
    A request may need R on its way, through a `callback` that is asked and replies in the same form.
    """
    reply: dict[str, Any]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            given = decode(read_bytes(bytes(request), "The request")) or {}
            if callback is not None:
                given["callback"] = partial(_asked_of_r, callback)
            reply = {"value": encode(REQUESTS[name](**given))}
        except InputError as error:
            reply = {"error": spell(error.message, in_r), "kind": "input"}
        except WriteError as error:
            reply = {"error": str(error), "kind": "engine"}
        except Exception as error:
            reply = {"error": f"The Python engine failed: {type(error).__name__}: {error}", "kind": "engine"}
    heard = (
        spell(message_of(w.message), in_r) for w in caught if not issubclass(w.category, _FOR_DEVELOPERS)
    )
    return bytearray(serialize(encode(reply | {"warnings": tuple(dict.fromkeys(heard))})))


def _asked_of_r(callback: Callable[[bytearray], Any], value: Any) -> Any:
    reply = decode(read_bytes(bytes(callback(bytearray(serialize(encode(value))))), "The reply"))
    for message in reply["warnings"]:
        warn(message)
    if "error" in reply:
        raise InputError(reply["error"])
    return reply["value"]
