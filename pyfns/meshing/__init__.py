"""Meshes that follow the data."""

from pyfns.meshing.build import make_mesh

__all__ = ["make_mesh"]
