"""Messy files give what clean ones do, or a message with the cause; and what is written reads back."""

import csv
import gzip
import io
import json
import warnings
import zipfile
from pathlib import Path

import geopandas
import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pyfns.errors import InputError, PyfnsWarning
from pyfns.inputs.preparing import prepare
from pyfns.tables import check_output, read_table, write_table

pytestmark = pytest.mark.filterwarnings("error::pyfns.errors.PyfnsWarning")
seeded = settings(max_examples=150, derandomize=True, deadline=None, database=None)

CLEAN = "id,name,x,y,z\n007,São Paulo,1.5,-2.25,1200\n012,Tromsø,3.75,4.5,\n100,Oslo,0.125,8.5,35\n"
TABLE = pd.DataFrame(
    {
        "id": ["007", "012", "100"],
        "name": ["São Paulo", "Tromsø", "Oslo"],
        "x": [1.5, 3.75, 0.125],
        "y": [-2.25, 4.5, 8.5],
        "z": [1200, np.nan, 35],
    }
)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "data.csv"

    def read(content, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **options)

    return read


def assert_same(frame, expected=TABLE):
    assert list(frame.columns) == list(expected.columns)
    for name in expected:
        values = [[None if pd.isna(v) else v for v in table[name].tolist()] for table in (frame, expected)]
        assert values[0] == values[1]


def zipped(files):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


MESSY = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "doubled line ends": CLEAN.replace("\n", "\r\r\n") + "\x1a",
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "declared delimiter": "sep=:\n" + CLEAN.replace(",", ":"),
    "title": "Rain, January 1981\nSource: gauges,,,,\n\n" + CLEAN,
    "metadata": "year,1981\nunit,mm\n" + CLEAN,
    "comments": "# made today\n# " + CLEAN + "# end\n",
    "trailing delimiters": CLEAN.replace("\n", ",,\n") + ",,,,,,\n",
    "stray spaces": CLEAN.replace(",", " \u00a0, "),
    "thousands": CLEAN.replace("1200", '"1,200"'),
    "spaced thousands and a true minus": CLEAN.replace("1200", "1\u202f200").replace("-", "\u2212"),
    "guarded identifier": CLEAN.replace("007", '="007"'),
    "joined files": CLEAN.replace("100,", "id,name,x,y,z\n100,"),
    "aligned": CLEAN.replace("4.5,", "4.5,NA ").replace(",", "   ").replace("São Paulo", '"São Paulo"'),
    "pasted": "```csv\n" + CLEAN.replace(" ", "\u00a0").replace("35", "\uff13\uff15") + "```\n",
    "no units": CLEAN.replace("z\n", "z\n,,-,-,-\n"),
    "gzip": gzip.compress(CLEAN.encode()),
    "zip": zipped({"a/data.csv": CLEAN, "README.txt": "Rain"}),
}


@pytest.mark.parametrize("wanted", [(), ("x", "y", "z")])
@pytest.mark.parametrize("form", MESSY)
def test_a_messy_file_reads_like_the_clean_one(form, wanted, read):
    assert_same(read(MESSY[form], wanted=wanted))


@seeded
@given(
    rows=st.lists(
        st.tuples(
            st.integers(0, 99).map("{:03}".format),
            st.text("abcé ,;\"|'", max_size=8).map(lambda text: f"S{text}t"),
            st.floats(-1e7, 1e7).map(lambda v: round(v, 2)),
            st.floats(-1e7, 1e7).map(lambda v: round(v, 4)),
            st.none() | st.integers(0, 10**6),
        ),
        min_size=1,
        max_size=8,
    ),
    delimiter=st.sampled_from(",;\t|"),
    mark=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    title=st.sampled_from([[], ["Rain"], ["Rain; 1981, mm", "", "", "", ""], ["year", "1981"]]),
    gap=st.sampled_from(["", "NA", "n/a", "NaN", "NULL", "#N/A", "-", "."]),
    case=st.sampled_from([str, str.upper, str.title]),
    pad=st.sampled_from(["", " "]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    spaced=st.booleans(),
)
def test_any_mix_of_habits(
    read, rows, delimiter, mark, encoding, end, title, gap, case, pad, quoting, spaced
):
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, lineterminator=end, quoting=quoting)
    writer.writerows([title, [pad + case(name) for name in TABLE]])
    for id_, name, x, y, z in rows:
        numbers = [f"{x:.2f}".replace(".", mark), f"{y:.4f}".replace(".", mark), gap if z is None else str(z)]
        writer.writerows([[pad + cell + pad for cell in (id_, name, *numbers)]] + [[""] * 5] * spaced)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(Windows-1252|stands for a missing value)")
        frame = read(text.getvalue().encode(encoding), wanted=TABLE.columns)
    assert_same(frame, pd.DataFrame(rows, columns=TABLE.columns))
    assert frame.index.tolist() == [3 + i * (1 + spaced) for i in range(len(rows))]


