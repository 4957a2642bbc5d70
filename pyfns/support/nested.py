"""Values in nested dicts, by their paths of keys."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

Path = tuple[Any, ...]


def flattened(tree: Any, path: Path = ()) -> dict[Path, Any]:
    """Every value that is not itself a dict, by its path."""
    if not isinstance(tree, Mapping):
        return {path: tree}
    return {
        own: value for key, branch in tree.items() for own, value in flattened(branch, (*path, key)).items()
    }


def nested(values: Iterable[tuple[Path, Any]]) -> dict[Any, Any]:
    """The inverse of `flattened`, for pairs of a path and a value."""
    tree: dict[Any, Any] = {}
    for (*stem, last), value in values:
        branch = tree
        for key in stem:
            branch = branch.setdefault(key, {})
        branch[last] = value
    return tree
