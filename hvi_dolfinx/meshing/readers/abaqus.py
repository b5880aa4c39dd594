"""Abaqus input files, as whole meshes: element sets become regions, and surfaces and node sets sides."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from hvi_dolfinx.errors import InputError
from hvi_dolfinx.meshing.cells import Block, dimension, facets_of, identify
from hvi_dolfinx.meshing.memory import require_room_to_read
from hvi_dolfinx.meshing.readers.abaqus_deck import Card, Deck
from hvi_dolfinx.meshing.readers.abaqus_elements import FACES, has_no_shape, is_axisymmetric
from hvi_dolfinx.meshing.readers.abaqus_ends import sign_of_missing_cells
from hvi_dolfinx.meshing.readers.abaqus_parts import (
    Instance,
    Labels,
    instances,
    numbered_elements,
    placed_nodes,
)
from hvi_dolfinx.meshing.readers.abaqus_sets import Sets
from hvi_dolfinx.meshing.readers.access import Access
from hvi_dolfinx.meshing.whole import Marked, WholeMesh, assemble
from hvi_dolfinx.textfiles import plain

_FACET_CELLS = {1: "point", 2: "interval", 3: "triangle", 4: "quadrilateral"}  # by number of vertices


def read_abaqus(path: Path, access: Access, axisymmetric: bool = False) -> WholeMesh:
    """The mesh of all instances of a deck, with its sets and surfaces.

    Args:
        path: The `.inp` file.
        access: The files that it may include.
        axisymmetric: Whether the mesh is to be the section of a body of revolution.
    """
    model = _Model()
    deck = Deck(path, access)
    placed = instances(deck.cards)
    for instance in placed:
        model.add(instance)
    if not model.blocks:
        raise InputError("it has no elements: export the mesh, as a deck with *NODE and *ELEMENT")
    groups = _Groups(model)
    x = np.concatenate(model.points)
    whole = assemble(x, model.blocks, groups.marked(qualified=len(placed) > 2))

    warnings = [*model.node_sets.warnings(), *model.element_sets.warnings()]
    open_ended = [file for file, card in deck.last_cards.items() if card.keyword == "ELEMENT"]
    if open_ended and (sign := sign_of_missing_cells(x, model.unused_nodes(), groups.outer)):
        warnings.append(
            f"{open_ended[0].name} may be cut short: it ends in a list of elements, and {sign}. If it is "
            "whole, end it with a keyword, such as *END"
        )
    elements = [card for instance in placed for card in instance.cards if card.keyword == "ELEMENT"]
    if not axisymmetric and any(map(is_axisymmetric, elements)):
        warnings.append(
            "its elements are axisymmetric, but the mesh is taken as plane: set axisymmetric = true, or give "
            "them a plane type such as CPE4"
        )
    warnings = [plain(each.removeprefix(f"{path}, ")) for each in warnings]
    return replace(whole, warnings=(*warnings, *whole.warnings))


class _Model:
    """The nodes, elements, sets and surfaces of all instances, each numbered in one sequence."""

    def __init__(self) -> None:
        self.points: list[np.ndarray] = []
        self.blocks: list[Block] = []
        self.node_sets = Sets("node")
        self.element_sets = Sets("element")
        self.surfaces: list[tuple[str, Card]] = []  # with the name of the instance
        self._numbers_read = 0

    def add(self, instance: Instance) -> None:
        nodes = self._add_nodes(instance)
        self._add_elements(instance, nodes)
        for card in instance.cards:
            if card.keyword == "ELSET":
                self.element_sets.read(card, instance.name)
            elif card.keyword == "NSET" and "ELSET" in card.parameters:
                elements = self.element_sets.find(card.required("ELSET"), instance.name, card)
                for block in self.select(elements):
                    self.node_sets.add(instance.name, card.required("NSET"), block.nodes.ravel())
            elif card.keyword == "NSET":
                self.node_sets.read(card, instance.name)
            elif card.keyword == "SURFACE":
                self.surfaces.append((instance.name, card))

    def select(self, elements: np.ndarray) -> list[Block]:
        """The elements with these sorted numbers."""
        starts = np.cumsum([0, *(len(block.nodes) for block in self.blocks)])
        parts = np.split(elements, np.searchsorted(elements, starts[1:-1]))
        return [
            Block(block.cell, block.nodes[part - start])
            for block, part, start in zip(self.blocks, parts, starts, strict=False)
            if len(part)
        ]

    def unused_nodes(self) -> np.ndarray:
        """The nodes that no element has, but for reference points, which a set holds alone."""
        used = np.zeros(self.node_sets.count, bool)
        for block in self.blocks:
            used[block.nodes] = True
        for _, _, members in self.node_sets.all():
            if len(members) == 1:
                used[members] = True
        return np.flatnonzero(~used)

    def _add_nodes(self, instance: Instance) -> Labels:
        labels = []
        for card in instance.cards:
            if card.keyword == "NODE":
                found, x = placed_nodes(card, instance.placement)
                self._count(x)
                self.points.append(x)
                labels.append((card, found))
        return self.node_sets.register(instance.name, labels, "NSET")

    def _add_elements(self, instance: Instance, nodes: Labels) -> None:
        first_node = self.node_sets.count - len(nodes.labels)
        labels = []
        for card in instance.cards:
            if card.keyword == "ELEMENT":
                if has_no_shape(card):
                    self.element_sets.skip(instance.name, card)
                found = numbered_elements(card, nodes, first_node)
                labels.append((card, found[0] if found else np.empty(0, np.int64)))
                if found and len(found[0]):
                    self._count(found[1].nodes)
                    self.blocks.append(found[1])
        self.element_sets.register(instance.name, labels, "ELSET")

    def _count(self, array: np.ndarray) -> None:
        self._numbers_read += array.size  # a small deck can place a part many times
        require_room_to_read(self._numbers_read)


class _Groups:
    """The regions and sides of a model.

    Attributes:
        outer: The facets that belong to only one cell.
    """

    def __init__(self, model: _Model) -> None:
        self._model = model
        self._dim = max(dimension(block.cell) for block in model.blocks)
        cells = [block for block in model.blocks if dimension(block.cell) == self._dim]
        self._in_mesh = self._marks([block.nodes.ravel() for block in cells])
        self.outer = _outer_facets(cells)

    def marked(self, qualified: bool) -> list[Marked]:
        """The groups, named without their instances, and if `qualified` also as `instance.name`."""
        regions = []
        facet_sets = []
        for instance, name, elements in self._model.element_sets.all():
            blocks = self._model.select(elements)
            regions.append((instance, name, [each for each in blocks if dimension(each.cell) == self._dim]))
            facet_sets.append((instance, name, self._facets_among(blocks)))
        node_sets = [
            (instance, name, self._facets_within([nodes]))
            for instance, name, nodes in self._model.node_sets.all()
        ]
        surfaces = [
            (instance, card.required("NAME"), self._surface(instance, card))
            for instance, card in self._model.surfaces
        ]
        # Of sides with the same name, a surface says most exactly which facets are meant.
        sides = _named(node_sets, qualified) | _named(facet_sets, qualified) | _named(surfaces, qualified)
        return [*_named(regions, qualified).values(), *sides.values()]

    def _surface(self, instance: str, card: Card) -> list[Block]:
        kind = card.parameters.get("TYPE", "ELEMENT").upper()
        if "COMBINE" in card.parameters or "CROP" in card.parameters or kind not in ("ELEMENT", "NODE"):
            return []  # not read, so its name is unknown
        if kind == "NODE":
            sets = self._model.node_sets
            return self._facets_within([sets.find(record[0], instance, card) for record in card.records()])
        by_face: dict[str, list[np.ndarray]] = {}
        for member, *rest in card.records():
            elements = self._model.element_sets.find(member, instance, card)
            by_face.setdefault("".join(rest[:1]).upper(), []).append(elements)
        facets = []
        for face, parts in by_face.items():
            blocks = self._model.select(np.unique(np.concatenate(parts)))
            facets += self._facets_among(blocks)
            for block in blocks:
                if dimension(block.cell) == self._dim:
                    facets += self._faces(block, face, card)
        return facets

    def _faces(self, cells: Block, face: str, card: Card) -> list[Block]:
        if not face:  # stands for the faces on the outer boundary
            return _shared(facets_of(cells), self.outer)
        if face in ("SPOS", "SNEG"):  # the top or the bottom of a flat shell
            return []
        match = re.fullmatch(r"(?:S|E|END)([1-6])", face)
        if not match or int(match[1]) > len(FACES[cells.cell]):
            raise card.error(f"a {cells.cell} has no face {face}")
        vertices = FACES[cells.cell][int(match[1]) - 1]
        return [Block(_FACET_CELLS[len(vertices)], cells.nodes[:, vertices])]

    def _facets_among(self, blocks: list[Block]) -> list[Block]:
        """The elements one dimension down that lie in the mesh, unlike those of a rigid body."""
        facets = [block for block in blocks if dimension(block.cell) == self._dim - 1]
        return _within(facets, self._in_mesh)

    def _facets_within(self, nodes: list[np.ndarray]) -> list[Block]:
        return _within(self.outer, self._marks(nodes))

    def _marks(self, nodes: list[np.ndarray]) -> np.ndarray:
        marks = np.zeros(self._model.node_sets.count, bool)
        for each in nodes:
            marks[each] = True
        return marks


def _within(blocks: list[Block], marks: np.ndarray) -> list[Block]:
    """The elements whose nodes are all marked."""
    return [Block(block.cell, block.nodes[marks[block.nodes].all(axis=1)]) for block in blocks]


def _outer_facets(cells: list[Block]) -> list[Block]:
    """The facets that belong to only one cell."""
    by_kind: dict[tuple[str, int], list[np.ndarray]] = {}
    for facets in map(facets_of, cells):
        by_kind.setdefault((facets.cell, facets.nodes.shape[1]), []).append(facets.nodes)
    outer = []
    for (cell, _), parts in by_kind.items():
        nodes = np.concatenate(parts)
        numbers, _ = identify(nodes)
        outer.append(Block(cell, nodes[np.bincount(numbers)[numbers] == 1]))
    return outer


def _shared(facets: Block, others: list[Block]) -> list[Block]:
    """Those of `facets` that are among `others`."""
    shared = []
    for other in others:
        if other.nodes.shape[1] == facets.nodes.shape[1]:
            numbers, _ = identify(np.concatenate([facets.nodes, other.nodes]))
            own, known = np.split(numbers, [len(facets.nodes)])
            shared.append(Block(facets.cell, facets.nodes[np.isin(own, known)]))
    return shared


def _named(sets: list[tuple[str, str, list[Block]]], qualified: bool) -> dict[str, Marked]:
    """The sets (instance, name, elements) that are not empty, joined by name in any letter case."""
    groups: dict[str, Marked] = {}
    for instance, name, blocks in sets:
        names = [name, f"{instance}.{name}"] if qualified and instance else [name]
        filled = [block for block in blocks if len(block.nodes)]
        for each in names if filled else ():
            groups.setdefault(each.upper(), Marked(each, None, [])).blocks.extend(filled)
    return groups
