"""Norms in space of a function or an error."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import ufl
from dolfinx import fem

from hvi_dolfinx.errors import InputError
from hvi_dolfinx.fem.rings import full_gradient
from hvi_dolfinx.fem.sharing import new_function
from hvi_dolfinx.fem.space import Space, piecewise_constants
from hvi_dolfinx.parallel import largest, total
from hvi_dolfinx.solver.algebra import dot, times

_MAX_EXPONENT = 100  # beyond it the powers of a peak would overflow


@dataclass(frozen=True)
class NormKind:
    """‖e‖ᵖ = ∫ |e|ᵖ + |∇e|ᵖ, or one of the two terms. For p = ∞ it is the largest nodal value.

    Attributes:
        name: As a user gives it.
        caption: As a table describes it.
        values: Whether |e| counts.
        gradient: Which part of ∇e does.
        exponent: p.
        with_state: Whether a study adds the L² error of the state variables.
    """

    name: str
    caption: str
    values: bool = True
    gradient: Literal["none", "full", "symmetric"] = "full"
    exponent: float = 2.0
    with_state: bool = False

    @property
    def nodal(self) -> bool:
        """Whether it is no integral."""
        return self.exponent == math.inf

    @property
    def of_solution(self) -> bool:
        """Whether u counts at all, and not only the state variables."""
        return self.values or self.gradient != "none"

    def terms(self, domain: Any, value: Any, gradient: Any) -> list[Any]:
        """Of a field on a mesh and its gradient in UFL, the tensors whose lengths count."""
        result = [value] if self.values else []
        if self.gradient != "none":
            gradient = full_gradient(domain, value, gradient)
            result.append(ufl.sym(gradient) if self.gradient == "symmetric" else gradient)
        return result


H1 = NormKind("H1", "the H1 norm")
L2 = NormKind("L2", "the L2 norm", gradient="none")
MAX = NormKind("max", "the nodal maximum", gradient="none", exponent=math.inf)


def sobolev(exponent: float) -> NormKind:
    """The norm of W^(1,p)."""
    if not 1 <= exponent <= _MAX_EXPONENT:
        raise InputError(f"W1p takes an exponent from 1 to {_MAX_EXPONENT}, not {exponent:g}")
    return NormKind("W1p", f"the W1p norm with p = {exponent:g}", exponent=exponent)


class IntegralNorms:
    """Several norms of one field, by Gauss quadrature in one pass over the cells. Collective.

    Args:
        V: Any space on the mesh.
        value, gradient: The field and its gradient, in UFL.
        kinds: The norms; none is nodal.
        degree: Of the quadrature.
    """

    def __init__(
        self, V: fem.FunctionSpace, value: Any, gradient: Any, kinds: Sequence[NormKind], degree: int
    ) -> None:
        self.kinds = kinds
        self._unit = fem.Constant(V.mesh, 1.0)
        self._rescaled = any(kind.exponent != 2 for kind in kinds)

        def density(kind: NormKind) -> Any:
            squares = [ufl.inner(each, each) for each in kind.terms(V.mesh, value, gradient)]
            if kind.exponent == 2:
                return sum(squares)
            power = fem.Constant(V.mesh, kind.exponent / 2)
            return sum((square / self._unit**2) ** power for square in squares)

        densities = [density(kind) for kind in kinds] + ([density(H1), 1.0] if self._rescaled else [])
        self._cells = Space(piecewise_constants(V, (len(densities),)))
        integrand = ufl.dot(ufl.as_vector(densities), ufl.TestFunction(self._cells.V))
        self._form = self._cells.compiled(integrand * ufl.dx(degree=degree))

    def _integrals(self) -> np.ndarray:
        by_cell = self._cells.vector(self._form).reshape(-1, self._cells.block)
        return total(self._cells.comm, by_cell.sum(axis=0))

    def __call__(self) -> dict[str, float]:
        """The norms of the field as it is now, by name."""
        integrals = self._integrals()
        if self._rescaled:  # in units of the root mean square, no power leaves the range of numbers
            self._unit.value = math.sqrt(integrals[-2] / integrals[-1]) or 1.0
            integrals = self._integrals()
        result = {}
        for kind, integral in zip(self.kinds, integrals.tolist(), strict=False):
            unit = 1.0 if kind.exponent == 2 else float(self._unit.value)
            result[kind.name] = unit * max(integral, 0) ** (1 / kind.exponent)
        return result


class Norm:
    """A norm of the functions of the space V, given by their owned degrees of freedom. Collective."""

    def __init__(self, V: fem.FunctionSpace, kind: NormKind) -> None:
        self.space = Space(V)
        self.kind = kind
        if kind.exponent == 2:
            arguments = (ufl.TrialFunction(V), ufl.TestFunction(V))
            trial, test = (kind.terms(V.mesh, w, ufl.grad(w)) for w in arguments)
            product = sum(ufl.inner(a, b) for a, b in zip(trial, test, strict=True))
            self._gram = self.space.matrix(self.space.compiled(product * ufl.dx))
        elif not kind.nodal:
            self._u = new_function(V)
            degree = 2 * V.ufl_element().embedded_superdegree + 4
            self._integral = IntegralNorms(V, self._u, ufl.grad(self._u), [kind], degree)

    def __call__(self, values: np.ndarray) -> float:
        """The norm of the function with these values."""
        if self.kind.nodal:
            return largest(self.space.comm, np.abs(values))
        if self.kind.exponent == 2:
            return math.sqrt(max(dot(self.space.comm, values, times(self._gram, values)), 0))
        self.space.assign(self._u, values)
        return self._integral()[self.kind.name]
