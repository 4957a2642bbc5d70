"""Small inputs that stand for huge work are refused before it starts."""

import bz2
import gzip
import io
import json
import lzma
import struct
import subprocess
import sys
import tracemalloc
import zipfile

import numpy as np
import pandas as pd
import pyarrow
import pytest

import pyfns
from pyfns.errors import InputError, PyfnsWarning
from pyfns.inputs.design import learn
from pyfns.inputs.preparing import prepare
from pyfns.tables import read_table

LOC = ("x", "y")
R_HEADER = b"X\n" + struct.pack(">3i", 2, 0, 0)
ZEROS = bytes(10**7)
PRODUCT = "*".join(f"I(depth + {k})" for k in range(20))


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def r_list(item, count):
    return gzip.compress(R_HEADER + struct.pack(">2i", 19, count) + item * count, 1)


def r_sequence():
    """How R writes 1:100000."""
    name = struct.pack(">4i", 2, 1, 9, 14) + b"compact_intseq" + struct.pack(">i", 254)
    return struct.pack(">i", 238) + name + struct.pack(">2i3di", 14, 3, 1e5, 1, 1, 254)


FILES = {
    "gzip.rds": lambda: gzip.compress(R_HEADER) + gzip.compress(ZEROS) * 600,
    "bzip2.rds": lambda: bz2.compress(R_HEADER) + bz2.compress(ZEROS) * 600,
    "xz.rds": lambda: lzma.compress(R_HEADER) + lzma.compress(ZEROS, preset=0) * 600,
    "zstd.rds": lambda: pyarrow.compress(ZEROS, "zstd", asbytes=True) * 600,
    "nulls.rds": lambda: r_list(struct.pack(">i", 254), 10**6),
    "sequences.rds": lambda: r_list(r_sequence(), 10**4),
    "words.rds": lambda: gzip.compress(b"A\n" + b"10\n" * 10**6),
    "table.csv.gz": lambda: gzip.compress(b"1,2\n" * 10**6, 1) * 1500,
    "table.zip": lambda: zipped({"table.csv": 2 * ZEROS}),
    "table.xlsx": lambda: zipped({"xl/workbook.xml": "", "xl/sharedStrings.xml": 2 * ZEROS}),
    "table.parquet": lambda: pd.DataFrame({"a": np.zeros(3 * 10**6)}).to_parquet(),
}


@pytest.mark.parametrize("name", FILES)
def test_a_file_that_unpacks_beyond_the_limit_is_refused_by_name(name, tmp_path, monkeypatch):
    (path := tmp_path / name).write_bytes(FILES[name]())
    read = pyfns.read_mesh if name.endswith(".rds") else read_table
    monkeypatch.setenv("PYFNS_MEMORY_GB", "0.05")
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=rf"{name}.* limit"):
            read(path)
        assert tracemalloc.get_traced_memory()[1] < 0.05e9
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("I(depth + 9^9^9)", "number too large"),
        ("I(depth + I(9)^I(9)^I(9))", "number too large"),
        ("I(depth + ((1 < 2) + 8)^9^9)", "number too large"),
        ("I(depth + np.power(10^30, 10^30))", "infinite"),
        ("np.isin(depth, [1] * 10^11)", "repeats"),
        ("I(depth == 'a' * 10^11)", "repeats"),
        ("poly(depth, 10^6)", "`degree` of 1,000,000"),
        ("bs(depth, df=np.abs(10^7))", "`df` of 10,000,000"),
        ("cr(depth, 10^5)", "`df` of 100,000"),
        (PRODUCT, "too many terms"),
        (f"({PRODUCT.replace('*', '+')})^12", "too many terms"),
        ("(x + y)^1000000000", "too many terms"),
        ("bs(x, df=100):bs(y, df=100)", r"10,000 fixed effects.*bs\(x, df=100\):bs"),
        (":".join(f"C(depth > {k / 20})" for k in range(10)), "crosses 10 factors"),
    ],
    ids=lambda text: text[:30],
)
def test_a_formula_that_asks_too_much_is_refused(small_obs, terms, message):
    with pytest.raises(InputError, match=message):
        prepare(f"z ~ {terms}", small_obs, loc=LOC)


