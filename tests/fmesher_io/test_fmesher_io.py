"""fmesher's meshes to and from R's files."""

import bz2
import gzip
import lzma
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pyarrow
import pytest
import rdata

from pyfns.errors import InputError, PyfnsWarning
from pyfns.fmesher_io import read_mesh, write_mesh
from pyfns.fmesher_io.serialize import serialize, to_r
from pyfns.fmesher_io.unserialize import read_file
from pyfns.meshes.mesh import Mesh, signed_areas

pytestmark = pytest.mark.filterwarnings(
    "error::pyfns.errors.PyfnsWarning", "ignore:Missing constructor for R class"
)

DATA = Path(__file__).parents[1] / "data"
HOLED = DATA / "utm_hole_mesh.rds"


def test_reading_keeps_order_boundary_and_crs():
    mesh, recorded = read_mesh(HOLED), rdata.read_rds(HOLED)
    assert np.array_equal(mesh.vertices, recorded["loc"][:, :2])
    assert np.array_equal(mesh.triangles + 1, recorded["graph"]["tv"])
    assert sorted((mesh.boundary + 1).tolist()) == sorted(recorded["segm"]["bnd"]["idx"].tolist())
    assert signed_areas(mesh.vertices, mesh.triangles).sum() == pytest.approx(42e6)
    assert mesh.crs.to_epsg() == 32632


@pytest.mark.parametrize(
    "compress",
    [bytes, bz2.compress, lzma.compress, lambda data: pyarrow.compress(data, "zstd", asbytes=True)],
)
def test_any_compression_under_any_file_name(tmp_path, compress):
    path = tmp_path / "mesh.dat"
    path.write_bytes(compress(gzip.decompress(HOLED.read_bytes())))
    assert read_mesh(path) == read_mesh(HOLED)


def test_the_only_mesh_of_a_workspace_needs_no_name():
    mesh = read_mesh(DATA / "small_mesh.rds")
    assert mesh.crs is None
    assert read_mesh(DATA / "workspace.RData") == read_mesh(DATA / "workspace.RData", "mesh") == mesh


@pytest.mark.parametrize("file", ["cluttered.RData", "cluttered_ascii.RData"])
def test_wrapped_meshes_in_a_cluttered_workspace(file):
    path, plain = DATA / file, read_mesh(DATA / "native_mesh.rds")
    for name in ("plain", "sdm", "spde", "réseau"):
        mesh = read_mesh(path, name)
        assert np.array_equal(mesh.triangles, plain.triangles)
        np.testing.assert_allclose(mesh.vertices, plain.vertices, rtol=1e-15)
    assert read_mesh(path, "projected").crs.to_epsg() == 32632
    assert read_mesh(path, "legacy").crs.utm_zone == "33N"
    with pytest.warns(PyfnsWarning, match="barrier, which is lost"):
        read_mesh(path, "barrier")
    with pytest.warns(PyfnsWarning, match="oblique"):
        assert read_mesh(path, "oblique").crs is None


def test_a_saved_list_of_meshes(tmp_path):
    path = tmp_path / "meshes.rds"
    path.write_bytes(serialize(to_r({"a": read_file(DATA / "native_mesh.rds"), "b": read_file(HOLED)})))
    assert read_mesh(path, "b") == read_mesh(HOLED)
    with pytest.raises(InputError, match="several meshes: 'a', 'b'"):
        read_mesh(path)


@pytest.mark.parametrize(
    ("file", "name", "message"),
    [
        ("line_mesh.rds", None, "one-dimensional mesh on a line"),
        ("workspace.RData", "survey", "'survey'.*not a mesh.*'data.frame'"),
        ("workspace.RData", "mseh", "Did you mean 'mesh'"),
        ("cluttered.RData", None, "several meshes.*'plain'.*`name`"),
        ("cluttered.RData", "compiled", "not a mesh but a function"),
        ("small_mesh.rds", "mesh", "Leave `name` out"),
        ("small_obs.csv", None, "not an R data file"),
        ("absent.rds", None, "Cannot open"),
    ],
)
def test_what_is_no_planar_mesh_is_refused_by_name(file, name, message):
    with pytest.raises(InputError, match=message):
        read_mesh(DATA / file, name)


def test_a_workspace_with_no_mesh_lists_its_objects(tmp_path):
    path = tmp_path / "other.RData"
    path.write_bytes(serialize(to_r({"depth": np.ones(3)}), workspace=True))
    with pytest.raises(InputError, match=r"no mesh, only 'depth' \(numbers\)"):
        read_mesh(path)


