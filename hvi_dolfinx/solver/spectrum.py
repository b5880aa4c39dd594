"""Extreme eigenvalues, by SLEPc."""

from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from hvi_dolfinx.errors import ConvergenceError
from hvi_dolfinx.solver.petsc_options import offered

_FACTORISE = {
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_13": 1,
    "mat_mumps_icntl_24": 1,
}
# A coarse solve would invert a negative mode, and so hide it from the iteration.
_CONJUGATE_GRADIENTS = {
    "ksp_type": "cg",
    "ksp_norm_type": "unpreconditioned",
    "ksp_rtol": 1e-8,
    "pc_type": "gamg",
    "mg_coarse_pc_type": "jacobi",
}


class Pencil:
    """The eigenvalues θ of a x = θ b x, for one symmetric b and several symmetric a. Collective.

    Args:
        comm: The matrices' communicator.
        b: The matrix on the right. It is not changed.
        free: The owned unknowns that take part. The others are held at zero.
        dim: The dimension of the mesh. A large problem in 3D is not factorised.
    """

    def __init__(self, comm: MPI.Comm, b: PETSc.Mat, free: np.ndarray, dim: int = 1) -> None:
        self.comm = comm
        numbers = np.flatnonzero(free) + b.getOwnershipRange()[0]
        self._index = PETSc.IS().createGeneral(numbers.astype(PETSc.IntType), comm)
        self._count = self._index.getSize()
        self._b = b.createSubMatrix(self._index, self._index)
        # Scaled to a unit diagonal, so that tolerances and pivots mean the same in any units.
        self._scaling = self._b.getDiagonal()
        self._scaling.array[:] = np.maximum(np.abs(self._scaling.array), 1e-300) ** -0.5
        self._b.diagonalScale(self._scaling, self._scaling)
        self._iterative = dim == 3 and self._count > 100_000

    @cached_property
    def definite(self) -> bool:
        """Whether b is positive definite, and not just by rounding."""
        if not self._count:
            return True
        shifted = self._b.copy()
        shifted.shift(-1e-13)
        ksp = PETSc.KSP().create(self.comm)
        ksp.setOperators(shifted)
        with offered(ksp, _CONJUGATE_GRADIENTS if self._iterative else _FACTORISE):
            ksp.setFromOptions()
            ksp.setUp()
        if self._iterative:  # CG breaks down on a matrix that is not definite
            x, rhs = shifted.createVecs()
            rhs.setRandom()
            ksp.solve(rhs, x)
            result = ksp.getConvergedReason() > 0
        elif ksp.pc.getFailedReason():
            result = False
        else:
            negative, zero, _ = ksp.pc.getFactorMatrix().getInertia()
            result = not negative and not zero
        ksp.destroy()
        shifted.destroy()
        return self.comm.allreduce(bool(result), MPI.LAND)

    def largest(self, a: PETSc.Mat, tolerance: float = 1e-7) -> float:
        """The largest θ, by the Krylov-Schur method: max xᵀ a x / xᵀ b x. b must be `definite`.

        Args:
            a: The matrix on the left.
            tolerance: The relative residual of the eigenpair.

        Raises:
            ConvergenceError: If SLEPc finds no eigenvalue.
        """
        from slepc4py import SLEPc

        if not self._count:
            return 0.0
        a = a.createSubMatrix(self._index, self._index)
        a.diagonalScale(self._scaling, self._scaling)
        if not (size := a.norm(PETSc.NormType.INFINITY)):
            return 0.0
        a.scale(1 / size)
        inverse: dict[str, Any] = _FACTORISE
        if self._iterative:
            inverse = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": tolerance / 100}
        options = {f"st_{key}": value for key, value in inverse.items()}
        options |= {
            "eps_gen_hermitian": None,
            "eps_largest_real": None,
            "eps_tol": tolerance,
            "eps_max_it": 5000,
        }
        eps = SLEPc.EPS().create(self.comm)
        eps.setOperators(a, self._b)
        with offered(eps, options):
            eps.setFromOptions()
            eps.solve()
        if not eps.getConverged():
            raise ConvergenceError("an eigenvalue: SLEPc found none")
        value = eps.getEigenvalue(0).real * size
        eps.destroy()
        return float(value)
