"""Coarser spaces: from a grid's lines where there are some, and from the matrix otherwise."""

import math
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from hvi_dolfinx.solver.algebra import deliver, fetch, first_number, from_rows, rows_of
from hvi_dolfinx.solver.operators import Unknowns
from hvi_dolfinx.solver.petsc_options import offered

_COARSEST = 300  # nodes


@dataclass
class Level:
    prolongation: PETSc.Mat
    kept: np.ndarray  # the finer level's owned nodes that this level keeps, in its own order


def grid_levels(unknowns: Unknowns) -> list[Level]:
    """Ever coarser grids, from fine to coarse, for any number of cells. Collective.

    Each keeps a subset of the lines, so its nodes are nodes of the mesh and stay on their ranks.
    """
    assert unknowns.lines is not None and unknowns.points is not None
    lines, points = unknowns.lines, unknowns.points
    levels: list[Level] = []
    if unknowns.degree > 1:  # the mesh's own vertices come first
        levels.append(_level(unknowns, points, lines, None))
        points = points[levels[-1].kept]
    width = min(float(np.median(np.diff(line))) for line in lines)
    while math.prod(map(len, lines)) > _COARSEST:
        width *= 2
        coarser = [_thinned(line, 1.3 * width) for line in lines]
        if math.prod(map(len, coarser)) < 0.7 * math.prod(map(len, lines)):
            lines = coarser
            levels.append(_level(unknowns, points, lines, unknowns.frames if not levels else None))
            points = points[levels[-1].kept]
    return levels


def _thinned(line: np.ndarray, width: float) -> np.ndarray:
    """Merge pairs of cells up to `width`. Wide cells wait, which evens out stretched grids."""
    kept, values = [0], line.tolist()
    while (i := kept[-1]) < len(values) - 1:
        kept.append(i + 2 if i + 2 < len(values) and values[i + 2] - values[i] <= width else i + 1)
    return line[kept]


def _level(
    unknowns: Unknowns, points: np.ndarray, lines: list[np.ndarray], frames: PETSc.Mat | None
) -> Level:
    """Multilinear interpolation from the grid of `lines` to `points`."""
    comm, count = unknowns.comm, len(points)
    rows, numbers, weights = np.arange(count), np.zeros(count, np.int64), np.ones(count)
    for axis, line in enumerate(lines):
        cell = np.clip(np.searchsorted(line, points[:, axis]) - 1, 0, len(line) - 2)
        share = (points[:, axis] - line[cell]) / np.diff(line)[cell]
        share = np.where(np.abs(share - np.round(share)) < 1e-6, np.round(share), share)
        weights = (weights[:, None] * np.column_stack([1 - share, share])[rows]).ravel()
        numbers = ((numbers * len(line) + cell[rows])[:, None] + [0, 1]).ravel()
        used = np.flatnonzero(weights)
        rows, numbers, weights = rows[used // 2], numbers[used], weights[used]
    kept = rows[weights == 1]
    size = math.prod(map(len, lines))
    columns = _renumbered(comm, size, numbers[weights == 1], numbers)
    matrix = sp.csr_array(
        (weights, columns, np.searchsorted(rows, np.arange(count + 1))), shape=(count, size)
    )
    if unknowns.block > 1:
        matrix = sp.kron(matrix, sp.eye_array(unknowns.block), format="csr")
    prolongation = from_rows(comm, matrix, len(kept) * unknowns.block, unknowns.block)
    if frames is not None:
        prolongation = from_rows(
            comm, rows_of(frames.matMult(prolongation)), len(kept) * unknowns.block, unknowns.block
        )
    return Level(prolongation, kept)


def _renumbered(comm: MPI.Comm, size: int, owned: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """From grid numbers to the ranks' consecutive numbers, through a directory that the ranks share."""
    share = -(-size // comm.size)
    keys, values = deliver(
        comm, owned // share, owned, first_number(comm, len(owned)) + np.arange(len(owned))
    )
    directory = np.zeros(share, np.int64)
    directory[keys - comm.rank * share] = values
    return fetch(comm, directory, wanted)


def algebraic_prolongations(unknowns: Unknowns, matrix: PETSc.Mat) -> list[PETSc.Mat]:
    """GAMG's smoothed aggregation, from fine to coarse, preserving the free motions. Collective."""
    motions: dict[str, np.ndarray] = {}
    for body in unknowns.bodies():  # no aggregate spans two, so they can share their vectors
        for name, values in body.motions.items():
            motions.setdefault(name, np.zeros(unknowns.size))[body.unknowns] = values
    modes: list[PETSc.Vec] = []
    for motion in motions.values():
        vector = matrix.createVecRight()
        vector.array[:] = motion
        for earlier in modes:
            vector.axpy(-vector.dot(earlier), earlier)
        vector.normalize()
        modes.append(vector)
    if len(modes) > 1:
        matrix.setNearNullSpace(PETSc.NullSpace().create(vectors=modes, comm=unknowns.comm))
    pc = PETSc.PC().create(unknowns.comm)
    pc.setOperators(matrix)
    options = {"pc_type": "gamg", "pc_gamg_threshold": 0.01, "pc_gamg_coarse_eq_limit": _COARSEST}
    options |= {"mg_levels_ksp_type": "richardson", "mg_coarse_pc_type": "none"}  # only its spaces are used
    with offered(pc, options):
        pc.setFromOptions()
        pc.setUp()
    prolongations = [pc.getMGInterpolation(level) for level in range(pc.getMGLevels() - 1, 0, -1)]
    pc.destroy()
    return prolongations
