"""Expressions to UFL and back."""

import operator
from collections.abc import Callable, Mapping
from typing import Any

import basix.ufl
import ufl
from ufl.algorithms import extract_type
from ufl.corealg.traversal import unique_post_traversal

from hvi_dolfinx.errors import InputError
from hvi_dolfinx.expressions.tree import (
    CONDITIONS,
    COORDINATES,
    FUNCTIONS,
    Expression,
    Live,
    apply,
    number,
    variable,
)

_SAME_NAME = ("sqrt", "exp", "sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh")
_UFL: dict[str, Callable[..., Any]] = {
    **{name: getattr(ufl, name) for name in (*_SAME_NAME, "sign", "erf")},
    **{"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv, "**": operator.pow},
    **{"<": ufl.lt, "<=": ufl.le, ">": ufl.gt, ">=": ufl.ge, "==": ufl.eq, "!=": ufl.ne},
    **{"and": ufl.And, "or": ufl.Or, "not": ufl.Not, "where": ufl.conditional},
    **{"abs": abs, "log": ufl.ln, "min": ufl.min_value, "max": ufl.max_value},
}
_OPS = {
    **{name: name for name in FUNCTIONS},
    **{"sum": "+", "product": "*", "division": "/", "power": "**", "ln": "log", "conditional": "where"},
    **{"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="},
    **{"andcondition": "and", "orcondition": "or", "notcondition": "not"},
    **{"minvalue": "min", "maxvalue": "max"},
}


def to_ufl(formula: Expression, values: Mapping[str, Any], wrap: Callable[[float], Any] = ufl.as_ufl) -> Any:
    """The formula in UFL, with `values` for its variables and each number passed through `wrap`."""

    def visit(node: Expression, args: list[Any]) -> Any:
        if node.op == "number":
            return wrap(node.payload)
        if node.op == "variable":
            return node.payload.source if isinstance(node.payload, Live) else ufl.as_ufl(values[node.payload])
        if node.op == "call":
            raise InputError(
                "this function must go into a form, but its formula cannot be traced: write it with "
                "arithmetic, NumPy's or UFL's elementary functions and numpy.where, or as a string"
            )
        conditions = {"and": 2, "or": 2, "not": 1, "where": 1}.get(node.op, 0)
        args = [
            _condition(source, arg) if i < conditions else _value(source, arg)
            for i, (source, arg) in enumerate(zip(node.args, args, strict=True))
        ]
        if node.op == "**" and node.args[1].op == "number" and node.args[1].payload in range(2, 9):
            args[1] = int(node.args[1].payload)  # so that UFL sees a polynomial, and its degree
        return _UFL[node.op](*args)

    # UFL raises on 1/z or log(z) where z is a plain zero, even in a branch that is not taken.
    plain = {name: value for name in formula.variables if isinstance(value := values.get(name), int | float)}
    formula = formula.substitute(**plain) if plain else formula
    return _value(formula, formula.fold(visit))


def _condition(source: Expression, converted: Any) -> Any:
    return converted if source.op in CONDITIONS else ufl.ne(converted, 0)


def _value(source: Expression, converted: Any) -> Any:
    return ufl.conditional(converted, 1.0, 0.0) if source.op in CONDITIONS else converted


class _Symbol(ufl.Constant):
    """Has no value, so that math.exp(u) fails at once instead of giving a number."""

    def evaluate(self, *_: Any) -> float:
        raise TypeError("a symbol has no value")


def traced_by_ufl(function: Callable[..., Any], names: list[str]) -> Expression:
    """The formula of a function written with `ufl.exp`, `ufl.conditional` and the like."""
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "interval", 1, shape=(1,)))
    symbols = {name: _Symbol(domain) for name in (*names, *COORDINATES)}
    found = {symbol: variable(name) for name, symbol in symbols.items()}
    try:
        result = function(*(symbols[name] for name in names))
    except (IndexError, TypeError, ValueError):  # perhaps it reads x[0], x[1]
        point = tuple(symbols[axis] for axis in COORDINATES)
        result = function(*(point if name == "x" else symbols[name] for name in names))

    def formula(node: Any) -> Expression:
        """A part in which no symbol occurs is a number, or else the user's own."""
        if node in found:
            return found[node]
        if isinstance(node, ufl.classes.ScalarValue | ufl.classes.Zero):
            return number(float(node))
        if isinstance(node, ufl.classes.Condition):
            return apply(_OPS[type(node).__name__.lower()], *map(formula, node.ufl_operands))
        return variable(Live.of(node))

    for node in unique_post_traversal(ufl.as_ufl(result)):
        if any(arg in found for arg in node.ufl_operands):
            found[node] = apply(_OPS[type(node).__name__.lower()], *map(formula, node.ufl_operands))
    return formula(ufl.as_ufl(result))


def present_value(name: Live) -> float | None:
    """That of a live variable that is made of Constants; None if it varies in space."""
    leaves = (node for node in unique_post_traversal(name.source) if not node.ufl_operands)
    uniform = ufl.Constant | ufl.classes.ConstantValue | ufl.classes.MultiIndex
    if not all(isinstance(leaf, uniform) for leaf in leaves):
        return None
    constants = {
        each: ufl.as_tensor(each.value.tolist()) if each.ufl_shape else ufl.as_ufl(float(each.value))
        for each in extract_type(name.source, ufl.Constant)
    }
    return float(ufl.replace(name.source, constants))
