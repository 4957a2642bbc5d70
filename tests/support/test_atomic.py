"""A file is either whole or untouched."""

import os

import pytest

from pyfns.errors import InputError
from pyfns.support.atomic import atomic_path


@pytest.mark.parametrize("before", [{}, {"out.csv": "old"}])
def test_ctrl_c_leaves_the_folder_as_it_was(before, tmp_path):
    for name, text in before.items():
        (tmp_path / name).write_text(text)
    with pytest.raises(KeyboardInterrupt), atomic_path(tmp_path / "out.csv") as scratch:
        scratch.write_text("half")
        raise KeyboardInterrupt
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == before


def test_a_link_and_the_permissions_survive(tmp_path):
    real, link = tmp_path / "real.csv", tmp_path / "link.csv"
    real.write_text("old")
    real.chmod(0o640)
    link.symlink_to(real)
    with atomic_path(link) as scratch:
        scratch.write_text("new")
        assert real.read_text() == "old"
    assert link.is_symlink() and real.read_text() == "new" and real.stat().st_mode & 0o777 == 0o640
    assert len(list(tmp_path.iterdir())) == 2


@pytest.mark.parametrize(("name", "message"), [("", "is a folder"), ("no/out.csv", "does not exist")])
def test_an_impossible_place_is_refused_before_the_work(name, message, tmp_path):
    with pytest.raises(InputError, match=message):
        atomic_path(tmp_path / name).__enter__()


def test_a_pipe_gets_what_was_written_to_a_file_that_can_be_read_back(tmp_path):
    os.mkfifo(pipe := tmp_path / "map.tif")
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    with atomic_path(pipe) as scratch:
        scratch.write_bytes(b"whole")
        assert scratch.is_file()
    assert os.read(reader, 99) == b"whole"
    os.close(reader)
