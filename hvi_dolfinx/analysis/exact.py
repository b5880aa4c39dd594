"""The error against a known solution."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import ufl

from hvi_dolfinx.errors import InputError, under
from hvi_dolfinx.expressions.calculus import derivative
from hvi_dolfinx.expressions.collective import agreed_expression
from hvi_dolfinx.expressions.tree import COORDINATES, located
from hvi_dolfinx.fem.data import Data, anything
from hvi_dolfinx.fem.norms import H1, L2, MAX, IntegralNorms, NormKind
from hvi_dolfinx.fem.parts import has_nodal_values
from hvi_dolfinx.fem.sharing import new_function
from hvi_dolfinx.fem.space import Space
from hvi_dolfinx.meshing import Mesh
from hvi_dolfinx.parallel import agreed, anywhere, largest

type Snapshot = tuple[np.ndarray, float]  # a function's owned values, and their time


class ExactError:
    """Errors of the functions of a space, given by their owned values. The methods are collective.

    Args:
        mesh: That of the space.
        space: A Lagrange space of scalars or vectors.
        exact: The solution: an expression in x, y, z and t, or a list of them.
    """

    def __init__(self, mesh: Mesh, space: Space, exact: Any) -> None:
        self.mesh = mesh
        self.space = space
        self.data = Data(mesh)
        with under("exact.u"):
            _require_comparable(mesh, space, exact)
            components = exact if space.V.value_shape else [exact]
            self.formulas = [agreed_expression(mesh.comm, each) for each in components]
            self._exact = self.data.tensor(self.formulas, (space.block,))
        if not any("t" in each.variables for each in self.formulas):
            self.data.require(self.formulas, anything, "", "exact.u")
        self._u = new_function(space.V)
        self._vector = self._u if self._u.ufl_shape else ufl.as_vector([self._u])
        self._degree = 2 * space.V.ufl_element().degree + 4
        self._norms: dict[tuple[NormKind, ...], IntegralNorms] = {}

    def interpolant(self, t: float) -> np.ndarray:
        """The owned values of the exact solution's interpolant."""
        points = self.space.points
        with agreed(self.mesh.comm):
            columns = [np.broadcast_to(each(located(points, t)), len(points)) for each in self.formulas]
        nodal = np.column_stack(columns).ravel()
        if anywhere(self.mesh.comm, not np.isfinite(nodal).all()):
            raise InputError(f"the value is not finite at every node when t = {t:g}", "exact.u")
        return self.space.values(nodal) if self.space.reduced else nodal

    def errors(self, values: np.ndarray, t: float, own: NormKind) -> dict[str, float]:
        """Those that a summary reports: in L², in H¹, at the nodes, and in the model's `own` norm."""
        integrals = self._integrals(values, t, tuple(dict.fromkeys((L2, H1, own))))
        usual = {"L2": integrals["L2"], "H1": integrals["H1"], "nodal_max": self.norm((values, t), MAX)}
        return usual | integrals

    def norm(self, snapshot: Snapshot, kind: NormKind) -> float:
        """The error in one norm."""
        values, t = snapshot
        if not kind.nodal:
            return self._integrals(values, t, (kind,))[kind.name]
        miss = values - self.interpolant(t)
        return largest(self.mesh.comm, np.abs(self.space.unknowns(miss) if self.space.reduced else miss))

    def change(self, new: Snapshot, old: Snapshot) -> float:
        """The L² norm of the difference between the errors at two times."""
        earlier, norms = self._change
        self.data.set_time(new[1])
        earlier.set_time(old[1])
        Space(self.space.V).assign(self._u, new[0] - old[0])
        return norms()["L2"]

    @cached_property
    def _change(self) -> tuple[Data, IntegralNorms]:
        earlier = Data(self.mesh)
        miss = self._vector - self._exact + earlier.tensor(self.formulas, (self.space.block,))
        return earlier, IntegralNorms(self.space.V, miss, None, [L2], self._degree)

    def _integrals(self, values: np.ndarray, t: float, kinds: Sequence[NormKind]) -> dict[str, float]:
        kinds = tuple(kinds)
        if kinds not in self._norms:
            dim = self.mesh.dim
            slopes = [derivative(each, axis) for each in self.formulas for axis in COORDINATES[:dim]]
            gradient = ufl.grad(self._vector) - self.data.tensor(slopes, (self.space.block, dim))
            miss = self._vector - self._exact
            self._norms[kinds] = IntegralNorms(self.space.V, miss, gradient, kinds, self._degree)
        self.data.set_time(t)
        Space(self.space.V).assign(self._u, values)
        return self._norms[kinds]()


def _require_comparable(mesh: Mesh, space: Space, exact: Any) -> None:
    shape = space.V.value_shape
    if not has_nodal_values(space.V) or len(shape) > 1:
        raise InputError(
            "this is for a Lagrange space of scalars or vectors. A study measures one `component` of a "
            "mixed space"
        )
    if mesh.dim != mesh.dolfinx.geometry.dim:
        raise InputError("this is not offered on a surface or a curve in space")
    listed = isinstance(exact, list | tuple)
    if listed != bool(shape) or (listed and len(exact) != space.block):
        raise InputError(f"expected a list of {space.block} values" if shape else "expected one value")
