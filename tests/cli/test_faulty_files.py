"""Files as people really have them: each is read rightly, or draws a message that names the cause."""

import io
import re
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import pyfns
from pyfns.cli import main
from pyfns.errors import InputError, PyfnsWarning
from pyfns.tables import read_table

FOLDER = Path(__file__).parents[1] / "data" / "faults"
GOOD = pd.read_csv(FOLDER / "good.csv", dtype={"id": str})
WANTED = ["x", "y", "rain", "elev"]


@pytest.fixture
def fit(tmp_path, capsys):
    def run(name, *more, formula="rain ~ elev"):
        out = tmp_path / "fit.pyfns"
        flags = ["--formula", formula, "--loc", "x", "y", "--nu", "1", "--max-edge", "15", "--out", str(out)]
        status = main(["fit", str(FOLDER / name), *flags, *more])
        return None if status else pyfns.load(out), capsys.readouterr().err

    return run


@pytest.fixture
def read(tmp_path):
    def run(content, **options):
        (tmp_path / "table").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(tmp_path / "table", **options)

    return run


@pytest.mark.parametrize(
    ("name", "formula", "rows", "said"),
    [
        ("good.csv", "rain ~ elev", 60, "^$"),
        ("summary_rows.csv", "rain ~ elev", 60, r"totals, means or the like \(lines 63, 64, 65 and 66\)"),
        ("total_unlabelled.csv", "rain ~ elev", 60, r"totals, means or the like \(line 62\)"),
        ("r_write_table.csv", "rain ~ elev", 58, "^$"),
        ("names.csv", "`rain mm` ~ elev.m", 60, "^$"),
    ],
)
def test_what_can_be_read_gives_the_clean_slope(fit, name, formula, rows, said):
    result, err = fit(name, formula=formula)
    assert (result.nobs, result.coef.iloc[1]) == (rows, pytest.approx(0.00198, abs=3e-5))
    assert re.search(said, err)


@pytest.mark.parametrize(
    ("name", "more", "fitted", "said"),
    [
        ("thousands_point.csv", "", False, r"'elev' has '1.156' in line 2 .* may separate thousands"),
        ("mixdate.csv", "--repl date", True, "both '04/03/2020' and '2020-03-04'"),
        ("zero_padded.csv", "", True, r"'elev' holds whole numbers stored as text.*I\(elev\)"),
        ("not_detected.csv", "", True, "'rain' has ND in lines 5, 11 and 14.*biases the map.*censored"),
        ("below_limit.csv", "", False, "'<0.1' in lines 5 and 11.*biases the map.*censored"),
        ("unit_elev.csv", "", False, "'elev' is text, such as '1155.7 m'"),
        ("dms.csv", "", False, "'x' has degrees written with minutes"),
    ],
)
def test_a_doubt_is_named(fit, name, more, fitted, said):
    result, err = fit(name, *more.split())
    assert (result is not None) == fitted
    assert re.search(said, err)


@pytest.mark.parametrize("name", ["code_9999.csv", "code_float32.csv", "code_depth.csv"])
def test_a_code_draws_one_warning_whose_remedy_works(fit, name):
    warning = fit(name)[1].splitlines()[0]
    assert "in lines 5 and 11" in warning
    result, err = fit(name, re.search(r"(--missing=\S+)\.$", warning)[1])
    assert (result.nobs, err) == (58, "")


@pytest.mark.parametrize("formula", ["rain mm ~ elev.m", "log(rain mm) ~ 1", "rain-mm ~ 1"])
def test_a_name_with_a_space_needs_backticks(fit, formula):
    assert "backticks" in fit("names.csv", formula=formula)[1]


def test_merged_cells_are_filled():
    frame = read_table(FOLDER / "merged.xlsx", wanted=[*WANTED, "date"])
    dates = frame.set_index(["x", "y"])["date"].astype(str)
    assert dates.to_dict() == GOOD.set_index(["x", "y"])["date"].to_dict()


def test_a_merged_title_is_no_data(read):
    book = openpyxl.Workbook()
    for row in [["Rain"], [], WANTED, *GOOD[WANTED].to_numpy().tolist()]:
        book.active.append(row)
    book.active.merge_cells("A1:D2")
    book.save(file := io.BytesIO())
    assert read(file.getvalue(), wanted=WANTED).to_numpy().tolist() == GOOD[WANTED].to_numpy().tolist()


def _with(rows, at=60, table=GOOD):
    return pd.concat([table[:at], pd.DataFrame(rows), table[at:]]).to_csv(index=False)


@pytest.mark.parametrize(
    "content",
    [
        _with([GOOD[WANTED].sum()], table=GOOD[WANTED]),
        _with([GOOD[WANTED].mean().round(2)], table=GOOD[WANTED]),
        _with([{"id": "Total", "rain": 1.0}], at=0),
        _with([{"id": "Subtotal", **GOOD[WANTED][:30].sum()}], at=30),
        _with([{"name": k, **GOOD[WANTED].agg(how)} for k, how in [("Moyenne", "mean"), ("Mini", "min")]]),
        _with([{"id": "Median", "rain": 21.5}, {"id": "n", "rain": 60}]),
    ],
    ids=["sums", "means", "on top", "between", "in French", "one column"],
)
def test_other_summaries_are_left_out(read, content):
    with pytest.warns(PyfnsWarning, match="left out"):
        assert read(content, wanted=WANTED)["rain"].tolist() == GOOD["rain"].tolist()


@pytest.mark.filterwarnings("error")
def test_rows_that_only_resemble_summaries_stay(read):
    named = GOOD.assign(name=[*GOOD["name"][:58], "Max", "SD"])
    x, y = np.mgrid[:5, :5].reshape(2, -1)
    grid = pd.DataFrame({"x": x, "y": y, "z": x + y})
    cube = pd.concat([grid.assign(year=year, note="seen") for year in (2001, 2002)], ignore_index=True)
    cube.loc[49, "note"] = None
    for table in (named, grid, cube, grid.drop(12).reindex([*range(12), *range(13, 25), 12]).fillna(grid)):
        assert len(read(table.to_csv(index=False))) == len(table)


def test_thousands_are_doubted_only_among_whole_numbers(read):
    with pytest.raises(InputError, match="',' may separate thousands"):
        read("x;z\n1,5;757\n2,5;1,156\n3,5;988\n")
    assert read("x;z\n1.5;757\n2.5;1.156\n", decimal=".")["z"].tolist() == [757, 1.156]
    assert read("x,z\n1.5,2\n2.5,1.125\n3.5,0\n")["z"].tolist() == [2, 1.125, 0]
