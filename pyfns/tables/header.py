"""Finding the table among the rows of a text file or a sheet: titles, the header, notes and gaps."""

from __future__ import annotations

import itertools
import statistics
from collections.abc import Container, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyfns.errors import InputError, msg, name_rows, warn
from pyfns.tables.cells import is_missing, is_number, typed_frame
from pyfns.tables.options import ReadOptions, fold, name_columns
from pyfns.tables.summaries import TOTAL, summary_rows
from pyfns.variables.labels import spelling

Row = tuple[int, list[Any]]  # The line number, and the trimmed cells with "" for an empty one.

HEAD = 300  # The header is looked for in this many rows.


def filled(cells: Sequence[Any]) -> int:
    """The number of cells that are not empty."""
    return len(cells) - cells.count("")


def _extent(cells: Sequence[Any]) -> int:
    return next((i + 1 for i in reversed(range(len(cells))) if cells[i] != ""), 0)


def _numbers(cells: Sequence[Any]) -> int:
    return sum(map(is_number, cells))


def header_names(cells: Sequence[Any]) -> list[str]:
    """The names in a header, without the comment sign that NumPy and others put before them."""
    names = [spelling(cell) for cell in cells]
    if names[0].startswith("#") and names[0] != "#":
        names[0] = names[0].lstrip("# ")
    return names


