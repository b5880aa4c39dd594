"""A space's fields, its connected pieces, and the motions that may cost no energy."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
from dolfinx import fem

from hvi_dolfinx.expressions.tree import COORDINATES
from hvi_dolfinx.fem.connectivity import connected_pieces
from hvi_dolfinx.fem.data import position
from hvi_dolfinx.fem.space import Space, owned_size
from hvi_dolfinx.meshing import Mesh
from hvi_dolfinx.parallel import lasting, maxima, total
from hvi_dolfinx.solver import Body, Fields


@dataclass(frozen=True)
class Component:
    """A scalar part of a space, or one that cannot be split further.

    Attributes:
        path: The numbers of the sub-spaces that lead to it.
        dofs: Its local degrees of freedom, ghosts included.
    """

    path: tuple[int, ...]
    dofs: np.ndarray
    V: fem.FunctionSpace
    stride: int = 1  # the size of the block that V's nodes have

    @cached_property
    def points(self) -> np.ndarray | None:
        """Where the degrees of freedom are; None unless they are a Lagrange element's values."""
        return self.V.tabulate_dof_coordinates() if self.lagrange else None

    @property
    def lagrange(self) -> bool:
        return getattr(self.V.ufl_element(), "family_name", "") == "P"


def components_of(V: fem.FunctionSpace) -> list[Component]:
    """In the order of u's entries. Collective."""

    def walk(V: fem.FunctionSpace, dofs: np.ndarray, path: tuple[int, ...]) -> Iterator[Component]:
        if V.ufl_element().is_mixed:
            for k in range(V.num_sub_spaces):
                sub, parents = V.sub(k).collapse()
                yield from walk(sub, dofs[np.ravel(parents)], (*path, k))
            return
        block = V.dofmap.index_map_bs
        for k in range(block):
            yield Component((*path, k) if block > 1 else path, dofs[k::block], V, block)

    nodes = V.dofmap.index_map
    return list(walk(V, np.arange((nodes.size_local + nodes.num_ghosts) * V.dofmap.index_map_bs), ()))


def fields_of(V: fem.FunctionSpace, whole_vectors: bool) -> Fields:
    """Each sub-space of a user's, and each entry of a vector, may have units of its own. Collective.

    Args:
        whole_vectors: A vector is known to be one in space, and so has one unit.
    """
    if not V.num_sub_spaces or (whole_vectors and not V.ufl_element().is_mixed):
        return Fields(lasting(V.mesh.comm))
    labels = np.zeros(owned_size(V), np.intp)
    for each in components_of(V):
        labels[each.dofs[each.dofs < len(labels)]] = each.path[0] if each.path else 0
    count = int(maxima(lasting(V.mesh.comm), [labels.max(initial=0)])[0]) + 1
    return Fields(lasting(V.mesh.comm), count, labels if count > 1 else None)


def _located(space: Space) -> list[tuple[Component, np.ndarray, np.ndarray]]:
    """Each Lagrange component, with its owned degrees of freedom and their points."""
    V = space.V
    plain = not V.ufl_element().is_mixed and space.size == space.owned
    result = []
    for each in components_of(V):
        if each.lagrange:
            owned = each.dofs < space.owned
            points = space.points if plain else each.points
            assert points is not None
            result.append((each, each.dofs[owned], points if plain else points[owned]))
    return result


def pattern_of(space: Space) -> np.ndarray:
    """Irregular values in [-1, 1] that depend on position alone, on the unknowns. Collective."""
    geometry = space.V.mesh.geometry.x
    ends = maxima(space.comm, [-geometry.min(axis=0, initial=np.inf), geometry.max(axis=0, initial=-np.inf)])
    direction = np.sqrt([2, 3, 5]) / np.where(ends.sum(axis=0) > 0, ends.sum(axis=0), 1)
    values = np.random.default_rng(space.comm.rank).uniform(-1, 1, space.owned)
    for k, (_, dofs, points) in enumerate(_located(space)):
        phase = (points + ends[0]) @ direction + k
        values[dofs] = (np.cos(2 * phase) + np.sin(1e3 * phase**2)) / 2
    return space.unknowns(values)


