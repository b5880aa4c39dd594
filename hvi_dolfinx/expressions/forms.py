"""Expressions to UFL and back."""

import operator
from collections.abc import Callable, Mapping
from typing import Any

import basix.ufl
import ufl
from ufl.algorithms import extract_type
from ufl.corealg.traversal import unique_post_traversal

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
_TO_UFL: dict[str, Callable[..., Any]] = {
    **{name: getattr(ufl, name) for name in (*_SAME_NAME, "sign", "erf")},
    **{"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv, "**": operator.pow},
    **{"<": ufl.lt, "<=": ufl.le, ">": ufl.gt, ">=": ufl.ge, "==": ufl.eq, "!=": ufl.ne},
    **{"and": ufl.And, "or": ufl.Or, "not": ufl.Not, "where": ufl.conditional},
    **{"abs": abs, "log": ufl.ln, "min": ufl.min_value, "max": ufl.max_value},
}
# By the name of a UFL class, in lower case.
_FROM_UFL = {
    **{name: name for name in FUNCTIONS},
    **{"sum": "+", "product": "*", "division": "/", "power": "**", "ln": "log", "conditional": "where"},
    **{"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="},
    **{"andcondition": "and", "orcondition": "or", "notcondition": "not"},
    **{"minvalue": "min", "maxvalue": "max"},
}
# How many of an operation's leading arguments are conditions. UFL tells those from numbers.
_CONDITION_COUNT = {"and": 2, "or": 2, "not": 1, "where": 1}


def to_ufl(formula: Expression, values: Mapping[str, Any], wrap: Callable[[float], Any] = ufl.as_ufl) -> Any:
    """The formula as a scalar UFL expression.

    Args:
        formula: What to convert.
        values: A UFL expression or a number for each variable that is not live.
        wrap: Turns each number of the formula into UFL, for example into a `Constant`.

    Raises:
        InputError: If the formula calls a Python function that could not be traced.
    """

    def visit(node: Expression, args: list[Any]) -> Any:
        if node.op == "number":
            return wrap(node.payload)
        if node.op == "variable" and isinstance(node.payload, Live):
            return node.payload.source
        if node.op == "variable":
            return ufl.as_ufl(values[node.payload])
        if node.op == "call":
            return to_ufl(node.payload.integrand(), dict(zip(node.payload.inputs, args, strict=True)), wrap)
        operands = []
        for i, arg in enumerate(args):
            convert = _as_condition if i < _CONDITION_COUNT.get(node.op, 0) else _as_number
            operands.append(convert(node.args[i], arg))
        if node.op == "**" and node.args[1].op == "number" and node.args[1].payload in range(2, 9):
            operands[1] = int(node.args[1].payload)  # so that UFL sees a polynomial, and its degree
        return _TO_UFL[node.op](*operands)

    # UFL raises on 1/z or log(z) where z is a plain zero, even in a branch that is not taken.
    numbers = {name: values[name] for name in formula.variables if isinstance(values.get(name), int | float)}
    if numbers:
        formula = formula.substitute(**numbers)
    return _as_number(formula, formula.fold(visit))


def _as_condition(source: Expression, converted: Any) -> Any:
    """The UFL form of `source` as a condition: a number holds if it is not zero."""
    return converted if source.op in CONDITIONS else ufl.ne(converted, 0)


def _as_number(source: Expression, converted: Any) -> Any:
    """The UFL form of `source` as a number: a condition is 1 or 0."""
    return ufl.conditional(converted, 1.0, 0.0) if source.op in CONDITIONS else converted


class _Symbol(ufl.Constant):
    """Has no value, so that math.exp(u) fails at once instead of giving a number."""

    def evaluate(self, *_: Any) -> float:
        """Refuse what UFL calls to turn an expression into a float."""
        raise TypeError("a symbol has no value")


def traced_by_ufl(function: Callable[..., Any], names: list[str]) -> Expression:
    """The formula of a function written with `ufl.exp`, `ufl.conditional` and the like.

    Args:
        function: It is called on UFL symbols. Whatever it raises passes through.
        names: The variable that each of its parameters stands for.
    """
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "interval", 1, shape=(1,)))
    symbols = {name: _Symbol(domain) for name in (*names, *COORDINATES)}
    try:
        result = function(*(symbols[name] for name in names))
    except (IndexError, TypeError, ValueError):  # perhaps it reads x[0], x[1]
        point = tuple(symbols[axis] for axis in COORDINATES)
        result = function(*(point if name == "x" else symbols[name] for name in names))
    root = ufl.as_ufl(result)
    converted = {symbol: variable(name) for name, symbol in symbols.items()}

    def operation(node: Any) -> Expression:
        op = _FROM_UFL[type(node).__name__.lower()]
        return apply(op, *map(formula, node.ufl_operands))

    def formula(node: Any) -> Expression:
        """A part in which no symbol occurs is a number, a condition, or else the user's own coefficient."""
        if node in converted:
            return converted[node]
        if isinstance(node, ufl.classes.ScalarValue | ufl.classes.Zero):
            return number(float(node))
        if isinstance(node, ufl.classes.Condition):
            return operation(node)
        return variable(Live.of(node))

    for node in unique_post_traversal(root):
        if any(arg in converted for arg in node.ufl_operands):
            converted[node] = operation(node)
    return formula(root)


def present_value(name: Live) -> float | None:
    """The present value of a live variable that is made of Constants; None if it varies in space."""
    leaves = (node for node in unique_post_traversal(name.source) if not node.ufl_operands)
    uniform = ufl.Constant | ufl.classes.ConstantValue | ufl.classes.MultiIndex
    if not all(isinstance(leaf, uniform) for leaf in leaves):
        return None
    literals = {}
    for constant in extract_type(name.source, ufl.Constant):
        if constant.ufl_shape:
            literals[constant] = ufl.as_tensor(constant.value.tolist())
        else:
            literals[constant] = ufl.as_ufl(float(constant.value))
    return float(ufl.replace(name.source, literals))
