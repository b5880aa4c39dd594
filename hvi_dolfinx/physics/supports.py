"""A solid's boundary entries: prescribed components and tractions."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from hvi_dolfinx.errors import InputError, under
from hvi_dolfinx.fem.nodal_values import NodalValues
from hvi_dolfinx.fem.space import Space, measure, nodes_on
from hvi_dolfinx.meshing import Mesh
from hvi_dolfinx.physics.entries import Boundary, refuse


class Supports:
    """Collective.

    Attributes:
        entry_of: For each owned Cartesian component, the last entry that prescribes it, or -1.
        tractions: The key, the value and the measure of each traction.
    """

    def __init__(self, mesh: Mesh, V: fem.FunctionSpace, entries: Sequence[Boundary]) -> None:
        space, dim = Space(V), mesh.dim
        self.entry_of = np.full(space.size, -1)
        self.tractions: list[tuple[str, Any, Any]] = []
        self._values: list[tuple[np.ndarray, NodalValues]] = []
        for k, entry in enumerate(entries):
            key = f"boundary[{k}]"
            with under(key):
                refuse(
                    entry,
                    ("value", "inflow", "law", "lower", "upper"),
                    "this key is for diffusion; a solid takes `displacement` and `traction`",
                )
                facets = mesh._select(dim - 1, entry.on, entry.within)
                given = entry.displacement
                if given is not None and (
                    not isinstance(given, list | tuple | np.ndarray) or len(given) != dim
                ):
                    raise InputError(
                        f'expected a list of {dim} values, of which some may be "free"', "displacement"
                    )
            if entry.traction is not None:
                self.tractions.append((f"{key}.traction", entry.traction, measure(mesh, dim - 1, facets)))
            nodes = np.flatnonzero(nodes_on(V, facets))
            for axis, value in enumerate(() if given is None else given):
                if not (isinstance(value, str) and value == "free"):
                    self.entry_of[nodes * dim + axis] = k
                    self._values.append(
                        (nodes * dim + axis, NodalValues(value, space, nodes, f"{key}.displacement[{axis}]"))
                    )
        self.components = np.flatnonzero(self.entry_of >= 0)

    def values(self, t: float) -> np.ndarray:
        """Those of `components`."""
        result = np.zeros(len(self.entry_of))
        for components, values in self._values:
            result[components] = values(t)
        return result[self.components]
