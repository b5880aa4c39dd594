"""The contact's own state variable."""

from dataclasses import dataclass

import numpy as np

from hvi_dolfinx.solver import Solution
from hvi_dolfinx.terms.contact import ContactTerms, Tractions
from hvi_dolfinx.terms.state import KeyedArrays, Reader, Step, Variable


@dataclass(frozen=True)
class Forces:
    """The `pressure` on each side, where it pushes; and the `tractions`, if a solve gave this state."""

    pressure: np.ndarray
    tractions: Tractions | None = None


class ContactForces(Variable[Forces]):
    """The forces of the last step. Friction that follows the pressure starts its iteration from them."""

    name = "pressure"

    def __init__(self, terms: ContactTerms) -> None:
        self.terms = terms

    def initial(self) -> Forces:
        return Forces(np.zeros(len(self.terms.nodes.area)))

    def load(self, value: Forces) -> None:
        self.terms.pressure = value.pressure
        self.terms.tractions = value.tractions

    def accepted(self, trial: Forces, step: Step, solution: Solution) -> Forces:
        tractions = self.terms.tractions_of(solution)
        return Forces(tractions.pressure.clip(0), tractions)

    def arrays(self, value: Forces) -> KeyedArrays:
        return {self.name: (self.terms.nodes.side_keys(), value.pressure[:, None])}

    def restored(self, read: Reader, number: int) -> Forces:
        return Forces(read(self.name, self.terms.nodes.side_keys())[:, 0])