@seeded
@given(
    st.binary(max_size=60) | st.text('xy01.,; \t\n\r"#-e=é', max_size=60),
    st.sampled_from([(), ("x", "y")]),
)
def test_any_bytes_give_a_table_or_a_message(read, content, wanted):
    try:
        with warnings.catch_warnings(action="ignore", category=PyfnsWarning):
            frame = read(content, wanted=wanted)
    except InputError as error:
        assert "data.csv" in str(error)
    else:
        assert len(frame) and frame.columns.is_unique and frame.index.is_monotonic_increasing


@pytest.mark.parametrize(
    ("content", "message", "options", "expected"),
    [
        ("x;z\n1;1.234\n2;2.500\n", "'1.234' in line 2.*--decimal", {"decimal": ","}, [1234, 2500]),
        ("x;z\n1;1.234\n2;2.500\n", "thousands separator", {"decimal": "."}, [1.234, 2.5]),
        ("x\tz\n1\t1,234\n", "'1,234' in line 2.*--decimal", {"decimal": ","}, [1.234]),
        ("x,z\n1,Москва\n".encode("cp1251"), "line 2.*--encoding", {"encoding": "cp1251"}, ["Москва"]),
        ("1,1990\n2,3\n", "no header.*--header", {"header": 1}, [2]),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(content, message, options, expected, read):
    with pytest.raises(InputError, match=message):
        read(content)
    frame = read(content, **options)
    assert frame["z" if "z" in frame else "1"].tolist() == expected


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "is empty"),
        ("x,y\n\n", {}, "no rows of data"),
        ("x;z\n1;1.5\n2;2,5\n", {}, r"points \('1.5' in line 2\).*commas \('2,5' in line 3\)"),
        ("x;z\n1;2,5\n", {"decimal": "."}, "'2,5' in line 2.*--decimal"),
        ("x,y\n1,2\n3,4,5\n6,7\n", {}, "more values than the header's 2 names in line 3"),
        ("x,y\n5,2,5\n3,4,5\n", {}, "more values than the header"),
        ('x,y\n1,2\n"3,4\n5,6\n', {}, "quote opens in line 3"),
        ("x y z\n1 2 3\n4 5\n6 7 8\n", {}, "line 3.*write NA"),
        ("Rain,RAIN\n1,2\n", {"wanted": ["rain"]}, "more than one column for 'rain'"),
        ("x,y\n1,2\n", {"encoding": "utf9"}, "--encoding"),
        ("x,y\n1,2\n", {"delimiter": ";;"}, "--delimiter"),
        (CLEAN.encode() + b"5,Z\xfcrich,1,2,3", {}, "mostly UTF-8, but line 5"),
        ("<html><table>", {}, "web page"),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR" + bytes(range(256)), {}, "binary"),
        ('{"a": 1}', {}, "not GeoJSON"),
        (gzip.compress(CLEAN.encode())[:-9], {}, "cut short"),
        *((start + b"\x00junk", {}, "damaged") for start in (b"PK\x03\x04", b"PAR1", b"\xd0\xcf\x11\xe0")),
    ],
)
def test_a_faulty_file_is_explained(content, options, message, read):
    with pytest.raises(InputError, match=message):
        read(content, **options)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "Total,,5.375,10.75,1235\n", "line 5: 'Total'"),
        (CLEAN.replace("z\n", "z\n,,km,km,mm\n"), "line 2 seems to give units"),
        (CLEAN.encode("cp1252"), "Windows-1252: line 2.*São"),
        (CLEAN + "\nSource: the gauges\n", "text below the table .line 6"),
        (CLEAN.replace("4.5,", "4.5"), "fewer values than names in line 3"),
        (CLEAN.replace(",", ";").replace(".", ",").replace("1200", "1.200"), "thousands separator"),
    ],
)
def test_a_guess_is_announced(content, message, read):
    with pytest.warns(PyfnsWarning, match=message):
        assert_same(read(content))


