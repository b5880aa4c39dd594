"""Laws and bounds on the length of a vector at the nodes, and the multipliers that come back."""

from dataclasses import replace

import numpy as np

from hvi_dolfinx.errors import InputError
from hvi_dolfinx.fem.data import position
from hvi_dolfinx.parallel import agreed
from hvi_dolfinx.solver import Constraints, Discs, Solution
from hvi_dolfinx.solver.multipliers import disc_selections
from hvi_dolfinx.terms.bernstein_laws import BERNSTEIN_NOTE
from hvi_dolfinx.terms.checks import require_sound
from hvi_dolfinx.terms.nodal import NodalTerm
from hvi_dolfinx.terms.traces import Trace

_ROUNDING = 1e-12  # a length meets its bound only to this share, as it is computed from the components


class SizeTerms:
    """Σᵢ wᵢ ∂j(|xᵢ|) xᵢ / |xᵢ| and |xᵢ| ≤ upper: laws add up, and the tightest bound holds.

    Each vector xᵢ is one of the solver's discs. The methods are collective.

    Args:
        terms: Their `unknowns` have a row of components for each node, all of one length.
    """

    def __init__(self, terms: list[NodalTerm]) -> None:
        self.terms = terms
        self.comm = terms[0].space.comm
        self.vectors = np.unique(np.concatenate([term.unknowns for term in terms]), axis=0)
        self._discs = [np.searchsorted(self.vectors[:, 0], term.unknowns[:, 0]) for term in terms]

    def constraints(self, others: Constraints, t: float) -> Constraints:
        """The other constraints, with these terms at the time t."""
        upper, sources = self._tightest(t)
        prescribed = others.fixed[self.vectors]
        held = np.linalg.norm(np.where(prescribed, others.lower[self.vectors], 0), axis=1)
        upper[prescribed.all(axis=1)] = np.inf  # a prescribed value wins
        with_law = [(term, discs) for term, discs in zip(self.terms, self._discs, strict=True) if term.law]
        laws = [replace(term.nodal_law(t), nodes=discs[term.entries]) for term, discs in with_law]
        with agreed(self.comm):
            for (term, _), law in zip(with_law, laws, strict=True):
                require_sound(law, f"{term.key}.law")
            if (broken := held > upper * (1 + _ROUNDING)).any():
                i = int(np.argmax(broken))
                raise self._no_room(i, sources[i], upper[i], held[i])
        shape = self.vectors.shape
        return replace(others, discs=Discs(self.vectors, np.zeros(shape), np.ones(shape), laws, upper))

    def _tightest(self, t: float) -> tuple[np.ndarray, np.ndarray]:
        """For each disc, its bound and the number of the term that it comes from."""
        upper = np.full(len(self.vectors), np.inf)
        sources = np.full(len(self.vectors), -1)
        for k, (term, discs) in enumerate(zip(self.terms, self._discs, strict=True)):
            if term.upper is not None:
                values = term.upper(t)
                tighter = values < upper[discs]
                upper[discs[tighter]] = values[tighter]
                sources[discs[tighter]] = k
        return upper, sources

    def _no_room(self, disc: int, number: int, bound: float, held: float) -> InputError:
        term = self.terms[number]
        point = term.space.points[term.nodes[self._discs[number] == disc][0]]
        place = position(point, term.space.V.mesh.geometry.dim)
        least = f"the size {held:g} of the prescribed components" if held else "0"
        note = BERNSTEIN_NOTE if term.convert else ""
        return InputError(f"the bound ({bound:g}) is below {least} at {place}{note}", f"{term.key}.upper")

    def multipliers(self, solution: Solution | None, t: float) -> list[np.ndarray]:
        """For each term, the size of the force that it exerts against the vector. Zero without a solution."""
        if solution is None:
            return [np.zeros(len(term.nodes)) for term in self.terms]
        sources = self._tightest(t)[1]
        with agreed(self.comm):
            chosen, _, reaction = disc_selections(solution.constraints, solution.x, solution.force)
        of_laws = iter(chosen)
        result = []
        for k, (term, discs) in enumerate(zip(self.terms, self._discs, strict=True)):
            of_bound = np.where(sources[discs] == k, reaction[discs] / term.weights, 0)
            result.append(of_bound + term.at_nodes(next(of_laws)) if term.law else of_bound)
        return result

    def on_bounds(self, x: np.ndarray, t: float) -> list[np.ndarray]:
        """For each term, which of its nodes lie on its bound."""
        upper, sources = self._tightest(t)
        reached = np.linalg.norm(x[self.vectors], axis=1) >= upper * (1 - _ROUNDING)
        return [reached[discs] & (sources[discs] == k) for k, discs in enumerate(self._discs)]

    def traces(self, x: np.ndarray, solution: Solution | None, t: float) -> list[Trace]:
        """The sizes and multipliers of each term."""
        result = []
        for term, multipliers in zip(self.terms, self.multipliers(solution, t), strict=True):
            # Under a prescribed value the reaction takes any force, so the law selects nothing.
            multipliers[solution is None or solution.constraints.fixed[term.unknowns].all(axis=1)] = np.nan
            result.append(term.trace("size", np.linalg.norm(x[term.unknowns], axis=1), multipliers, t))
        return result
