"""The structure of an Abaqus deck: its parts, and the instances that place them in space."""

from dataclasses import dataclass, field

import numpy as np

from hvi_dolfinx.meshing.cells import Block
from hvi_dolfinx.meshing.readers.abaqus_deck import Card
from hvi_dolfinx.meshing.readers.abaqus_elements import read_elements

_MESH_KEYWORDS = ("NODE", "ELEMENT", "NSET", "ELSET", "SURFACE")
# These make or move nodes and elements, so that a deck read without them would be another mesh.
_UNSUPPORTED = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "IMPORT", "IMPERFECTION")


class Labels:
    """The labels of nodes or of elements, which are any distinct integers, and their positions."""

    def __init__(self, labels: np.ndarray) -> None:
        self.labels = labels
        self._order = np.argsort(labels)
        self._sorted = labels[self._order]

    def repeated(self) -> np.ndarray:
        """The labels that stand more than once."""
        return self._sorted[1:][np.diff(self._sorted) == 0]

    def positions(self, labels: np.ndarray) -> np.ndarray:
        """The position of each label, or -1 for one that is not there."""
        if not len(self._sorted):
            return np.full(labels.shape, -1)
        nearest = np.searchsorted(self._sorted, labels).clip(max=len(self._sorted) - 1)
        return np.where(self._sorted[nearest] == labels, self._order[nearest], -1)


@dataclass
class Instance:
    """A part in its place, or else the deck's own nodes and elements outside all parts.

    Attributes:
        name: Empty for the deck's own.
        cards: Those that define its mesh and its sets.
        placement: Its `*INSTANCE`, whose data moves it.
    """

    name: str
    cards: list[Card] = field(default_factory=list)
    placement: Card | None = None


def instances(cards: list[Card]) -> list[Instance]:
    """The instances of a deck, and last the deck's own cards, which may refer to them.

    Raises:
        InputError: For a keyword that changes the mesh and is not supported, or a deck cut short.
    """
    own = Instance("")
    parts: dict[str, Instance] = {}
    placed = []
    current = own
    for card in cards:
        _require_supported(card)
        if card.keyword == "PART":
            current = Instance(card.required("NAME"))
            parts[current.name.upper()] = current
        elif card.keyword == "INSTANCE":
            if card.required("PART").upper() not in parts:
                raise card.error(f"there is no part {card.required('PART')}")
            part = parts[card.required("PART").upper()]
            current = Instance(card.required("NAME"), list(part.cards), card)
            placed.append(current)
        elif card.keyword in ("ENDPART", "ENDINSTANCE"):
            current = own
        elif card.keyword in _MESH_KEYWORDS:
            current.cards.append(card)
    if current is not own:
        raise cards[-1].error(f"it is cut short inside {current.name}: copy or export it again")
    ends = [card.keyword for card in cards if card.keyword in ("ASSEMBLY", "ENDASSEMBLY")]
    if ends[-1:] == ["ASSEMBLY"]:
        raise cards[-1].error("it is cut short before *END ASSEMBLY: copy or export it again")
    if not placed and len(parts) == 1:  # a part exported without an assembly
        placed = list(parts.values())
    return [*placed, own]


def _require_supported(card: Card) -> None:
    has_own_axes = card.keyword == "SYSTEM" and card.lines()
    is_polar = card.keyword == "NODE" and card.parameters.get("SYSTEM", "R").upper() != "R"
    if card.keyword in _UNSUPPORTED or has_own_axes or is_polar:
        raise card.error(
            f"this *{card.keyword} is not read: write the deck with every node and element listed, in "
            "Cartesian coordinates"
        )


def placed_nodes(card: Card, placement: Card | None) -> tuple[np.ndarray, np.ndarray]:
    """The labels and coordinates of a `*NODE`, translated and then rotated as its `*INSTANCE` says."""
    table = card.table(4, most=7)  # a normal may follow the coordinates
    if (table[:, 0] % 1 != 0).any():
        raise card.error("the label of a node must be a whole number")
    x = table[:, 1:]
    motions = placement.table(7, most=7) if placement else np.zeros((0, 7))
    if len(motions):
        x = x + motions[0, :3]
    if placement and len(motions) > 1 and motions[1, 6]:
        from scipy.spatial.transform import Rotation

        origin = motions[1, :3]
        axis = motions[1, 3:6] - origin
        if not axis.any():
            raise placement.error("the two points on the axis of rotation coincide")
        rotation = Rotation.from_rotvec(motions[1, 6] * axis / np.linalg.norm(axis), degrees=True)
        x = origin + rotation.apply(x - origin)
    return table[:, 0].astype(np.int64), x


def numbered_elements(card: Card, nodes: Labels, first_node: int) -> tuple[np.ndarray, Block] | None:
    """Like `read_elements`, with the nodes numbered from `first_node` in the order of `nodes`."""
    found = read_elements(card)
    if found is None:
        return None
    labels, block = found
    positions = nodes.positions(block.nodes)
    if (positions < 0).any():
        raise card.error(f"an element has the node {block.nodes[positions < 0][0]}, which is not defined")
    return labels, Block(block.cell, first_node + positions)
