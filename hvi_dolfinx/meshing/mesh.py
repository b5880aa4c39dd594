"""The mesh as a user describes it, and the selection of its facets and cells."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np

from hvi_dolfinx.errors import InputError, resolve, under, unknown
from hvi_dolfinx.expressions import Value, constant, expression
from hvi_dolfinx.expressions.callables import reporting_failures
from hvi_dolfinx.expressions.tree import COORDINATES, located
from hvi_dolfinx.meshing.grid import CELLS, DIAGONALS, build_grid, pattern
from hvi_dolfinx.meshing.groups import Group, GroupedMesh
from hvi_dolfinx.meshing.memory import require_room
from hvi_dolfinx.parallel import anywhere, lasting

type On = str | int | Sequence[str | int]

_NARROWEST = 1e-100  # its cube is still a number


class Mesh:
    """A mesh with named sides and regions, from `corners` and `cells`, from `lines`, or from a `file`.

    Collective on `comm`.

    Args:
        corners: The two opposite corners of an interval, a rectangle or a box.
        cells: Their number along each axis, or one number for all axes.
        lines: The grid's coordinates along each axis.
        file: A `.msh`, `.geo` or `.xdmf` file.
        cell: "triangle" or "tetrahedron" (the defaults), "quadrilateral" or "hexahedron".
        diagonal: How squares are cut: "right" (the default), "left" or "crossed".
        refine: The number of uniform refinements.

    Attributes:
        dolfinx: The DOLFINx mesh.
    """

    def __init__(
        self,
        corners: Sequence[Any] | None = None,
        cells: int | Sequence[int] | None = None,
        *,
        lines: Sequence[Any] | None = None,
        file: str | Path | None = None,
        cell: str | None = None,
        diagonal: str | None = None,
        refine: int = 0,
        trust: bool = False,
        comm: MPI.Comm = MPI.COMM_WORLD,
    ) -> None:
        self._recipe: dict[str, Any] = {"corners": corners, "cells": cells, "lines": lines, "file": file}
        self._recipe |= {"cell": cell, "diagonal": diagonal, "refine": refine, "trust": trust, "comm": comm}
        if (corners is not None or cells is not None) + (lines is not None) + (file is not None) != 1:
            raise InputError("give one of: corners and cells; lines; file")
        with under("refine"):
            _count(refine, 0, 30)
        if file is not None:
            from hvi_dolfinx.meshing.files import read_file

            if cell or diagonal:
                raise InputError("a mesh from a file brings its own cells", "cell" if cell else "diagonal")
            try:
                self._adopt(read_file(Path(file), comm, refine, trust))
            except InputError as error:
                raise InputError(error.message, error.key or "file") from None
            return
        with under("lines" if lines is not None else "corners"):
            coarse = _lines(lines) if lines is not None else _corners(corners)
        with under("cells"):
            splits = [1] * len(coarse) if lines is not None else _splits(cells, len(coarse))
        with under("cell"):
            cell = resolve(f"cell in {len(coarse)}D", cell or CELLS[len(coarse)][0], CELLS[len(coarse)])
        with under("diagonal"):
            diagonal = resolve("diagonal", diagonal or "right", DIAGONALS)
        count = math.prod((len(line) - 1) * split for line, split in zip(coarse, splits, strict=True))
        count *= len(pattern(cell, diagonal))
        require_room(comm, count, "cells" if lines is None else "lines")
        require_room(comm, count * 2.0 ** (refine * len(coarse)), "refine")
        fine = [_subdivided(line, split << refine) for line, split in zip(coarse, splits, strict=True)]
        if min(np.diff(line).min() for line in fine) < _NARROWEST:
            raise InputError(
                "the cells are too narrow to compute with: move the mesh to the origin, or change the units",
                "corners" if lines is None else "lines",
            )
        self._adopt(build_grid(comm, fine, cell, diagonal), fine)

    @classmethod
    def from_gmsh(cls, model: Any, *, refine: int = 0, comm: MPI.Comm = MPI.COMM_WORLD) -> Mesh:
        """The mesh and physical groups of a live Gmsh model, which only rank 0 needs to hold. Collective."""
        from hvi_dolfinx.meshing.files import read_gmsh_model

        return cls._of(read_gmsh_model(model, comm, refine))

    @classmethod
    def from_dolfinx(
        cls,
        mesh: dolfinx.mesh.Mesh,
        *,
        sides: Mapping[str, np.ndarray] | None = None,
        regions: Mapping[str, np.ndarray] | None = None,
    ) -> Mesh:
        """An existing mesh, with each name's local facet or cell indices. Collective."""
        if mesh.geometry.dim != mesh.topology.dim:
            raise InputError("the mesh is a surface or a curve in space; the models need a flat domain")
        named = [
            [Group(name, None, np.unique(entities)) for name, entities in (groups or {}).items()]
            for groups in (sides, regions)
        ]
        return cls._of(GroupedMesh(mesh, *named))

    @classmethod
    def _around(cls, mesh: dolfinx.mesh.Mesh) -> Mesh:
        """That of a user's forms, which may be a surface in space. It has no names."""
        return cls._of(GroupedMesh(mesh, [], []))

    @classmethod
    def _of(cls, grouped: GroupedMesh) -> Mesh:
        mesh = object.__new__(cls)
        mesh._recipe = {}
        mesh._adopt(grouped)
        return mesh

    def _adopt(self, grouped: GroupedMesh, lines: list[np.ndarray] | None = None) -> None:
        self.dolfinx, self._grouped, self._lines = grouped.mesh, grouped, lines
        self.comm: MPI.Comm = lasting(grouped.mesh.comm)
        self.dim: int = grouped.mesh.topology.dim
        self.dolfinx.topology.create_connectivity(self.dim - 1, self.dim)

    def side(self, on: On, within: Value | None = None) -> np.ndarray:
        """This rank's facets, ghosts included, in the sides `on` and with their midpoint `within`.

        They are sorted, as `meshtags` and `locate_dofs_topological` of DOLFINx take them. Collective.
        """
        return self._with_ghosts(self.dim - 1, self._select(self.dim - 1, on, within))

    def region(self, on: On, within: Value | None = None) -> np.ndarray:
        """This rank's cells, ghosts included, in the regions `on` and with their midpoint `within`.

        They are sorted. Collective.
        """
        return self._with_ghosts(self.dim, self._select(self.dim, on, within))

    def _with_ghosts(self, dim: int, owned: np.ndarray) -> np.ndarray:
        marks = dolfinx.la.vector(self.dolfinx.topology.index_map(dim))
        marks.array[owned] = 1
        marks.scatter_forward()
        return np.flatnonzero(marks.array).astype(np.int32)

    def _remade(self, **changes: Any) -> Mesh:
        return Mesh(**(self._recipe | changes))

    def _require_remakable(self, cells: Any = None, refine: int | None = None) -> None:
        """Raise what `_remade` would for these sizes, without building anything. Collective."""
        count = float(self.dolfinx.topology.index_map(self.dim).size_global)
        if cells is not None:
            with under("cells"):
                count *= math.prod(_splits(cells, self.dim))
            count /= math.prod(_splits(self._recipe["cells"], self.dim))
            require_room(self.comm, count, "cells")
        if refine is not None:
            with under("refine"):
                count *= 2.0 ** (self.dim * (_count(refine, 0, 30) - self._recipe["refine"]))
            require_room(self.comm, count, "refine")

    def _owned(self, dim: int) -> int:
        return self.dolfinx.topology.index_map(dim).size_local

    @cached_property
    def _outer(self) -> np.ndarray:
        topology = self.dolfinx.topology
        if self.dim > 1:
            return dolfinx.mesh.exterior_facet_indices(topology)
        # Without ghost cells DOLFINx takes the vertex between two ranks for a boundary, so count the cells.
        counts = dolfinx.la.vector(topology.index_map(0))
        np.add.at(counts.array, topology.connectivity(1, 0).array[: 2 * self._owned(1)], 1)
        counts.scatter_reverse(dolfinx.la.InsertMode.add)
        return np.flatnonzero(counts.array[: self._owned(0)] == 1)

    def _midpoints(self, dim: int, entities: np.ndarray) -> np.ndarray:
        self.dolfinx.topology.create_connectivity(dim, self.dim)
        return dolfinx.mesh.compute_midpoints(self.dolfinx, dim, entities)

    def _select(self, dim: int, on: On, within: Value | None = None) -> np.ndarray:
        """The owned facets or cells in the groups `on` whose midpoint meets `within`. Collective."""
        kind = "region" if dim == self.dim else "side"
        with under("on"):
            names = list(on) if isinstance(on, Iterable) and not isinstance(on, str) else [on]
            parts = [self._group(dim, kind, name) for name in names]
            chosen = parts[0] if len(parts) == 1 else np.unique(np.concatenate([[], *parts]))
            chosen = chosen[chosen < self._owned(dim)].astype(np.int32)
            if not anywhere(self.comm, len(chosen)):
                raise InputError(f"{on!r} selects nothing")
        if within is not None:
            with under("within"), reporting_failures(self.comm):
                kept = expression(within, COORDINATES)(located(self._midpoints(dim, chosen)))
                chosen = chosen[np.broadcast_to(np.nan_to_num(kept) != 0, chosen.shape)]
                if not anywhere(self.comm, len(chosen)):
                    part = "cell" if kind == "region" else "facet"
                    raise InputError(
                        f"the condition selects nothing: no {part} of {on!r} has its midpoint there"
                    )
        return chosen

    def _group(self, dim: int, kind: str, name: Any) -> np.ndarray:
        groups = self._grouped.regions if dim == self.dim else self._grouped.sides
        named = {group.name: group.entities for group in groups if group.name is not None}
        tagged = {str(group.tag): group.entities for group in groups if group.tag is not None}
        if str(name) in tagged and name not in named:
            return tagged[str(name)]
        if not isinstance(name, str):
            raise InputError(unknown(kind, name, [*named, *tagged, "all"]))
        others = self._grouped.sides if dim == self.dim else self._grouped.regions
        if name not in (*named, "all") and any(group.name == name for group in others):
            wanted = f"a {kind}. Known: {', '.join([*named, 'all'])}"
            raise InputError(f"'{name}' is a {'side' if kind == 'region' else 'region'}, not {wanted}")
        whole = {} if "all" in map(str.casefold, named) and name != "all" else {"all": None}
        entities = (tagged | whole | named)[resolve(kind, name, tagged | whole | named)]
        if entities is not None:
            return entities
        return np.arange(self._owned(dim)) if dim == self.dim else self._outer

    def _attached(self, facets: np.ndarray) -> np.ndarray:
        """Each facet as a row (cell, its number in that cell). An inner facet is seen from one side."""
        topology = self.dolfinx.topology
        topology.create_connectivity(self.dim, self.dim - 1)
        upward, downward = (
            topology.connectivity(self.dim - 1, self.dim),
            topology.connectivity(self.dim, self.dim - 1),
        )
        cells = upward.array[upward.offsets[facets]]
        per_cell = dolfinx.cpp.mesh.cell_num_entities(topology.cell_type, self.dim - 1)
        local = (downward.array.reshape(-1, per_cell)[cells] == facets[:, None]).argmax(axis=1)
        return np.column_stack([cells, local]).astype(np.int32)


