"""Finite elements: spaces, assembly, nodal quadrature, data on meshes, and transfer between meshes."""