def bodies_of(space: Space, mesh: Mesh | None = None) -> list[Body]:
    """Each connected piece, with each component's shift and each displacement's rotations. Collective.

    Args:
        mesh: Gives the names of regions, and knows that a built-in shape is in one piece.
    """
    count, labels = (1, None) if mesh is not None and mesh._lines is not None else connected_pieces(space.V)
    motions = _motions(space, count, labels)
    if labels is None:
        return [Body(np.arange(space.size), motions)]
    pieces = np.round(
        labels[: space.owned] if space.size == space.owned else space.unknowns(labels.astype(float))
    ).astype(int)
    order = np.argsort(pieces, kind="stable")
    parts = np.split(order, np.searchsorted(pieces[order], np.arange(1, count)))
    places = _places(space, mesh, count, labels)
    bodies = [
        Body(part, {name: values[part] for name, values in motions.items()}, place)
        for part, place in zip(parts, places, strict=True)
    ]
    return sorted(bodies, key=lambda body: body.place)  # an order that does not depend on the ranks


def _motions(space: Space, count: int, labels: np.ndarray | None) -> dict[str, np.ndarray]:
    """On the unknowns. Each piece turns about its own centre."""
    dim = space.V.mesh.geometry.dim
    located = _located(space)
    motions: dict[str, np.ndarray] = {}
    for k, (each, dofs, points) in enumerate(located):
        vector = each.stride == dim > 1
        field = each.path[:-1] if vector else each.path
        owner = f" of component {field[0] if len(field) == 1 else field}" if field else ""
        name = (
            f"translation along {COORDINATES[each.path[-1]]}{owner}"
            if vector
            else f"uniform shift{owner or ' of u'}"
        )
        motions[name] = np.zeros(space.owned)
        motions[name][dofs] = 1
        if vector and each.path[-1] == dim - 1:
            piece = np.zeros(len(dofs), int) if labels is None else labels[dofs]
            sums = total(
                space.comm, [np.bincount(piece, column, count) for column in (np.ones(len(dofs)), *points.T)]
            )
            arms = points - (sums[1:] / sums[0].clip(1)).T[piece]
            axes = [entry[1] for entry in located[k - dim + 1 : k + 1]]
            for i, j in combinations(range(dim), 2):
                turn = motions[f"rotation about {COORDINATES[3 - i - j]}{owner}"] = np.zeros(space.owned)
                turn[axes[i]] = -arms[:, j]
                turn[axes[j]] = arms[:, i]
    return {name: space.unknowns(motion) for name, motion in motions.items()}


def _places(space: Space, mesh: Mesh | None, count: int, labels: np.ndarray) -> list[str]:
    """Words that locate each piece: its bounding box, and its regions."""
    domain = space.V.mesh
    dim = domain.geometry.dim
    of_cell = labels[space.V.dofmap.list[:, 0] * space.V.dofmap.bs]
    corners = domain.geometry.x[domain.geometry.dofmaps[0]]
    ends = np.full((2, count, 3), -np.inf)
    np.maximum.at(ends[0], of_cell, -corners.min(axis=1))
    np.maximum.at(ends[1], of_cell, corners.max(axis=1))
    low, high = maxima(space.comm, ends)
    regions = mesh._grouped.regions if mesh is not None else []
    within = total(space.comm, [np.bincount(of_cell[group.entities], minlength=count) for group in regions])
    places = []
    for k in range(count):
        names = ", ".join(
            f"'{group.name or group.tag}'" for group, cells in zip(regions, within, strict=True) if cells[k]
        )
        box = f"from {position(0 - low[k], dim)} to {position(high[k], dim)}"
        places.append(f"the separate piece of the mesh {box}" + f", in region {names}," * bool(names))
    return places
