"""fmesher's meshes to and from R's files, with no R installed."""

from pyfns.fmesher_io.reading import read_mesh

__all__ = ["read_mesh"]
