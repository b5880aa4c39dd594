"""What a solid reports: its stress, the bonding, and the reactions of its supports."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from dolfinx import fem

from hvi_dolfinx.expressions.tree import COORDINATES
from hvi_dolfinx.fem.space import Space
from hvi_dolfinx.parallel import total
from hvi_dolfinx.physics.bonding import BondingField
from hvi_dolfinx.physics.elasticity import Material
from hvi_dolfinx.physics.supports import Supports
from hvi_dolfinx.problem.outputs import Outputs
from hvi_dolfinx.solver.algebra import times
from hvi_dolfinx.stepping.system import State
from hvi_dolfinx.terms.contact import ContactTerms
from hvi_dolfinx.terms.contact_results import contact_totals, corner_forces, on_nodes
from hvi_dolfinx.terms.nodal import NodalTerms


class SolidOutputs(Outputs):
    """The results of the contact, and those of the solid itself.

    Args:
        support_names: The label of each boundary entry that prescribes a displacement, by its number.
    """

    def __init__(
        self,
        space: Space,
        nodal: NodalTerms,
        contact: ContactTerms | None,
        material: Material,
        supports: Supports,
        support_names: dict[int, str],
        bonds: Sequence[BondingField],
    ) -> None:
        super().__init__(space, nodal, contact)
        self.material = material
        self.supports = supports
        self.support_names = support_names
        self.bonds = bonds

    @cached_property
    def _stresses(self) -> dict[str, tuple[fem.FunctionSpace, fem.Expression]]:
        result = {}
        for name, formula in (("stress", self.material.stress), ("von_mises", self.material.von_mises())):
            V = fem.functionspace(self.space.V.mesh, ("DG", 0, formula.ufl_shape))
            result[name] = V, fem.Expression(formula, V.element.interpolation_points)
        return result

    def fields(self, state: State) -> dict[str, fem.Function]:
        result = {}
        self.space.assign(self.material.u, state.x)
        for name, (V, formula) in self._stresses.items():
            result[name] = fem.Function(V, name=name)
            result[name].interpolate(formula)
        result |= super().fields(state)
        if self.contact and self.contact.tractions and self.bonds:
            nodes = self.contact.nodes
            weights = nodes.weights * np.isin(nodes.entry, [each.entry for each in self.bonds])
            mean = nodes.by_side(weights * self.contact.at_corners("beta")) / nodes.by_side(weights).clip(
                1e-300
            )
            result["bonding"] = on_nodes(self.contact, "bonding", mean)
        return result

    def totals(self, state: State) -> dict[str, float]:
        """The force that each support and each foundation exerts on the body, and the contact's state."""
        assert state.solution is not None
        space = self.space
        force = state.solution.force
        force = (
            force.copy() if space.restriction is None else times(space.restriction, force, transposed=True)
        )
        force = force.reshape(-1, space.block)
        if self.contact:
            np.subtract.at(force, self.contact.nodes.corner_nodes, corner_forces(self.contact))
        result: dict[str, float] = {}
        for k, name in self.support_names.items():
            reaction = total(
                space.comm, (force * (self.supports.entry_of.reshape(force.shape) == k)).sum(axis=0)
            )
            result |= {
                f"reaction_{name}_{axis}": value
                for axis, value in zip(COORDINATES, reaction.tolist(), strict=False)
            }
        result |= contact_totals(self.contact) if self.contact else {}
        if self.bonds:
            sums = [[each.areas @ state.variables[each.name], each.areas.sum()] for each in self.bonds]
            glue, area = total(space.comm, np.sum(sums, axis=0))
            result["mean_bonding"] = float(glue / area)
        return result

    def at(self, state: State, point: np.ndarray) -> dict[str, float]:
        sums = sum((each.at(state.variables[each.name], point) for each in self.bonds), np.zeros(2))
        value, count = total(self.space.comm, sums)
        return {"bonding": float(value / count)} if count else {}
