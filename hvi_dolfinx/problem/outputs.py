"""What a state shows besides u. A model that knows its physics names more."""

from typing import Any

import numpy as np
from dolfinx import fem

from hvi_dolfinx.fem.space import Space
from hvi_dolfinx.parallel import largest, smallest
from hvi_dolfinx.stepping.system import State
from hvi_dolfinx.terms.contact import ContactTerms
from hvi_dolfinx.terms.contact_results import (
    contact_fields,
    contact_multipliers,
    contact_totals,
    contact_traces,
)
from hvi_dolfinx.terms.nodal import NodalTerms
from hvi_dolfinx.terms.traces import Trace


class Outputs:
    """The results of the terms. Each method needs its state to be loaded, and is collective."""

    def __init__(self, space: Space, nodal: NodalTerms, contact: ContactTerms | None = None) -> None:
        self.space = space
        self.nodal = nodal
        self.contact = contact

    def multipliers(self, state: State) -> dict[Any, fem.Function]:
        """By the name of each term, the member of ∂j + N that the solution selects."""
        return self.nodal.functions(state.solution) | (
            contact_multipliers(self.contact) if self.contact else {}
        )

    def fields(self, state: State) -> dict[str, fem.Function]:
        """For a snapshot."""
        result = contact_fields(self.contact) if self.contact else {}
        terms = self.nodal.terms
        if any(term.lower or term.upper for term in terms) and all(
            term.space is self.space for term in terms
        ):
            on_bound = np.zeros(self.space.size)
            for term, on in zip(terms, self.nodal.on_bounds(state.x), strict=True):
                on_bound[term.nodes[on]] = 1
            function = result["contact"] = self.space.function(on_bound, "contact")
            function.x.array[:] = function.x.array > 0.5  # cells of a lower degree interpolate it
        return result

    def totals(self, state: State) -> dict[str, float]:
        """For a row of the history."""
        comm = self.space.comm
        values = self.space.values(state.x) if self.contact else state.x
        result = {"u_min": smallest(comm, values), "u_max": largest(comm, values, -np.inf)}
        measures = self.nodal.contact_measures(state.x)
        result["contact_measure"] = float(measures.sum())
        pairs = zip(self.nodal.terms, measures, strict=True)
        bounded = {
            f"contact_measure_{term.name}": float(size) for term, size in pairs if term.lower or term.upper
        }
        result |= bounded if len(bounded) > 1 else {}
        for name, value in (contact_totals(self.contact) if self.contact else {}).items():
            result[name] = result.get(name, 0.0) + value
        return result

    def at(self, state: State, point: np.ndarray) -> dict[str, float]:
        """For a probe."""
        return {}

    def traces(self, state: State) -> list[Trace]:
        """For the report's graphs of the laws."""
        nodal = self.nodal.traces(state.x, state.solution, state.time)
        return nodal + (contact_traces(self.contact, state.time) if self.contact else [])
