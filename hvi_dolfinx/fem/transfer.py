"""Comparing functions on two meshes. Every operator is built once."""

import basix
import numpy as np
from petsc4py import PETSc

from hvi_dolfinx.fem.sampling import interpolation_rows
from hvi_dolfinx.fem.space import Space
from hvi_dolfinx.meshing import Mesh
from hvi_dolfinx.parallel import total
from hvi_dolfinx.solver.algebra import from_rows, times


def interpolation(source: Space, target: Space) -> PETSc.Mat:
    """Between the owned values of two spaces. Collective."""
    return from_rows(source.comm, interpolation_rows(source.V, Space(target.V).points), source.owned)


def nested(coarse: Mesh, fine: Mesh) -> bool:
    """Meshes from files differ by refinement only. Grids are nested if their cells divide alike."""
    if coarse._lines is None or fine._lines is None:
        return True
    ratios = {(len(b) - 1) / (len(a) - 1) for a, b in zip(coarse._lines, fine._lines, strict=True)}
    return len(ratios) == 1 and ratios.pop().is_integer()


class QuadratureDistance:
    """The norm of a difference between grids that are not nested, at Gauss points of the fine one.

    Interpolating onto the fine grid would round off the coarse function's kinks, and understate the error.
    """

    def __init__(self, coarse: Space, fine: Space, norm: str) -> None:
        mesh, self.comm, self.norm, self.block = fine.V.mesh, fine.comm, norm, fine.block
        self.dim = dim = mesh.geometry.dim
        reference, weights = basix.make_quadrature(
            mesh.basix_cell(), 2 * fine.V.ufl_element().degree + (1 if mesh.ufl_cell().is_simplex else 3)
        )
        shape = mesh.ufl_domain().ufl_coordinate_element().basix_element.tabulate(1, reference)[..., 0]
        nodes = mesh.geometry.x[mesh.geometry.dofmaps[0]]
        self.weights = np.outer(np.abs(np.linalg.det(shape[1:, 0] @ nodes[:, :, :dim])), weights).ravel()
        points = (shape[0] @ nodes).reshape(-1, 3)
        self.coarse, self.fine = (
            from_rows(self.comm, interpolation_rows(each.V, points, True), each.owned)
            for each in (coarse, fine)
        )

    def __call__(self, coarse: np.ndarray, fine: np.ndarray) -> float:
        miss = (times(self.coarse, coarse) - times(self.fine, fine)).reshape(-1, 1 + self.dim, self.block)
        if self.norm == "strain":
            miss = (miss[:, 1:] + miss[:, 1:].transpose(0, 2, 1)) / 2
        squares = (miss[:, :1] if self.norm == "L2" else miss) ** 2
        return float(total(self.comm, self.weights @ squares.sum(axis=(1, 2)))) ** 0.5
