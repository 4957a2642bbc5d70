"""The Python end of the R package, without R. R/tests has the rest."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np

import pyfns
from pyfns.fmesher_io.rvalue import NA_INTEGER
from pyfns.fmesher_io.serialize import serialize, to_r
from pyfns.fmesher_io.unserialize import read_bytes
from pyfns.rbridge import session
from pyfns.rbridge.session.values import decode, encode

PACKAGE = Path(__file__).parents[2] / "R"


def ask(name, **arguments):
    reply = session.answer(name, bytearray(serialize(encode(arguments))))
    return decode(read_bytes(bytes(reply), "The reply"))


def test_the_two_packages_have_one_version_and_one_protocol():
    assert f"\nVersion: {pyfns.__version__}\n" in (PACKAGE / "DESCRIPTION").read_text()
    code = "".join(path.read_text() for path in (PACKAGE / "R").glob("*.R"))
    assert f"\nprotocol <- {session.PROTOCOL}L" in code
    assert set(re.findall(r'\b(?:ask|ask_for_map|draw)\("(\w+)"', code)) == set(session.REQUESTS)


def test_it_loads_without_rpy2():
    code = "import sys; sys.modules['rpy2'] = None; import pyfns.rbridge.session"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_an_na_of_any_type_is_missing():
    whole = np.array([1, NA_INTEGER])
    logical = to_r(np.array([True, False]))
    logical.value = whole
    columns = {
        "integer": whole,
        "real": encode(np.array([1, np.nan])),
        "logical": logical,
        "text": ("NA", None),
        "factor": to_r(whole, levels=("NA",), class_="factor"),
    }
    frame = decode(read_bytes(serialize(to_r(columns, class_="data.frame")), "The frame"))
    assert frame.loc[1].tolist() == [1, 1, True, "NA", "NA"]
    assert frame.loc[2].isna().all()


def test_warnings_and_errors_come_back_as_values_and_count_from_1():
    reply = ask("scores", observed=np.array([np.nan, 1, 3]), mean=0.0, sd=1.0)
    assert reply["value"]["mae"] == 2
    assert "leave out row 1," in reply["warnings"]
    reply = ask("scores", observed=np.array([1, np.inf]), mean=0.0, sd=1.0)
    assert reply["kind"] == "input"
    assert "in row 2." in reply["error"]
