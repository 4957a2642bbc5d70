"""Messages for the shell: with flags in place of Python's arguments, and on standard error."""

from __future__ import annotations

import re
import sys
from typing import Any

from pyfns.cli.parser import flags
from pyfns.errors import Argument, Part, Phrase, in_python, message_of, spell

_PRIORS = ("ns_", "nu_", "background_", "fixed_precision")  # how the names that only priors have begin
_RENAMED = {"covariates": "--covariate", "centres": "--centre", "name": "--mesh-name", "size": "--grid"}
_RENAMED |= {"check()": "`pyfns check`", "Blocks": "--blocks", "Replicates": "--given", "Priors": "--prior"}
_RENAMED |= {"covariate": "COVARIATE"}  # of `pyfns effects`; the flag of that name is `Model`'s `covariates`


def in_shell(part: Part) -> str:
    """The shell's spelling of a part. An argument goes by the flag of its name, if there is one."""
    match part:
        case Phrase(shell=words):
            return words
        case Argument(name) if name in _RENAMED:
            return _RENAMED[name]
        case Argument(name, "Params"):
            return f"The value given for {name}"
        case Argument(name, owner, value):
            if value == (False,) and f"--no-{name}" in flags():
                return f"--no-{name}"
            values = [_typed(v) for v in value if v is not ... and v is not True]
            if owner == "Priors" or name.startswith(_PRIORS):
                return "=".join([f"--prior {name}", *values])
            if (flag := f"--{name.replace('_', '-')}") in flags() and owner != "fit":
                return " ".join([flag, *values])
    return in_python(part)


def _typed(value: Any) -> str:
    if isinstance(value, dict):
        return " ".join(f"{name}={_typed(v)}" for name, v in value.items())
    return " ".join(map(_typed, value)) if isinstance(value, tuple) else "..." if value is ... else str(value)


def say(text: str) -> None:
    """Write to standard error. Control characters, which a file may bring, never reach the terminal."""
    text = re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", lambda m: repr(m[0])[1:-1], spell(text, in_shell))
    print(f"pyfns: {text}", file=sys.stderr, flush=True)


class Warnings:
    """A `warnings.showwarning` that says each warning once, without the line of code."""

    def __init__(self) -> None:
        self.said: set[str] = set()

    def __call__(self, message: Warning | str, *where: Any, **more: Any) -> None:
        if str(message) not in self.said:
            self.said.add(str(message))
            say("warning: " + message_of(message))