def _count(value: Any, least: int, most: float = 2**31 - 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        raise InputError(f"expected a whole number from {least} to {most}, not {value!r}")
    return int(value)


def _listed(value: Any) -> bool:
    return isinstance(value, list | tuple | np.ndarray)


def _corners(corners: Any) -> list[np.ndarray]:
    points = [point if _listed(point) else [point] for point in corners] if _listed(corners) else []
    if len(points) != 2 or len(points[0]) != len(points[1]):
        raise InputError("expected two opposite corners, as in [0, 1] or [[0, 0], [1, 1]]")
    return _lines(list(zip(*points, strict=True)))


def _lines(lines: Any) -> list[np.ndarray]:
    if not _listed(lines):
        raise InputError("expected a list of coordinates for each axis")
    axes = lines if len(lines) and all(map(_listed, lines)) else [lines]
    result = [np.array([constant(value) for value in axis]) for axis in axes]
    if len(result) > 3:
        raise InputError(f"a mesh has 1, 2 or 3 dimensions, not {len(result)}")
    for name, line in zip(COORDINATES, result, strict=False):
        if len(line) < 2 or (np.diff(line) <= 0).any():
            raise InputError(f"along {name} there must be at least two coordinates, in increasing order")
    return result


def _splits(cells: Any, dim: int) -> list[int]:
    if cells is None:
        raise InputError("this is required with `corners`")
    splits = [_count(count, 1) for count in (cells if _listed(cells) else [cells] * dim)]
    if len(splits) != dim:
        raise InputError(f"the corners are in {dim}D, so give one number or {dim}, not {len(splits)}")
    return splits


def _subdivided(line: np.ndarray, parts: int) -> np.ndarray:
    inner = line[:-1, None] + np.diff(line)[:, None] * np.arange(parts) / parts
    return np.append(inner, line[-1])
