"""Every writer, in every format: with too little space or on Ctrl-C it fails aloud, and the old file is whole."""

import os
from contextlib import contextmanager

import pytest
from grids import LOC, simulated, tiny_mesh

import pyfns
from pyfns.cli import main
from pyfns.fmesher_io import write_mesh

resource = pytest.importorskip("resource")
pytestmark = pytest.mark.filterwarnings("ignore::pyfns.errors.PyfnsWarning")
COMMANDS = {
    "again.pyfns": "fit data.csv --formula z~1 --loc x y --nu 1 --max-edge 4",
    "draws.pyfns": "posterior fit --draws 10 --seed 0",
    "map.tif": "predict fit --grid 40",
    "report.html": "report fit --folds loo",
    "estimates.csv": "summary fit",
    "total.csv": "total fit data.csv",
    **{f"rows.{ending}": "predict fit" for ending in ("csv", "tsv", "gpkg")},
    **{f"picture.{ending}": "plot fit --kind data --dpi 30" for ending in ("png", "pdf", "svg")},
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, data = tmp_path_factory.mktemp("writers"), simulated(tiny_mesh())
    data.to_csv(folder / "data.csv", index=False)
    pyfns.fit("z ~ 1", data, loc=LOC, mesh=tiny_mesh(), crs=32632, model=pyfns.Model(nu=1)).save(
        folder / "fit"
    )
    return folder


@contextmanager
def room_for(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (int(size), before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def interrupt(*_):
    raise KeyboardInterrupt


@pytest.mark.parametrize("name", COMMANDS)
def test_a_command_that_cannot_write(name, folder, monkeypatch, capsys):
    monkeypatch.chdir(folder)
    command = [*COMMANDS[name].split(), "--out", name]
    assert main(command) == 0
    size = os.path.getsize(name)
    (folder / name).write_bytes(b"the old file")
    files = sorted(folder.iterdir())
    for share in (0.3, 0.97):
        with room_for(share * size):
            assert main(command) in (1, 2)
        assert f"Cannot write {name}" in capsys.readouterr().err
    monkeypatch.setattr(os, "fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        main(command)
    assert (folder / name).read_bytes() == b"the old file" and sorted(folder.iterdir()) == files


def test_a_mesh_that_cannot_be_written(tmp_path):
    (path := tmp_path / "mesh.rds").write_bytes(b"the old file")
    with pytest.raises(OSError, match="Cannot write"), room_for(500):
        write_mesh(tiny_mesh(), path)
    assert path.read_bytes() == b"the old file" and list(tmp_path.iterdir()) == [path]