def find_header(rows: Sequence[Row], options: ReadOptions) -> int | None:
    """The position in `rows`, none of them empty, of the header. None if they start with data."""
    if options.header is not None:
        return next((i for i, (line, _) in enumerate(rows) if line == options.header), None)
    head = [cells for _, cells in rows[:HEAD]]
    hits = [options.hits(header_names(cells)) for cells in head]
    if max(hits) >= 2:
        return max(range(len(head)), key=lambda i: (hits[i], -_numbers(head[i]) * (i > 0), -i))

    # The header has the most words of any row down to the first that looks like data.
    counts = [_numbers(cells) for cells in head]
    body = [cells for cells, count in zip(head, counts, strict=True) if count] or head
    body = body[len(body) // 2 :]
    width = max(map(len, body))
    usual = statistics.median_low(map(_numbers, body))
    like_data = (i for i, cells in enumerate(head) if counts[i] >= usual and 2 * filled(cells) > width)
    end = next(like_data, len(head) - 1)

    def merit(i: int) -> tuple[bool, int, int, int]:
        words = sum(not is_missing(cell, options) for cell in head[i]) - counts[i]
        return width <= 2 * _extent(head[i]) and _extent(head[i]) <= width, hits[i], words, -i

    at = max(range(end + 1), key=merit)
    return None if usual and counts[at] >= usual and not hits[at] else at


def to_frame(
    rows: Sequence[Row], delimiter: str, options: ReadOptions, quoted: Container[int] = ()
) -> pd.DataFrame:
    """The table in `rows`, indexed by line number.

    `delimiter` is "" for a sheet. `quoted` has the lines that start with a quote, as R's row names do.
    """
    source = options.source
    if not rows:
        raise InputError(f"{source} is empty. It needs a header that names the columns, and rows below it.")
    at = find_header(rows, options)
    if at is None and options.header is not None:
        raise InputError(f"Line {options.header} of {source} is empty or past its end.", "Correct --header.")
    if at is None:
        by_number = ", or give the header's line number with --header" * bool(options.flag("header"))
        raise InputError(
            f"{source} has no header: its rows start with numbers.",
            f"Add a line that names the columns{by_number}.",
        )
    start, header = rows[at][0], header_names(rows[at][1])
    above = [line for line, cells in rows[:at] if filled(cells) == len(header) and _numbers(cells) >= 2]
    if above and options.header is None:
        warn(
            f"In {source} the header is line {start}. The numbers above it, from line {above[0]}, are left "
            "out."
        )
    folded = [fold(name) for name in header]
    body = [row for row in rows[at + 1 :] if not _is_aside(row[1], folded)]
    if delimiter == " " and header[0] == "#" and body and len(body[0][1]) < len(header):
        header = header[1:]
    body = _without_notes(_without_units(body, options), filled(header), source)
    if not body:
        raise InputError(f"{source} has a header in line {start}, but no rows of data below it.")

    index = pd.Index([line for line, _ in body], name="line")
    if delimiter:
        header = _fit_header(
            header, body, index, delimiter, options, all(line in quoted for line in (start, *index))
        )
    width = max(len(header), *(len(cells) for _, cells in body))
    header += [""] * (width - len(header))
    columns = list(zip(*(cells + [""] * (width - len(cells)) for _, cells in body), strict=True))
    kept = [j for j in range(width) if header[j] or filled(columns[j])]
    names = name_columns([header[j] for j in kept], options)
    frame = typed_frame(names, [columns[j] for j in kept], index, delimiter, options)
    summary = summary_rows(frame)
    if not summary.any():
        return frame
    lines = name_rows(summary, index)
    warn(msg("In {}, what looks like totals, means or the like ({}) is left out.", source, lines))
    cells = [list(itertools.compress(columns[j], ~summary)) for j in kept]
    return typed_frame(names, cells, index[~summary], delimiter, options)


def _is_aside(cells: list[Any], folded: list[str]) -> bool:
    """Whether a row is a comment, a rule, or the header again, as where files were joined."""
    first = cells[0]
    if not isinstance(first, str) or first[:1].isdigit():
        return False
    if first.startswith("#") and (first.startswith("# ") or filled(cells) == 1) and len(folded) > 1:
        return len(cells) != len(folded) or not _numbers(cells)
    if first.startswith(("---", "===")):
        return all(isinstance(cell, str) and not cell.strip("-=+") for cell in cells)
    return len(cells) == len(folded) and all(fold(c) == name for c, name in zip(cells, folded, strict=True))


def _without_units(body: list[Row], options: ReadOptions) -> list[Row]:
    """Leave out a first row that has no numbers, and words where the next row has them."""
    if len(body) < 2 or _numbers(body[0][1]):
        return body
    if all(cell in ("", "-") for cell in body[0][1]):
        return body[1:]
    pairs = zip(body[0][1], body[1][1], strict=False)
    units = [unit for unit, value in pairs if is_number(value) and not is_missing(unit, options)]
    if not units:
        return body
    warn(f"In {options.source}, line {body[0][0]} seems to give units ({units[0]!r}), and is left out.")
    return body[1:]


def _without_notes(body: list[Row], width: int, source: str) -> list[Row]:
    """Leave out the lines below a table that are no data: its source, say, or its totals."""

    def is_note(cells: list[Any]) -> bool:
        first = cells[0]
        if TOTAL.fullmatch(str(next(cell for cell in cells if cell != "")).rstrip(":")):
            return True
        prose = isinstance(first, str) and (" " in first or first.endswith(":")) and not is_number(first)
        return prose and (filled(cells) == 1 or (len(cells) < width and _numbers(cells) < 2))

    end = len(body)
    while width > 1 and end > 1 and is_note(body[end - 1][1]):
        end -= 1
    if end < len(body):
        lines = name_rows(np.arange(end, len(body)), [line for line, _ in body], "line")
        start = str(next(cell for cell in body[end][1] if cell != ""))[:40]
        warn(msg("In {}, the text below the table ({}: {!r}) is left out.", source, lines, start))
    return body[:end]


def _fit_header(
    header: list[str], body: list[Row], index: pd.Index, delimiter: str, options: ReadOptions, quoted: bool
) -> list[str]:
    """Check that the rows are as long as the header, which in R's files has no cell for the row names."""
    source, lengths = options.source, np.array([len(cells) for _, cells in body])
    long = np.array([_extent(cells) > len(header) for _, cells in body])
    if long.all() and (lengths == len(header) + 1).all():
        first = [cells[0] for _, cells in body]
        # With commas, a decimal comma in one column would look the same, unless the rows are numbered or quoted.
        if len(set(first)) == len(first) and (
            delimiter != "," or quoted or first == [str(i + 1) for i in range(len(first))]
        ):
            return ["", *header]
    if long.any():
        raise InputError(
            f"In {source}, there are more values than the header's {len(header)} names in "
            + name_rows(long, index, "line")
            + ".",
            f"Put quotes around text or numbers that contain {delimiter!r}, or give the right --delimiter"
            f"{' or --header' * bool(options.flag('header'))}.",
        )
    short = lengths < _extent(header)
    if short.any():
        problem = msg(
            "In {}, there are fewer values than names in {}.", source, name_rows(short, index, "line")
        )
        if delimiter == " ":
            raise InputError(problem + " Between spaces a gap cannot be seen: write NA for a missing value.")
        warn(
            problem + " The last columns are taken as missing there.",
            "Check that the file was not cut short.",
        )
    return header
