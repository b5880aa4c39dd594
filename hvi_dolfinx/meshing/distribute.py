"""From a whole mesh on rank 0 to a DOLFINx mesh on all ranks."""

from dataclasses import replace

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl

from hvi_dolfinx.meshing.cells import topology
from hvi_dolfinx.meshing.groups import GroupedMesh
from hvi_dolfinx.meshing.whole import WholeMesh

_FEW = 16  # cells per rank, below which a graph partitioner has too little to work on


def distribute(whole: WholeMesh | None, comm: MPI.Comm) -> GroupedMesh:
    """Collective; only rank 0 has `whole`. A cell's row in it becomes its `original_cell_index`."""
    outline, count = comm.bcast(
        whole and (replace(whole, x=whole.x[:0], cells=whole.cells[:0]), len(whole.cells))
    )
    part, dim = whole or outline, outline.dim
    domain = ufl.Mesh(basix.ufl.element("Lagrange", part.cell, part.degree, shape=(dim,)))
    partitioner = None
    if comm.size > 1 and count < _FEW * comm.size:
        partitioner = dolfinx.mesh.create_cell_partitioner(_in_runs, dolfinx.mesh.GhostMode.none, 2)
    mesh = dolfinx.mesh.create_mesh(comm, part.cells, domain, part.x, partitioner)
    mesh.topology.create_connectivity(dim - 1, dim)
    mesh.topology.create_connectivity(dim, dim - 1)

    per_cell = len(topology(part.cell)[-2])
    original = np.asarray(mesh.topology.original_cell_index)
    facets = mesh.topology.connectivity(dim, dim - 1).array
    codes = (original[:, None] * per_cell + np.arange(per_cell)).ravel()
    sides = [replace(side, entities=np.unique(facets[np.isin(codes, side.entities)])) for side in part.sides]
    regions = [
        replace(region, entities=np.flatnonzero(np.isin(original, region.entities)).astype(np.int32))
        for region in part.regions
    ]
    return GroupedMesh(mesh, sides, regions)


def _in_runs(
    _comm: object, parts: int, graph: dolfinx.cpp.graph.AdjacencyList_int64, _ghosts: bool
) -> object:
    owners = np.arange(graph.num_nodes) * parts // max(graph.num_nodes, 1)
    return dolfinx.cpp.graph.AdjacencyList_int32(owners.astype(np.int32))