def test_a_code_for_missing_can_be_declared(read):
    content = CLEAN.replace("4.5,", "4.5,-9999")
    assert read(content).z[3] == -9999
    assert_same(read(content.replace("-9999", "-9999.0"), missing=["-9999"]))


def test_a_doubt_about_an_unused_column_is_no_error(read):
    assert read("x;y;v\n1;2;1.234\n", wanted=["x", "y"]).v.tolist() == ["1.234"]


def test_types_and_row_names(read):
    frame = read(
        '"long" "wet" "cover" "z"\n"a" 12345678901234567890 TRUE "none" none\n"b" 1 false "ND" 2.5\n'
    )
    expected = {"column1": ["a", "b"], "long": ["12345678901234567890", "1"], "wet": [True, False]}
    assert_same(frame, pd.DataFrame(expected | {"cover": ["none", "ND"], "z": [None, 2.5]}))


def test_later_errors_name_the_line_of_the_file(read):
    frame = read(
        'Title\n\nX;Y;Z;note\n1;2;0,5;"two\nlines"\n\n3;5;trace;\n4;1;2,5;\n', wanted=["x", "y", "z"]
    )
    with pytest.raises(InputError, match=r"'trace' in line 7\."):
        prepare("z ~ 1", frame, loc=("x", "y"))


def test_a_missing_file_is_matched_to_its_neighbours(tmp_path):
    (tmp_path / "rain.csv").write_text(CLEAN)
    with pytest.raises(InputError, match=r"Did you mean 'rain\.csv'"):
        read_table(tmp_path / "rian.csv")


