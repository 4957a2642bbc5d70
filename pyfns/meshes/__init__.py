"""Triangle meshes: the class, finding points in one, and building one that follows the data."""

from pyfns.meshes.build import make_mesh
from pyfns.meshes.mesh import Mesh

__all__ = ["Mesh", "make_mesh"]
