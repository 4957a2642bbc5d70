"""The short cut for large files gives what the long way does, or declines."""

import warnings

import numpy as np
import pandas as pd
import pytest

from pyfns.tables import delimited, read_table

rng = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "Lon": rng.normal(0, 50, 400).round(5),
        "lat": rng.normal(0, 1e-6, 400),
        "count": rng.poisson(3, 400),
        "gaps": pd.array(rng.choice([1, 2, None, -9999], 400), "Int64"),
        "site": rng.choice(["north", "s\u00f8r, b", "NA", "nd"], 400),
        "code": [f"{k:04}" for k in range(400)],
        "wet": rng.random(400) < 0.5,
        "day": "2011-01-31",
    }
)
CLEAN = [
    {},
    {"sep": ";", "decimal": ","},
    {"sep": "\t", "na_rep": "NA"},
    {"quoting": 2},
    {"lineterminator": "\r\n"},
]
CELLS = [
    "",
    "-",
    "ND",
    "<0.1",
    "1,5",
    "1.234",
    "007",
    " 2",
    "1e400",
    "Total",
    "Lon",
    '"',
    "# x",
    "none",
    "1 000",
    *["+1.5", ".5", "5.", "1.5e", "1d3", "0x10", "1_0", "inf", "-Infinity", "-nan", "nan(1)", "-9999.0"],
]


def both(path, monkeypatch):
    """The result and the warnings of each way, and whether the short cut was taken."""
    taken, quickly, found = [], delimited._quickly, []
    for way in (lambda *given: taken.append(quickly(*given)) or taken[0], lambda *given: None):
        with monkeypatch.context() as patch, warnings.catch_warnings(record=True) as heard:
            warnings.simplefilter("always")
            patch.setattr(delimited, "_LARGE", 5000)
            patch.setattr(delimited, "_quickly", way)
            try:
                result = read_table(path, wanted=["lon", "lat", "count"], missing=["-9999"])
            except ValueError as error:
                result = pd.DataFrame([str(error)])
        found.append((result, [str(each.message) for each in heard]))
    pd.testing.assert_frame_equal(found[0][0], found[1][0], check_exact=True)
    assert found[0][1] == found[1][1]
    return taken[0] is not None


@pytest.mark.parametrize("style", CLEAN, ids=str)
def test_clean_files_take_it(style, tmp_path, monkeypatch):
    TABLE.to_csv(tmp_path / "rows.csv", index=False, **style)
    assert both(tmp_path / "rows.csv", monkeypatch)


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize("sep", ",;")
def test_an_odd_cell_changes_nothing(sep, cell, tmp_path, monkeypatch):
    for row, column in [(0, 0), (399, 0), (200, 2), (399, 4), (200, 5)]:
        table = TABLE.astype(object)
        if sep == ";":
            table.iloc[:, :2] = table.iloc[:, :2].map(lambda value: str(value).replace(".", ","))
        table.iloc[row, column] = cell
        table.to_csv(tmp_path / "rows.csv", sep=sep, index=False)
        both(tmp_path / "rows.csv", monkeypatch)


def test_odd_rows_go_the_long_way(tmp_path, monkeypatch):
    lines = TABLE.to_csv(index=False).splitlines()
    sums = ",".join(map(str, TABLE[["Lon", "lat", "count"]].sum())) + ",,,,,"
    for place, line in [
        (0, "A title"),
        (300, ""),
        (300, lines[0]),
        (300, ",,,,,,,"),
        (300, "1,2"),
        (401, sums),
    ]:
        (tmp_path / "rows.csv").write_text("\n".join([*lines[:place], line, *lines[place:]]), "utf-8")
        assert not both(tmp_path / "rows.csv", monkeypatch), line
    (tmp_path / "rows.csv").write_text(",\n".join([*lines, ""]), "utf-8")
    assert not both(tmp_path / "rows.csv", monkeypatch)
