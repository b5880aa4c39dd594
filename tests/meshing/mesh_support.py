"""What the tests of mesh files share: small meshes whose measures are known, and a way to measure."""

import zlib

from mpi4py import MPI

import basix
import dolfinx
import gmsh
import numpy as np

from hvi_dolfinx.parallel import on_root

WORLD = MPI.COMM_WORLD
SELF = MPI.COMM_SELF


def measure(mesh, dim, entities=None):
    """The length, area or volume of cells or facets, by quadrature on DOLFINx's geometry."""
    owned = mesh.topology.index_map(dim).size_local
    entities = np.arange(owned, dtype=np.int32) if entities is None else entities[entities < owned]
    if dim == 0:
        return mesh.comm.allreduce(len(entities))
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    mesh.topology.create_entity_permutations()
    kind = basix.cell.subentity_types(mesh.basix_cell())[dim][0]
    degree, variant = mesh.geometry.cmaps[0].degree, basix.LagrangeVariant.equispaced
    points, weights = basix.make_quadrature(kind, 8)
    slopes = basix.create_element(basix.ElementFamily.P, kind, degree, variant).tabulate(1, points)[
        1:, ..., 0
    ]
    nodes = mesh.geometry.x[dolfinx.mesh.entities_to_geometry(mesh, dim, entities)]
    tangents = np.einsum("dqn,enx->eqdx", slopes, nodes)
    return mesh.comm.allreduce((np.sqrt(np.linalg.det(tangents @ tangents.swapaxes(2, 3))) @ weights).sum())


def measures(grouped):
    """The measure of each group, of the whole mesh, and of its boundary, which any crack would add to."""
    mesh, dim = grouped.mesh, grouped.mesh.topology.dim
    assert mesh.geometry.dim == dim and mesh.topology.index_map(dim).num_ghosts == 0
    found = {"whole": measure(mesh, dim)}
    found["skin"] = measure(mesh, dim - 1, dolfinx.mesh.exterior_facet_indices(mesh.topology))
    if dim == 1:  # without ghost cells, DOLFINx takes a vertex between two ranks for an end
        ends = np.concatenate(mesh.comm.allgather(mesh.geometry.x[mesh.geometry.dofmaps[0][:, :2], 0]))
        found["skin"] = np.count_nonzero(np.unique(ends, return_counts=True)[1] == 1)
    for each, groups in [(dim - 1, grouped.sides), (dim, grouped.regions)]:
        found |= {group.name or group.tag: measure(mesh, each, group.entities) for group in groups}
    return found


def count(grouped):
    return grouped.mesh.topology.index_map(grouped.mesh.topology.dim).size_global


def written(path, data):
    on_root(WORLD, lambda: path.write_bytes(data.encode() if isinstance(data, str) else data))
    return path


def packed_gigabyte(start):
    """A zlib stream of a megabyte that unpacks to the bytes `start` and then to 10⁹ zeros."""
    packer = zlib.compressobj()
    head = packer.compress(start) + packer.flush(zlib.Z_FULL_FLUSH)
    block = packer.compress(bytes(10**7)) + packer.flush(zlib.Z_FULL_FLUSH)  # can be repeated
    # Each zero leaves the lower half of Adler's checksum as it is, and adds it to the upper half.
    upper, lower = divmod(zlib.adler32(start), 2**16)
    checksum = (upper + 10**9 * lower) % 65521 * 2**16 + lower
    return head + 100 * block + packer.flush()[:-4] + checksum.to_bytes(4)


def msh(nodes, elements):
    """MSH 2.2 from points and from (Gmsh type, physical tag, nodes...), with no entity tags."""
    points = [f"{i} {' '.join(map(str, [*x, 0, 0][:3]))}" for i, x in enumerate(nodes, 1)]
    rows = [f"{i} {e[0]} 2 {e[1]} 0 {' '.join(map(str, e[2:]))}" for i, e in enumerate(elements, 1)]
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", len(points), *points, "$EndNodes"]
    return "\n".join(map(str, [*lines, "$Elements", len(rows), *rows, "$EndElements"]))


def two_blocks(model, dim, boxes=False, joined=True):
    """Two unit blocks side by side, with overlapping groups and their interface; returns the measures."""
    occ = model.occ
    for x in (0, 1):
        block = (0, occ.addPoint(x, 0, 0))
        for axis in np.eye(3)[:dim]:
            block = occ.extrude([block], *axis, numElements=[2] if boxes else [], recombine=boxes)[1]
    if joined:
        occ.removeAllDuplicates()
    occ.synchronize()

    def group(d, low, high, tag, name=""):
        found = model.getEntitiesInBoundingBox(low - 0.1, -1, -1, high + 0.1, 2, 2, d)
        model.addPhysicalGroup(d, [entity for _, entity in found], tag, name)

    group(dim, 0, 1, 1, "first")
    group(dim, 0, 2, 2, "both")
    group(dim - 1, 0, 0, 3, "Tür links")
    group(dim - 1, 0, 0, 4)
    group(dim - 1, 1, 1, 5, "joint")
    gmsh.option.setNumber("Mesh.MeshSizeMin", 0.5)
    return {"whole": 2, "skin": 4 * dim - 2, "first": 1, "both": 2, "Tür links": 1, 4: 1, "joint": 1}