def test_workbooks(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "rain.xlsx"
    book.active.append(["About these data"])
    sheet = book.create_sheet("Rain")
    for row in [
        ["Title"],
        [],
        [None, "ID", "Name ", "X", "Y", "Z"],
        [None, 7, "São Paulo", 1.5, -2.25, 1200],
    ]:
        sheet.append(row)
    sheet.append([None, "012", "Tromsø", "3,75", 4.5, "#N/A"])
    sheet.append([None, 100, "Oslo", 0.125, 8.5, 35])
    sheet["B4"].number_format = "000"
    book.save(path)
    frame = read_table(path, wanted=TABLE.columns)
    assert_same(frame)
    assert frame.index.tolist() == [4, 5, 6]

    book.copy_worksheet(sheet)["F4"] = "=1+1"
    book.save(path)
    for options, message in [
        ({}, "several sheets.*'Rain', 'Rain Copy'.*--sheet"),
        ({"sheet": "Rian"}, "Did you mean 'Rain'"),
        ({"sheet": "3"}, "F4.*never calculated"),
    ]:
        with pytest.raises(InputError, match=message):
            read_table(path, **options)
    assert_same(read_table(path, wanted=TABLE.columns, sheet="rain"))


def test_an_old_workbook():
    frame = read_table(Path(__file__).parents[1] / "data" / "stations.xls")
    assert_same(frame)
    assert frame.index.tolist() == [4, 5, 6]


@pytest.fixture
def points():
    return geopandas.GeoDataFrame(TABLE, geometry=geopandas.points_from_xy(TABLE.x, TABLE.y), crs=32632)


@pytest.mark.parametrize("suffix", ["gpkg", "geojson", "shp", "parquet", "zip"])
def test_geodata(suffix, points, tmp_path):
    path = tmp_path / f"rain.{suffix}"
    saved = points.rename(columns={"z": "Z"}).assign(name=points["name"] + " ")
    if suffix == "zip":
        saved.to_file(tmp_path / "rain.shp")
        path.write_bytes(zipped({f"in/{p.name}": p.read_bytes() for p in tmp_path.iterdir()}))
    else:
        (saved.to_parquet if suffix == "parquet" else saved.to_file)(path)
    frame = read_table(path, wanted=["z"])
    assert_same(frame, points)
    assert frame.crs.to_epsg() == 32632 and frame.index.tolist() == [1, 2, 3]


def test_parquet_gives_back_a_named_index(tmp_path):
    TABLE.set_index("id").to_parquet(tmp_path / "rain.parquet")
    assert_same(read_table(tmp_path / "rain.parquet"))


def test_plain_geojson_is_in_degrees(read):
    feature = {
        "type": "Feature",
        "geometry": {"type": "Point", "coordinates": [9, 60]},
        "properties": {"z": 1},
    }
    assert read(json.dumps(feature).encode("utf-16")).crs.to_epsg() == 4326


def test_layers_and_parts(points, tmp_path):
    path = tmp_path / "rain.gpkg"
    points.to_file(path, layer="rain")
    points[["geometry"]].to_file(path, layer="border")
    with pytest.raises(InputError, match=r"several layers.*--layer"):
        read_table(path)
    assert_same(read_table(path, wanted=["z"]), points)
    assert list(read_table(path, layer="Border").columns) == ["geometry"]
    points.to_file(tmp_path / "rain.shp")
    (tmp_path / "rain.dbf").unlink()
    with pytest.raises(InputError, match=r"lacks its \.dbf"):
        read_table(tmp_path / "rain.shp")


@pytest.mark.parametrize("name", ["out.csv", "out.tsv", "out.gpkg"])
def test_what_is_written_reads_back(name, points, tmp_path):
    points = points.assign(mean=np.pi * points.x, fid=1, note=['a "b"', "c;d,e", "f\ng"])
    write_table(points, tmp_path / name)
    frame = read_table(tmp_path / name)
    assert_same(frame, points[[*points.columns.drop("geometry"), *["geometry"] * name.endswith("gpkg")]])
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_a_geopackage_keeps_names_that_differ_only_in_case(points, tmp_path):
    write_table(points.assign(SD=1, sd=2), tmp_path / "out.gpkg")
    frame = geopandas.read_file(tmp_path / "out.gpkg")
    assert frame.crs.to_epsg() == 32632 and frame.geometry.x.tolist() == TABLE.x.tolist()
    assert (frame.SD_2[0], frame.sd[0]) == (1, 2)


def test_text_that_a_spreadsheet_would_run_stays_text():
    stream = io.StringIO()
    write_table(pd.DataFrame({"=a": ["=1+1", "@SUM(A1)", " +A1", "-A1", "-5", "a-b"], "mean": -1.5}), stream)
    header, *rows = csv.reader(io.StringIO(stream.getvalue()))
    assert header == ["'=a", "mean"]
    assert rows == [[text, "-1.5"] for text in ("'=1+1", "'@SUM(A1)", "' +A1", "'-A1", "-5", "a-b")]


def test_a_stream_gets_utf8_in_any_locale():
    stream = io.TextIOWrapper(io.BytesIO(), encoding="ascii", write_through=True)
    write_table(TABLE[["name"]].iloc[:1], stream)
    assert stream.buffer.getvalue() == "name\nSão Paulo\n".encode()


def test_a_failed_write_leaves_nothing(tmp_path):
    with pytest.raises(InputError, match=r"\.csv, \.tsv or \.gpkg"):
        check_output(tmp_path / "out.xlsx")
    with pytest.raises(InputError, match="needs coordinates"):
        write_table(TABLE, tmp_path / "out.gpkg")
    assert not list(tmp_path.iterdir())
