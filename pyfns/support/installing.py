"""The command that adds an optional part to this installation.

pyfns is not in the package index, so a command must never ask for it by its name alone.
"""

from __future__ import annotations

import json
import shlex
import subprocess
import sys
from importlib import import_module, metadata
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit
from urllib.request import url2pathname

from pyfns.errors import InputError

_ROOT = Path(__file__).parents[2]


def pip_command(*arguments: str) -> str:
    """A shell's command that runs this Python's pip."""
    words = [sys.executable, "-m", "pip", *arguments]
    return subprocess.list2cmdline(words) if sys.platform == "win32" else shlex.join(words)


def extra_command(extra: str) -> str:
    """A shell's command that installs an extra of pyfns, from where pyfns itself came."""
    if (_ROOT / ".ci").is_dir() and (_ROOT / "pyproject.toml").is_file():
        return pip_command("install", "--editable", f"{_ROOT}[{extra}]")
    try:
        origin = json.loads(metadata.distribution("pyfns").read_text("direct_url.json") or "{}")
    except metadata.PackageNotFoundError:
        origin = {}
    url = origin.get("url", "")
    if vcs := origin.get("vcs_info"):
        return pip_command("install", f"pyfns[{extra}] @ {vcs['vcs']}+{url}@{vcs['commit_id']}")
    if url and not url.startswith("file:"):
        return pip_command("install", f"pyfns[{extra}] @ {url}")
    path = url2pathname(urlsplit(url).path)
    return pip_command("install", f"{path if url and Path(path).exists() else '/path/to/the/clone'}[{extra}]")


def optional(package: str, extra: str, purpose: str) -> Any:
    """A `package` of an `extra`, imported for a `purpose` that the error names."""
    try:
        return import_module(package)
    except ImportError:
        raise InputError(f"{purpose} needs the package {package}.", f"Run: {extra_command(extra)}") from None
