"""Excel workbooks, old and new."""

from __future__ import annotations

import bisect
import io
import re
import warnings
from collections.abc import Iterable
from typing import Any

import pandas as pd

from pyfns.errors import InputError
from pyfns.tables.header import HEAD, Row, filled, header_names, to_frame
from pyfns.tables.options import ReadOptions, best, pick, trim


def _cell(value: Any, number_format: str | None) -> Any:
    """A value as the sheet shows it, where that matters: 7 in the format 000 is the identifier 007."""
    if value is None:
        return ""
    if isinstance(value, str | bool):
        return trim(str(value))
    if isinstance(value, int | float) and value % 1 == 0 and re.fullmatch("00+", number_format or ""):
        return f"{int(value):0{len(number_format or '')}d}"
    return value


def _choose(sheets: dict[str, list[Row]], hidden: set[str], options: ReadOptions) -> str:
    if options.sheet is not None:
        return pick(options.sheet, list(sheets), "sheet", options)
    shown = {name: rows for name, rows in sheets.items() if rows and name not in hidden}
    tables = {name: rows for name, rows in shown.items() if sum(filled(c) > 1 for _, c in rows[:HEAD]) > 1}
    hits = {
        name: max(options.hits(header_names(cells)) for _, cells in rows[:HEAD])
        for name, rows in (tables or shown).items()
    }
    return best(hits, "sheet", options)


def read_xlsx(raw: bytes, options: ReadOptions) -> pd.DataFrame:
    """The table in an .xlsx or .xlsm file. Formulas give the values that were last saved."""
    import openpyxl

    sheets: dict[str, list[Row]] = {}
    blanks: dict[str, set[str]] = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # About styles and extensions, which do not matter here.
        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # Some programs write wrong ones, which would cut the table short.
            sheets[sheet.title], blanks[sheet.title] = [], set()
            for line, row in enumerate(sheet.iter_rows(), 1):
                cells = [_cell(cell.value, cell.number_format) for cell in row]
                if filled(cells):
                    sheets[sheet.title].append((line, cells))
                blanks[sheet.title] |= {
                    c.coordinate
                    for c in row
                    if c.value is None and c.data_type == "n" and hasattr(c, "coordinate")
                }
        name = _choose(sheets, {s.title for s in book.worksheets if s.sheet_state != "visible"}, options)
        if blanks[name]:
            formulas = openpyxl.load_workbook(io.BytesIO(raw), read_only=True)[name]
            formulas.reset_dimensions()
            for cell in (cell for row in formulas.iter_rows() for cell in row):
                if cell.data_type == "f" and cell.coordinate in blanks[name]:
                    raise InputError(
                        f"Cell {cell.coordinate} of {options.source} has a formula that was never "
                        "calculated.",
                        "Open the file in a spreadsheet program and save it again.",
                    )
    with book[name]._get_source() as xml:  # A read-only sheet does not list its merged cells.
        merged = re.findall(rb"<(?:\w+:)?mergeCell\s+ref=.([A-Z]+\d+:[A-Z]+\d+)", xml.read())
    bounds = (openpyxl.utils.range_boundaries(block.decode()) for block in merged)
    _fill_merged(sheets[name], ((top, bottom, left - 1) for left, top, _, bottom in bounds))
    return to_frame(_padded(sheets[name]), "", options)


def read_xls(raw: bytes, options: ReadOptions) -> pd.DataFrame:
    """The table in an Excel 97-2003 file."""
    import xlrd

    book = xlrd.open_workbook(
        file_contents=raw, formatting_info=True, logfile=io.StringIO(), encoding_override=options.encoding
    )

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return ""
        shown = book.format_map.get(book.xf_list[cell.xf_index].format_key)
        content = bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value
        return _cell(content, shown and shown.format_str)

    sheets = {}
    for sheet in book.sheets():
        rows = ((line, [value(cell) for cell in row]) for line, row in enumerate(sheet.get_rows(), 1))
        sheets[sheet.name] = [row for row in rows if filled(row[1])]
    name = _choose(sheets, {sheet.name for sheet in book.sheets() if sheet.visibility}, options)
    blocks = book.sheet_by_name(name).merged_cells
    _fill_merged(sheets[name], ((top + 1, bottom, left) for top, bottom, left, _ in blocks))
    return to_frame(_padded(sheets[name]), "", options)


def _fill_merged(rows: list[Row], blocks: Iterable[tuple[int, int, int]]) -> None:
    """Give the value of a merged cell to all the rows beside it. A block is its first and last line, and its column."""
    lines = [line for line, _ in rows]
    for top, bottom, column in blocks:
        beside = rows[bisect.bisect_left(lines, top) : bisect.bisect_right(lines, bottom)]
        if beside and beside[0][0] == top and column < len(beside[0][1]):
            for _, cells in beside[1:]:
                cells += [""] * (column + 1 - len(cells))
                cells[column] = beside[0][1][column]


def _padded(rows: list[Row]) -> list[Row]:
    """The rows at one width, without the columns that are empty throughout."""
    used = sorted({j for _, cells in rows for j, cell in enumerate(cells) if cell != ""})
    return [(line, [cells[j] if j < len(cells) else "" for j in used]) for line, cells in rows]
