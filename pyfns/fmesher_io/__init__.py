"""fmesher's meshes to and from R's files, with no R installed."""

from pyfns.fmesher_io.reading import read_mesh
from pyfns.fmesher_io.writing import write_mesh

__all__ = ["read_mesh", "write_mesh"]
