"""The library's messages as a user of the shell should read them: with flags in place of Python's arguments."""

from __future__ import annotations

import re
import sys
from typing import Any

_SAME_NAME = (
    "nu|order|nonstationary|varying|rational|box|background|max_edge|extend|boundary|mesh|loc|repl|noise_sd|"
    "method|optimizer|start|fixed|backend|threads|crs|spacing|folds|given|held_out|seed|score|parts|kind|"
    "replicate|newdata"
)
_PRIORS = r"ns_\w+|nu_max|nu_mean|nu_hpd|fixed_precision|background_range|background_sigma"
_REWRITES = [
    (r"Project the data first: .*", "Add --project auto."),
    (r"`start=fit\.params`", "these estimates, with --start"),
    (r"`check\(\)`", "`pyfns check`"),
    (r"`Fit\.save` or ", ""),
    (r"`Fit\.save`", "`pyfns fit --out`"),
    (r" \(`mesh\.contains` finds them\)", ""),
    (r"`(?:Model\()?anisotropic=False\)?`", "--isotropic"),
    (r"`covariates` act (.*)`anisotropic` is False", r"--covariate acts \1--isotropic is given"),
    (r"Fit again on `make_mesh", "Fit again with `make_mesh"),
    (r"=\.\.\.(\)?`)", r"\1"),
    (r"`(?:Model\()?background=True\)?`", "--background"),
    (r"`covariates`", "--covariate"),
    (r"`Params\.(\w+)`", r"The value given for \1"),
    (r"`centres`", "--centre"),
    (r"`name`", "--mesh-name"),
    (r"`Replicates`", "--given"),
    (r"`Blocks`", "--blocks"),
    (r"Lower `size` or", "Lower --block-size or"),
    (r"`size`", "--grid"),
    (r"`Priors\((\w+)=['\"]?([\w.]*)['\"]?\)`", r"--prior \1=\2"),
    (r"`Priors\.(\w+)`", r"--prior \1"),
    (rf"`({_PRIORS})=['\"]?([\w.]+)['\"]?`", r"--prior \1=\2"),
    (rf"`({_PRIORS})`", r"--prior \1"),
    (r"`plot\('(\w+)'\)`", r"`pyfns plot --kind \1`"),
    (r"`Priors`", "--prior"),
    (r" in `Model`", ""),
    (r"`fixed=\{['\"](\w+)['\"]: ([\w.]+)\}`", r"--fixed \1=\2"),
    (r"\b(backend|method|optimizer)='([\w-]+)'(?!`)", r"--\1 \2"),
]
_ARGUMENT = re.compile(
    rf"`(?:Model\(|Model\.|make_mesh\(points, )?({_SAME_NAME})(?:=['\"]?([\w.+-]*)['\"]?)?\)?`"
)


def in_flags(text: str) -> str:
    for pattern, replacement in _REWRITES:
        text = re.sub(pattern, replacement, text)
    return _ARGUMENT.sub(lambda m: f"--{m[1].replace('_', '-')} {m[2] or ''}".strip(), text)


def say(text: str) -> None:
    """Write to standard error. Control characters, which a file may bring, never reach the terminal."""
    text = re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", lambda m: repr(m[0])[1:-1], in_flags(text))
    print(f"pyfns: {text}", file=sys.stderr, flush=True)


class Warnings:
    """A `warnings.showwarning` that says each warning once, without the line of code."""

    def __init__(self) -> None:
        self.said: set[str] = set()

    def __call__(self, message: Warning | str, *where: Any, **more: Any) -> None:
        if str(message) not in self.said:
            self.said.add(str(message))
            say(f"warning: {message}")