def test_a_file_cut_short_is_refused(tmp_path):
    path, packed = tmp_path / "cut.rds", HOLED.read_bytes()
    plain = gzip.decompress(packed)
    for data in (packed[:500], *(plain[:end] for end in range(5, len(plain), 3001))):
        path.write_bytes(data)
        with pytest.raises(InputError, match="damaged or cut short"):
            read_mesh(path)


def test_writing_rebuilds_fmeshers_own_adjacency(tmp_path):
    write_mesh(read_mesh(HOLED), tmp_path / "mesh.rds")
    ours, theirs = rdata.read_rds(tmp_path / "mesh.rds"), rdata.read_rds(HOLED)
    assert list(ours) == list(theirs)
    assert np.array_equal(ours["loc"], theirs["loc"])
    for part in ("tv", "tt"):
        assert ours["graph"][part].tolist() == theirs["graph"][part].tolist()
    shared = ~ours["graph"]["tt"].mask  # fmesher leaves stale values in `tti` along the boundary
    assert np.array_equal(ours["graph"]["tti"][shared], theirs["graph"]["tti"][shared])
    assert [at.tolist() for at in ours["graph"]["vt"]] == [at.tolist() for at in theirs["graph"]["vt"]]
    for slot in ("i", "p", "x", "Dim"):
        assert np.array_equal(getattr(ours["graph"]["vv"], slot), getattr(theirs["graph"]["vv"], slot))
    edges = ours["segm"]["bnd"]["idx"]
    assert sorted(edges.tolist()) == sorted(theirs["segm"]["bnd"]["idx"].tolist())
    assert np.count_nonzero(edges[1:, 0] != edges[:-1, 1]) == 1  # from the outline to the hole


@pytest.mark.parametrize("file", ["mesh.rds", "mesh.RData"])
def test_round_trip(tmp_path, file):
    for mesh in (read_mesh(HOLED), read_mesh(DATA / "native_mesh.rds")):
        write_mesh(mesh, tmp_path / file)
        assert read_mesh(tmp_path / file) == mesh


def test_clockwise_triangles_are_turned(tmp_path):
    write_mesh(Mesh([[0, 0], [0, 1], [1, 0]], [[0, 1, 2]]), tmp_path / "mesh.rda", name="one")
    assert read_mesh(tmp_path / "mesh.rda", "one").triangles.tolist() == [[0, 2, 1]]


def test_bad_destinations_are_refused(tmp_path):
    with pytest.raises(InputError, match=r"End it with \.rds"):
        write_mesh(read_mesh(HOLED), tmp_path / "mesh.csv")
    with pytest.raises(InputError, match="absent"):
        write_mesh(read_mesh(HOLED), tmp_path / "absent" / "mesh.rds")


@pytest.mark.r
def test_fmesher_works_with_a_written_mesh(tmp_path):
    script = """
        if (!requireNamespace("fmesher", quietly = TRUE)) quit(status = 77)
        library(fmesher)
        files <- commandArgs(TRUE)
        ours <- readRDS(files[1]); theirs <- readRDS(files[2]); load(files[3])
        points <- theirs$loc[1:50, 1:2] + 30
        theirs$graph$tti[is.na(theirs$graph$tt)] <- NA
        invisible(capture.output(print(ours)))
        stopifnot(
          inherits(ours, "fm_mesh_2d"), identical(mesh, ours), identical(ours$graph, theirs$graph),
          all(ours$loc == theirs$loc), fm_crs(ours) == fm_crs(theirs),
          identical(fm_fem(ours)$g1, fm_fem(theirs)$g1),
          identical(fm_basis(ours, points), fm_basis(theirs, points)),
          nrow(fm_segm(ours, boundary = TRUE)$idx) == 88
        )
    """
    if shutil.which("Rscript") is None:
        pytest.skip("R is not installed")
    for file in ("mesh.rds", "mesh.RData"):
        write_mesh(read_mesh(HOLED), tmp_path / file)
    (tmp_path / "check.R").write_text(script)
    command = ["Rscript", tmp_path / "check.R", tmp_path / "mesh.rds", HOLED, tmp_path / "mesh.RData"]
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    if result.returncode == 77:
        pytest.skip("fmesher is not installed")
    assert result.returncode == 0, result.stderr
