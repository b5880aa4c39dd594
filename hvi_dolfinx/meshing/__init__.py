"""Meshes with named sides and regions."""

from hvi_dolfinx.meshing.mesh import Mesh, On

__all__ = ["Mesh", "On"]
