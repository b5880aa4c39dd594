"""The values of a run at the user's points, for the history and the summary."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hvi_dolfinx.expressions.tree import COORDINATES
from hvi_dolfinx.fem.parts import blocks_of
from hvi_dolfinx.fem.sampling import Probes
from hvi_dolfinx.fem.sharing import new_function
from hvi_dolfinx.problem.result import as_points
from hvi_dolfinx.problem.run import Run


class RunProbes:
    """u and the state variables at some points. The methods are collective, and read the run's present state.

    Raises:
        InputError: If a point is not in the mesh.
    """

    def __init__(self, run: Run, points: Sequence[Any]) -> None:
        V = run.space.V
        self.run = run
        self.points = as_points(points, V.mesh.geometry.dim)
        self._u = new_function(V)
        self._of_u = Probes(V, self.points, exact=run.problem.mesh._lines is not None)
        probes = {each.name: each.probe(self.points) for each in run.problem.variables}
        self._of_variables = {name: probe for name, probe in probes.items() if probe is not None}
        self._suffixes = [
            "".join(f"_{k}" for k in block.path) + suffix
            for block in blocks_of(V)
            for suffix in _suffixes(int(np.prod(block.V.value_shape)), bool(block.V.value_shape))
        ]

    def _values(self) -> dict[str, np.ndarray]:
        """For "u" and each state variable, a row of components for each point."""
        state = self.run.state
        result = {"u": self._of_u(self.run.space.assign(self._u, state.x))}
        return result | {name: probe(state.variables[name]) for name, probe in self._of_variables.items()}

    def columns(self) -> dict[str, float]:
        """Those of history.csv, such as probe_1, probe_1_x, probe_1_0_x for a block, or probe_1_damage."""
        values = self._values() if len(self.points) else {}
        result = {}
        for i in range(len(self.points)):
            for name, rows in values.items():
                count = rows.shape[1]
                own = (
                    self._suffixes
                    if name == "u"
                    else [f"_{name}{each}" for each in _suffixes(count, count > 1)]
                )
                for suffix, value in zip(own, rows[i].tolist(), strict=True):
                    result[f"probe_{i + 1}{suffix}"] = value
        return result

    def entries(self) -> list[dict[str, Any]]:
        """Those of summary.json: for each point, its values by name."""
        values = self._values()
        outputs = self.run.outputs()
        result = []
        for i, point in enumerate(self.points):
            entry: dict[str, Any] = {"point": point.tolist()}
            for name, rows in values.items():
                listed = bool(self._u.ufl_shape) if name == "u" else rows.shape[1] > 1
                entry[name] = rows[i].tolist() if listed else rows[i].item()
            result.append(entry | outputs.at(self.run.state, point))
        return result


def _suffixes(count: int, listed: bool) -> list[str]:
    """Those that tell so many components apart: the axes if there are enough, and otherwise numbers."""
    if not listed:
        return [""]
    return [f"_{each}" for each in (COORDINATES[:count] if count <= len(COORDINATES) else range(count))]
