"""One Problem of forms, non-smooth terms and state variables; its run; and a user's own forms."""

from hvi_dolfinx.problem.forms import EvolutionProblem, InequalityProblem
from hvi_dolfinx.problem.placing import Term
from hvi_dolfinx.problem.result import Result
from hvi_dolfinx.terms.state import StateVariable

__all__ = ["EvolutionProblem", "InequalityProblem", "Result", "StateVariable", "Term"]
