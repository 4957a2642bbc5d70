"""Finished fits on disk: one JSON file each, named by a digest of everything that decides its result."""

from __future__ import annotations

import hashlib
import json
import time
from collections.abc import Iterable
from concurrent.futures import Executor
from pathlib import Path
from typing import Any, Protocol

from pyfns.errors import warn
from pyfns.support.atomic import atomic_path, make_folder
from pyfns.support.parallel import run_all
from pyfns.support.version import __version__

Record = dict[str, Any]


class Job(Protocol):
    """One fit. It pickles, and its result depends on its `settings` alone."""

    @property
    def settings(self) -> dict[str, Any]: ...

    def __call__(self) -> Record:
        """Plain numbers, lists and dicts, with `converged` and `message` among them."""

    def rows(self, record: Record) -> list[Record]:
        """The lines that a record gives the tables."""


def digest(settings: Any) -> str:
    return hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()[:20]


def attempt(job: Job) -> Record:
    """The job's record. A failure is recorded too, under `error`, so that the other fits go on."""
    start = time.process_time()
    try:
        record = job()
    except Exception as error:
        record = {"converged": False, "error": True, "message": f"{type(error).__name__}: {error}"}
    seconds = time.process_time() - start
    return record | {"settings": job.settings, "cpu_seconds": seconds, "version": __version__}


class Store:
    """A folder of records. Only the calling process writes, so workers need no shared disk."""

    def __init__(self, folder: Path) -> None:
        self.folder = make_folder(folder)
        self._tried: set[Path] = set()

    def path(self, job: Job) -> Path:
        return self.folder / f"{digest(job.settings)}.json"

    def get(self, job: Job) -> Record | None:
        path = self.path(job)
        if not path.exists():
            return None
        try:
            record = json.loads(path.read_bytes())
        except ValueError:
            record = None
        if isinstance(record, dict) and "converged" in record:
            return record
        warn(f"{path} is damaged, so its fit counts as not made.")
        return None

    def put(self, job: Job, record: Record) -> None:
        with atomic_path(self.path(job)) as scratch:
            scratch.write_text(json.dumps(record))

    def complete(self, jobs: Iterable[Job], executor: Executor | None, progress: bool | None) -> int:
        """Run the jobs that have no converged record, none of them twice. Returns how many those were."""
        new = {path: job for job in jobs if (path := self.path(job)) not in self._tried}
        self._tried |= new.keys()
        pending = [job for job in new.values() if not (self.get(job) or {}).get("converged")]
        for position, record in run_all(attempt, pending, executor, progress):
            self.put(pending[position], record)
        return len(pending)
