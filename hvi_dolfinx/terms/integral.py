"""Bounds on the integral of u over a region or a side."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from hvi_dolfinx.errors import InputError, under
from hvi_dolfinx.expressions.collective import agreed_expression
from hvi_dolfinx.expressions.convert import present_values
from hvi_dolfinx.expressions.tree import live
from hvi_dolfinx.fem.nodal_quadrature import nodal_weights
from hvi_dolfinx.fem.parts import Part
from hvi_dolfinx.fem.space import Space
from hvi_dolfinx.parallel import agreed, anywhere
from hvi_dolfinx.solver import SumBound


class IntegralTerm:
    """lower ≤ ∫ u ≤ upper. Making one is collective.

    Args:
        name: Its key among the multipliers.
        key: Its place in the input.
        space: That of u.
        part: The scalar in it that is integrated.
        over: The region or the side.
        lower, upper: Values in t, or None.

    Attributes:
        row: The integral of the basis function of each unknown.
        steady: Whether the bounds never change.

    Raises:
        InputError: If there is no bound, if one varies in space, or if nothing is integrated.
    """

    def __init__(
        self, name: Any, key: str, space: Space, part: Part, over: ufl.Measure, lower: Any, upper: Any
    ) -> None:
        if lower is None and upper is None:
            raise InputError("a term on an integral needs a `lower` or an `upper` bound", key)
        self.row = space.vector(space.compiled(part.of_argument(ufl.TestFunction(space.V)) * over, key))
        if not anywhere(space.comm, self.row.any()):
            raise InputError("the measure selects nothing", f"{key}.measure")
        self.name = name
        self.key = key
        self._scalars = Space(part.V)
        self._nodes = nodal_weights(part.V, over, for_law=False) > 0
        self._comm = space.comm
        self._bounds = {}
        for side, given in (("lower", lower), ("upper", upper)):
            if given is not None:
                with under(f"{key}.{side}"):
                    formula = agreed_expression(space.comm, given, ("t",), keep_live=True)
                    if set(live(formula.variables)) - set(present_values(formula.variables)):
                        raise InputError("the bound on an integral is one number: it cannot vary in space")
                self._bounds[side] = formula
        self.steady = not any(each.variables for each in self._bounds.values())

    def function(self, multiplier: float) -> fem.Function:
        """The field with this multiplier at the nodes of the region or the side, and zero elsewhere."""
        return self._scalars.function(multiplier * self._nodes, f"multiplier_{self.name}")

    def at(self, t: float) -> SumBound:
        """The bounds at this time. Collective.

        Raises:
            InputError: If they are not numbers, or cross.
        """
        when = "" if self.steady else f" when t = {t:g}"
        values = {"lower": -np.inf, "upper": np.inf}
        for side, formula in self._bounds.items():
            with agreed(self._comm):
                value = float(formula({"t": t, **present_values(formula.variables)}))
                if not np.isfinite(value) and value != values[side]:
                    raise InputError(f"must be finite, but is {value}{when}", f"{self.key}.{side}")
            values[side] = value
        lower = values["lower"]
        upper = values["upper"]
        if lower - upper > 1e-14 * abs(lower):  # bounds that touch may cross by rounding
            raise InputError(f"lower ({lower:g}) is above upper ({upper:g}){when}", f"{self.key}.lower")
        return SumBound(self.row, lower, max(lower, upper), self.key)
