"""What the caller knows about a table, and how the names it wants are matched."""

from __future__ import annotations

import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from pyfns.errors import InputError, suggest

# Invisible marks go, no-break spaces become spaces, and full-width letters and digits become plain ones.
_PLAIN: dict[int, int | None] = {
    **dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060")),
    **dict.fromkeys(map(ord, "\u00a0\u202f"), ord(" ")),
    **{code + 0xFEE0: code for code in range(0x21, 0x7F)},
}


@dataclass(frozen=True)
class ReadOptions:
    """The arguments of `read_table`. `source` names the file in messages."""

    source: str
    wanted: tuple[str, ...] = ()
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: int | None = None
    missing: tuple[str, ...] = ()
    sheet: str | int | None = None
    layer: str | None = None
    flags: Mapping[str, str] = field(default_factory=dict)
    bounded: tuple[str, ...] = ()
    labels: tuple[str, ...] = ()
    text: tuple[str, ...] = ()
    used: Callable[[str], bool] | None = None

    def flag(self, name: str) -> str:
        """What messages call an option. Empty if the user has no way to give it."""
        return self.flags.get(name, f"--{name}")

    def needs(self, name: str) -> bool:
        """Whether a doubt about this column matters."""
        if self.used is not None:
            return self.used(name)
        return not self.wanted or name in self.wanted

    def hits(self, names: Iterable[object]) -> int:
        """How many of the wanted columns are among `names`."""
        return len(self._folded.intersection(map(fold, names))) if self.wanted else 0

    @cached_property
    def _folded(self) -> set[str]:
        return set(map(fold, self.wanted))


def trim(text: str) -> str:
    """`text` without stray spaces or invisible marks, and with accents in one form."""
    if text.isascii():
        return text.strip()
    return unicodedata.normalize("NFC", text.translate(_PLAIN)).strip()


def fold(name: object) -> str:
    """`name` without regard to case, or to spaces and hyphens in place of underscores."""
    return "_".join(trim(str(name)).casefold().replace("-", " ").replace("_", " ").split())


def name_columns(header: Sequence[str], options: ReadOptions) -> list[str]:
    """Distinct names for the columns, with the wanted ones spelled as they were asked for."""
    names = [" ".join(trim(name).split()) or f"column{i + 1}" for i, name in enumerate(header)]
    for wanted in options.wanted:
        places = [i for i, name in enumerate(names) if name == wanted] or [
            i for i, name in enumerate(names) if fold(name) == fold(wanted) and name not in options.wanted
        ]
        if len(places) > 1:
            found = " and ".join(f"{names[i]!r} (column {i + 1})" for i in places)
            raise InputError(
                f"{options.source} has more than one column for {wanted!r}: {found}.", "Rename one."
            )
        if places:
            names[places[0]] = wanted
    taken, seen = set(names), Counter[str]()
    for i, name in enumerate(names):
        seen[name] += 1
        if seen[name] > 1:
            while f"{name}_{seen[name]}" in taken:
                seen[name] += 1
            names[i] = f"{name}_{seen[name]}"
            taken.add(names[i])
    return names


def pick(given: str | int, names: Sequence[str], noun: str, options: ReadOptions) -> str:
    """The sheet or layer that the user gave, by its name or by its number from 1."""
    matches = [n for n in names if n == given] or [n for n in names if fold(n) == fold(given)]
    if matches:
        return matches[0]
    if str(given).isdecimal() and 1 <= int(given) <= len(names):
        return names[int(given) - 1]
    raise InputError(f"{options.source} has no {noun} {given!r}.", suggest(given, names))


def best(hits: dict[str, int], noun: str, options: ReadOptions) -> str:
    """The one sheet or layer that has the most of the wanted columns."""
    if not hits:
        raise InputError(f"{options.source} is empty: no {noun} in it holds a table.")
    leaders = [name for name, count in hits.items() if count == max(hits.values())]
    if len(leaders) > 1:
        raise InputError(
            f"{options.source} has several {noun}s that could hold the data: "
            f"{', '.join(map(repr, leaders))}.",
            f"Choose one with {options.flag(noun)}.",
        )
    return leaders[0]
