"""The progress bar of the search."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

from tqdm import tqdm

_Result = TypeVar("_Result")
_LAYOUT = "{percentage:3.0f}%|{bar:20}| {desc} [{elapsed}{postfix}]"


class SearchProgress:
    """A bar of so many `steps`. Beside it stand the task in hand, and the evaluations of all the fits so far."""

    def __init__(self, steps: int, wanted: bool | None) -> None:
        hidden, delay = None if wanted is None else not wanted, 0 if wanted else 1
        self._bar = tqdm(
            total=steps, bar_format=_LAYOUT, disable=hidden, delay=delay, leave=False, miniters=0
        )
        self._evaluations = 0

    def report(self, loglik: float, task: str) -> None:
        self._evaluations += 1
        self._bar.set_postfix_str(
            f"{self._evaluations} evaluations, log-likelihood {loglik:.2f}", refresh=False
        )
        self.say(task)

    def say(self, task: str) -> None:
        self._bar.set_description_str(task, refresh=False)
        self._bar.update(0)

    def step(self, work: Callable[[], _Result]) -> _Result:
        result = work()
        self._bar.update()
        return result

    def close(self) -> None:
        self._bar.close()
