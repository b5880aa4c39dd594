"""Abaqus's types of element: their cells, the order of their nodes, and the names of their faces."""

import re

import numpy as np

from hvi_dolfinx.meshing.cells import Block, from_vtk_order
from hvi_dolfinx.meshing.readers.abaqus_deck import Card

# A type is a family, the number of nodes, and letters for the formulation, as in C3D 8 R.
_FAMILIES = {
    r"(?:C|DC|DCC|AC|Q|EC|EMC|F|FC|COH)3D|SC": {
        4: "tetrahedron",
        8: "hexahedron",
        10: "tetrahedron",
        20: "hexahedron",
        27: "hexahedron",
    },
    r"CPS|CPEG?|CG?AX|(?:DC|DCC|AC|EMC|COH|WARP)2D|(?:DC|DCC|AC|COH)AX|D?S|(?:M|SFM|R)3D|STRI": {
        3: "triangle",
        4: "quadrilateral",
        6: "triangle",
        8: "quadrilateral",
        9: "quadrilateral",
    },
    r"T[23]D|(?:DC|DCC|AC)1D|R2D|RAX|RB[23]D": {2: "interval", 3: "interval"},
}
_IRREGULAR = {
    r"(?:B|PIPE)[23][13]\w*|SAX1": ("interval", 2),
    r"(?:B|PIPE)[23]2\w*|SAX2": ("interval", 3),
    r"STRI65": ("triangle", 6),
}
_WITHOUT_SHAPE = r"MASS|ROTARYI|HEATCAP|SPRING\w*|DASHPOT\w*|CONN[23]D2|DCOUP[23]D|GAP\w*|JOINT\w*"

# By number of nodes: where Abaqus's order is not VTK's, the node that stands at each of VTK's places.
_TO_VTK = {
    ("interval", 3): [0, 2, 1],
    ("hexahedron", 27): [*range(20), 26, 24, 23, 25, 21, 22, 20],
}

# The vertices of the faces S1, S2, ... in Basix's numbering.
FACES = {
    "interval": [[0], [1]],
    "triangle": [[0, 1], [1, 2], [2, 0]],
    "quadrilateral": [[0, 1], [1, 3], [3, 2], [2, 0]],
    "tetrahedron": [[0, 1, 2], [0, 1, 3], [1, 2, 3], [0, 2, 3]],
    "hexahedron": [[0, 1, 2, 3], [4, 5, 6, 7], [0, 1, 4, 5], [1, 3, 5, 7], [2, 3, 6, 7], [0, 2, 4, 6]],
}


def has_no_shape(card: Card) -> bool:
    """Whether an `*ELEMENT` lists masses, springs or the like."""
    return bool(re.fullmatch(_WITHOUT_SHAPE, card.required("TYPE").upper()))


def is_axisymmetric(card: Card) -> bool:
    """Whether an `*ELEMENT` lists cells of the section of a body of revolution, such as CAX4."""
    return bool(re.match(r"(?:CG?|DCC?|AC|COH)AX", card.required("TYPE").upper()))


def read_elements(card: Card) -> tuple[np.ndarray, Block] | None:
    """The labels of the elements of an `*ELEMENT`, and the labels of their nodes in Basix's order.

    Returns:
        None for masses, springs and the like, which have no shape.

    Raises:
        InputError: If the type is not supported, or the data does not fit it.
    """
    if has_no_shape(card):
        return None
    name = card.required("TYPE").upper()
    cell, width = _shape(name, card)
    numbers = card.integers()
    if len(numbers) % (1 + width):
        raise card.error(f"an element of type {name} has {width} nodes, and the data does not fit that")
    rows = numbers.reshape(-1, 1 + width)
    nodes = rows[:, 1:][:, _TO_VTK.get((cell, width), slice(None))]
    return rows[:, 0], from_vtk_order(cell, nodes)


def _shape(name: str, card: Card) -> tuple[str, int]:
    for pattern, shape in _IRREGULAR.items():
        if re.fullmatch(pattern, name):
            return shape
    for family, cells in _FAMILIES.items():
        match = re.fullmatch(rf"(?:{family})([0-9]{{1,2}})(?:[A-Z]+5?)?", name)
        if match and int(match[1]) in cells:
            return cells[int(match[1])], int(match[1])
    raise card.error(
        f"the element type {name} is not read: use intervals, triangles, quadrilaterals, tetrahedra or "
        "hexahedra, and no prisms or pyramids"
    )
