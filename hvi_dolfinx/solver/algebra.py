"""PETSc matrices acting on NumPy arrays that hold a rank's own entries."""

from functools import reduce

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from hvi_dolfinx.parallel import anywhere, largest, total

EPS = float(np.finfo(float).eps)

type Matrix = PETSc.Mat | np.ndarray  # dense after condensation


def times(matrix: Matrix, x: np.ndarray, transposed: bool = False) -> np.ndarray:
    """The product with a vector. Collective."""
    if isinstance(matrix, np.ndarray):
        return (matrix.T if transposed else matrix) @ x
    if matrix.getAttr("work") is None:
        matrix.setAttr("work", matrix.createVecs())
    source, target = matrix.getAttr("work")[:: -1 if transposed else 1]
    result = np.empty(target.getLocalSize())
    source.placeArray(np.ascontiguousarray(x))
    target.placeArray(result)
    (matrix.multTranspose if transposed else matrix.mult)(source, target)
    source.resetArray()
    target.resetArray()
    return result


def set_preconditioner(jacobian: PETSc.Mat, preconditioning: PETSc.Mat | None) -> None:
    """Have the Newton systems of this Jacobian build their preconditioner from another matrix.

    Args:
        jacobian: It stays the operator of the Krylov method.
        preconditioning: An assembled AIJ matrix with the same layout, or None for the Jacobian itself. Like a
            Jacobian it is never changed in place: a new one is a new object.
    """
    jacobian.setAttr("preconditioner", None if preconditioning is jacobian else preconditioning)


def preconditioner_of(jacobian: Matrix) -> PETSc.Mat | None:
    """The matrix that `set_preconditioner` gave this Jacobian, if any."""
    return None if isinstance(jacobian, np.ndarray) else jacobian.getAttr("preconditioner")


def dot(comm: MPI.Comm, a: np.ndarray, b: np.ndarray) -> float:
    return float(total(comm, a @ b))


def size_of(comm: MPI.Comm, values: np.ndarray) -> float:
    """The maximum norm."""
    size = float(max(values.max(initial=0), -values.min(initial=0)))
    return size if comm.size == 1 and size < np.inf else largest(comm, size)


def lengths(vectors: np.ndarray) -> np.ndarray:
    """The Euclidean length of each row, safe from overflow and underflow."""
    return reduce(np.hypot, vectors.T)


def differ(comm: MPI.Comm, a: np.ndarray, b: np.ndarray) -> bool:
    return anywhere(comm, not np.array_equal(a, b))


def rows_of(matrix: PETSc.Mat) -> sp.csr_array:
    """This rank's rows, with global column numbers."""
    indptr, indices, data = matrix.getValuesCSR()
    return sp.csr_array((data, indices, indptr), shape=(len(indptr) - 1, matrix.getSize()[1]))


def from_rows(comm: MPI.Comm, rows: sp.csr_array, columns: int | None = None, block: int = 1) -> PETSc.Mat:
    """This rank holds `rows` and owns `columns` columns, by default as many. Collective."""
    rows.sort_indices()
    sizes = ((rows.shape[0], None), (rows.shape[0] if columns is None else columns, None))
    csr = (
        rows.indptr.astype(PETSc.IntType, copy=False),
        rows.indices.astype(PETSc.IntType, copy=False),
        rows.data,
    )
    return PETSc.Mat().createAIJ(sizes, bsize=block, csr=csr, comm=comm)


def diagonal_matrix(comm: MPI.Comm, entries: np.ndarray) -> PETSc.Mat:
    count = len(entries)
    rows = (entries, first_number(comm, count) + np.arange(count), np.arange(count + 1))
    return from_rows(comm, sp.csr_array(rows, shape=(count, comm.allreduce(count))))


def diagonal(matrix: Matrix) -> np.ndarray:
    if isinstance(matrix, np.ndarray):
        return matrix.diagonal()
    vector = matrix.getDiagonal()
    result = vector.array.copy()
    vector.destroy()
    return result


def is_symmetric(comm: MPI.Comm, matrix: Matrix, stiffness: np.ndarray) -> bool:
    """By one random probe, which is far cheaper than a parallel transpose."""
    return skewness(comm, matrix, stiffness) <= 1e-11


def skewness(comm: MPI.Comm, matrix: Matrix, stiffness: np.ndarray) -> float:
    """The size of the skew part against the diagonal, in the worst row: about a cell Péclet number."""
    if not isinstance(matrix, np.ndarray) and matrix.getAttr("skewness") is not None:
        return matrix.getAttr("skewness")
    root = np.sqrt(stiffness)
    x = np.random.default_rng(comm.rank).uniform(-1, 1, len(root)) / root
    result = size_of(comm, (times(matrix, x) - times(matrix, x, transposed=True)) / root)
    if not isinstance(matrix, np.ndarray):
        matrix.setAttr("skewness", result)
    return result


def has_weak_diagonal(comm: MPI.Comm, matrix: PETSc.Mat) -> bool:
    """Whether some row's diagonal is small against the rest of it, by one random probe."""
    if matrix.getAttr("weak") is None:
        size = np.abs(diagonal(matrix))
        root = np.sqrt(size).clip(1e-150)
        probe = np.random.default_rng(comm.rank).uniform(-1, 1, len(size)) / root
        matrix.setAttr(
            "weak", anywhere(comm, not (np.abs(times(matrix, probe)) <= 50 * root).all() or not size.all())
        )
    return matrix.getAttr("weak")


def fetch(comm: MPI.Comm, owned: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The entries with the global numbers `wanted` of an array that is spread over the ranks. Collective."""
    if comm.size == 1:
        return owned[wanted]
    starts = np.cumsum([0, *comm.allgather(len(owned))])
    unique, inverse = np.unique(wanted, return_inverse=True)
    asked = comm.alltoall(np.split(unique, np.searchsorted(unique, starts[1:-1])))
    return np.concatenate(comm.alltoall([owned[each - starts[comm.rank]] for each in asked]))[inverse]


def first_number(comm: MPI.Comm, count: int) -> int:
    """The global number of this rank's first entry, when each holds `count`."""
    return sum(comm.allgather(count)[: comm.rank])


def deliver(comm: MPI.Comm, ranks: np.ndarray, *arrays: np.ndarray) -> list[np.ndarray]:
    """Send row i of each array to `ranks[i]`; return what arrives here, in the order of the senders."""
    order = np.argsort(ranks, kind="stable")
    parts = np.split(order, np.searchsorted(ranks[order], np.arange(1, comm.size)))
    arrived = comm.alltoall([[array[part] for array in arrays] for part in parts])
    return [np.concatenate(pieces) for pieces in zip(*arrived, strict=True)]
