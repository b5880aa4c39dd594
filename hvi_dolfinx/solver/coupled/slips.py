"""Laws on the lengths of vectors that mix the unknowns of a node in any way. Local to a rank."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np

from hvi_dolfinx.solver.algebra import first_number
from hvi_dolfinx.solver.constraints import Constraints
from hvi_dolfinx.solver.nodal_law import NodalLaw

ABSENT = -1  # in place of an unknown that takes no part


@dataclass(frozen=True)
class Followed:
    """A variable of the laws that the solution itself determines: for each slip, rows · y + offset.

    Attributes:
        rows: Of shape (slips, d).
        offset: Of shape (slips,).
        of_multipliers: If so, y is not the node's unknowns but the force of their own laws and bounds,
            and only the positive part of rows · y counts.
    """

    rows: np.ndarray
    offset: np.ndarray
    of_multipliers: bool = False


@dataclass(frozen=True, eq=False)
class Slips:
    """The forces Bᵀ λ with λ ∈ w ∂j(|z|) z / |z|, for the *slips* z = B y - origin of a node's unknowns y.

    Unlike `Discs`, several may share a node, and B is any matrix.

    Attributes:
        nodes: The unknowns of each node, of shape (nodes, d).
        node: The node of each slip.
        maps: B, of shape (slips, d, d).
        origin: Of shape (slips, d).
        laws: The laws in |z|, whose nodes count the slips.
        followed: By name, those of the laws' variables that follow the solution.
    """

    nodes: np.ndarray
    node: np.ndarray
    maps: np.ndarray
    origin: np.ndarray
    laws: list[NodalLaw]
    followed: dict[str, Followed] = field(default_factory=dict)

    @cached_property
    def present(self) -> np.ndarray:
        """Which entries of `nodes` are unknowns."""
        return self.nodes != ABSENT

    def at_nodes(self, values: np.ndarray) -> np.ndarray:
        """An array with an entry for each unknown, as one with a row for each node."""
        return np.where(self.present, values[self.nodes], values.dtype.type(0))

    def spread(self, by_node: np.ndarray, size: int) -> np.ndarray:
        """The inverse of `at_nodes`, with zero at the others of the `size` unknowns."""
        result = np.zeros(size, by_node.dtype)
        result[self.nodes[self.present]] = by_node[self.present]
        return result

    def summed(self, by_slip: np.ndarray) -> np.ndarray:
        """The sum over each node's slips."""
        result = np.zeros((len(self.nodes), *by_slip.shape[1:]))
        if len(self.node) == len(self.nodes):
            result[self.node] = by_slip
        else:
            np.add.at(result, self.node, by_slip)
        return result

    def vectors(self, x: np.ndarray) -> np.ndarray:
        """z at the state x."""
        return np.einsum("sij,sj->si", self.maps, self.at_nodes(x)[self.node]) - self.origin

    def node_forces(self, forces: np.ndarray) -> np.ndarray:
        """Σ Bᵀ λ at each node, for the `forces` λ."""
        return self.summed(np.einsum("sij,si->sj", self.maps, forces))

    def stiffness(self, stiffness: np.ndarray) -> np.ndarray:
        """A force per unit of each slip's length, from one per unit of each unknown."""
        squares = (self.maps**2).sum(axis=1)
        weights = squares.sum(axis=1).clip(1e-300)
        mean = (squares * self.at_nodes(stiffness)[self.node]).sum(axis=1) / weights
        return np.where(mean > 0, mean / squares.max(axis=1).clip(1e-300), 1.0)

    def radial(self, values: Mapping[str, np.ndarray]) -> Constraints:
        """The laws with the lengths as their unknowns, for these `values` of the followed variables."""
        laws = []
        for law in self.laws:
            own = {name: by_slip[law.nodes] for name, by_slip in values.items() if name in law.variables}
            laws.append(replace(law, variables=law.variables | own) if own else law)
        count = len(self.node)
        return Constraints(np.zeros(count), np.full(count, np.inf), laws)

    def regularized(self, width: float) -> Slips:
        """With a straight ramp of this width across each break."""
        return replace(self, laws=[replace(each, law=each.law.regularized(width)) for each in self.laws])

    def taken(self, unknowns: np.ndarray, x: np.ndarray, force: np.ndarray) -> Slips:
        """On some of the unknowns, renumbered in that order. The others keep their values and forces."""
        numbers = np.full(len(x), ABSENT)
        numbers[unknowns] = np.arange(len(unknowns))
        nodes = numbers[self.nodes]
        kept = (nodes != ABSENT)[self.node]
        values = np.where(kept, 0, x[self.nodes][self.node])
        multipliers = np.where(kept, 0, -force[self.nodes][self.node])
        followed = {}
        for name, each in self.followed.items():
            share = (each.rows * (multipliers if each.of_multipliers else values)).sum(axis=1)
            offset = each.offset + (share.clip(0) if each.of_multipliers else share)
            followed[name] = replace(each, rows=each.rows * kept, offset=offset)
        origin = self.origin - np.einsum("sij,sj->si", self.maps, values)
        return Slips(nodes, self.node, self.maps * kept[:, None, :], origin, self.laws, followed)

    def gathered(self, comm: MPI.Comm, size: int) -> Slips:
        """Those of all ranks in a row, each having `size` unknowns. Valid on rank 0. Collective."""
        if comm.size == 1:
            return self

        def joined(array: Any) -> Any:
            return np.concatenate(comm.gather(array) or [array])

        first_slip = first_number(comm, len(self.node))
        return Slips(
            joined(np.where(self.present, self.nodes + first_number(comm, size), ABSENT)),
            joined(self.node + first_number(comm, len(self.nodes))),
            joined(self.maps),
            joined(self.origin),
            [law.gathered(comm, first_slip) for law in self.laws],
            {
                name: Followed(joined(each.rows), joined(each.offset), each.of_multipliers)
                for name, each in self.followed.items()
            },
        )
