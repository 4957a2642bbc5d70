"""A call of `fit` as Python's text, for a report to show."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from pyfns.inference.record import Call
from pyfns.models.model import Model
from pyfns.models.params import Params
from pyfns.models.priors import Priors

_MOST_ITEMS, _WIDTH = 12, 88


def python_call(function: Callable[..., Any], given: Mapping[str, Any]) -> Call:
    """The arguments that are not at their defaults. A table, a mesh or an array stands as a variable."""
    words = []
    for name, parameter in inspect.signature(function).parameters.items():
        text = "data" if name == "data" else _literal(given[name], name)
        if parameter.default is parameter.empty:
            words.append(text)
        elif text != _literal(parameter.default, name):
            words.append(f"{name}={text}")
    line, start = ", ".join(words), f"pyfns.{function.__name__}("
    inside = line if len(start + line) < _WIDTH else "\n" + "".join(f"    {word},\n" for word in words)
    return Call("Python", f"{start}{inside})")


def _literal(value: Any, name: str) -> str:
    value = value.item() if isinstance(value, np.generic) else value
    if value is None or isinstance(value, str | int | float):
        return repr(value)
    if isinstance(value, Model | Priors | Params):
        own = ((f.name, _literal(getattr(value, f.name), f.name), repr(f.default)) for f in fields(value))
        settings = (f"{key}={text}" for key, text, default in own if text != default)
        return f"pyfns.{type(value).__name__}({', '.join(settings)})"
    if isinstance(value, Mapping) and len(value) <= _MOST_ITEMS:
        items = (f"{key!r}: {_literal(each, str(key))}" for key, each in value.items())
        return f"{{{', '.join(items)}}}"
    if isinstance(value, tuple | list) and len(value) <= _MOST_ITEMS:
        inside = ", ".join(_literal(each, name) for each in value)
        return f"[{inside}]" if isinstance(value, list) else f"({inside}{',' * (len(value) == 1)})"
    if hasattr(value, "to_wkt") and hasattr(value, "srs"):
        return repr(value.srs)
    return name if name.isidentifier() else "values"