def test_large_numbers_and_long_formulas_that_users_write_still_work(small_obs):
    rows = prepare("z ~ 0 + I(depth * 10^20 / 2^70) + I(x * 10^-9) + I(y // 2^1)", small_obs, loc=LOC)
    expected = np.column_stack([small_obs.depth * 1e20 / 2.0**70, small_obs.x / 1e9, small_obs.y // 2])
    np.testing.assert_allclose(rows.X, expected)
    crossed = "*".join(f"C(x * {k} % 2 > 1)" for k in range(1, 9))
    assert learn(f"x ~ {crossed}", small_obs)[2].shape[1] == 2**8
    wide = pd.DataFrame(np.random.default_rng(0).random((700, 603))).add_prefix("v")
    for right, columns in [("+".join(wide.columns[3:]), 601), (f"({'+'.join(wide.columns[3:13])})^3", 176)]:
        assert prepare(f"v0 ~ {right}", wide, loc=("v1", "v2")).X.shape[1] == columns


@pytest.mark.parametrize("terms", ["I(depth + 9^9^9)", PRODUCT], ids=["power", "product"])
def test_so_is_one_in_a_saved_fit(recorded, tmp_path, terms):
    with zipfile.ZipFile(recorded / "fit_v1.pyfns") as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    record = json.loads(members["fit.json"])
    record["observations"]["design"]["formula"] += f" + {terms}"
    (tmp_path / "fit").write_bytes(zipped(members | {"fit.json": json.dumps(record)}))
    with pytest.raises(InputError, match=r"too (large|many)"):
        pyfns.load(tmp_path / "fit")


@pytest.mark.filterwarnings("error")
def test_an_identifier_draws_a_warning_before_any_work():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.random((9000, 3)), columns=[*LOC, "z"]).assign(k=np.arange(9000))
    with pytest.raises(PyfnsWarning, match=r"C\(k % 3000\) has 3,000 levels.*identifier"):
        pyfns.fit("z ~ C(k % 3000)", data, loc=LOC)
    assert prepare("z ~ C(k % 50)", data, loc=LOC).X.shape[1] == 50


def test_the_fixed_effects_must_fit_in_memory(small_obs, monkeypatch):
    monkeypatch.setenv("PYFNS_MEMORY_GB", "0.0001")
    with pytest.raises(InputError, match="25 fixed effects in 200 rows would need"):
        prepare("z ~ poly(x, 5):poly(y, 5)", small_obs, loc=LOC)


def test_bases_and_threads_have_a_limit(small_obs, small_mesh):
    for size in (2024, (3, 10**6)):
        with pytest.raises(InputError, match=r"`nonstationary` asks for .* limit is 1,023"):
            pyfns.Model(nonstationary=size)
    with pytest.raises(InputError, match="up to 1024"):
        pyfns.fit("z ~ 1", small_obs, loc=LOC, mesh=small_mesh, threads=10**6)


@pytest.mark.skipif(sys.platform != "linux", reason="The caps are Linux's")
def test_the_shell_refuses_each_under_a_cap_on_memory_and_time(recorded, tmp_path):
    """With no PYFNS_MEMORY_GB, the limit comes from the cap itself."""
    (tmp_path / "mesh.rds").write_bytes(FILES["gzip.rds"]())
    cases = {
        "mesh.rds' holds over": ["z ~ 1", "--mesh", "mesh.rds"],
        "number too large": ["z ~ I(depth + 9^9^9)"],
        "too many terms": [f"z ~ {PRODUCT}"],
        "--nonstationary asks for 2,024": ["z ~ 1", "--nonstationary", "2024"],
    }
    start = ["fit", str(recorded / "small_obs.csv"), "--loc", *LOC, "--threads", "1", "--formula"]
    code = (
        "import resource, psutil, pyfns.cli.commands;"
        "resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 2 * 10**9,) * 2);"
        "resource.setrlimit(resource.RLIMIT_CPU, (40, 40));"
        f"print([pyfns.cli.main({start} + case) for case in {list(cases.values())}])"
    )
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout.strip() == "[2, 2, 2, 2]", done.stderr
    assert all(message in done.stderr for message in cases), done.stderr
