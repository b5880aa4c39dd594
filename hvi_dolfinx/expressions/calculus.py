"""Calculus on expressions: derivatives, and the structure that makes a time step cheap."""

import math
from collections.abc import Callable

from hvi_dolfinx.expressions.tree import CONDITIONS, Expression, apply, number

_MAX_TERMS = 32  # of a separated formula
_MAX_EXPONENT = 700  # exp overflows a little above

type _Products = list[tuple[Expression, Expression]]  # Σ factor(t) · shape(x)
type _Series = dict[float, float]  # Σ amplitude · exp(rate · t), as {rate: amplitude}

# The derivative of a function of one argument, from that argument and the function's own value.
_SLOPES: dict[str, Callable[[Expression, Expression], Expression]] = {
    "abs": lambda a, f: apply("sign", a),
    "sign": lambda a, f: number(0),
    "sqrt": lambda a, f: 0.5 / f,
    "exp": lambda a, f: f,
    "log": lambda a, f: 1 / a,
    "sin": lambda a, f: apply("cos", a),
    "cos": lambda a, f: -apply("sin", a),
    "tan": lambda a, f: 1 + f**2,
    "asin": lambda a, f: (1 - a**2) ** -0.5,
    "acos": lambda a, f: -((1 - a**2) ** -0.5),
    "atan": lambda a, f: 1 / (1 + a**2),
    "sinh": lambda a, f: apply("cosh", a),
    "cosh": lambda a, f: apply("sinh", a),
    "tanh": lambda a, f: 1 - f**2,
    "erf": lambda a, f: 2 / math.sqrt(math.pi) * apply("exp", -(a**2)),
}


def derivative(formula: Expression, name: str) -> Expression:
    """The partial derivative by the variable `name`, wherever the formula is differentiable.

    A condition counts as constant, so jumps are ignored. A Python function that could not be traced is
    differentiated by central differences.
    """

    def visit(node: Expression, derivatives: list[Expression]) -> Expression:
        if name not in node.variables or node.op in CONDITIONS:
            return number(0)
        if node.op == "variable":
            return number(1)
        if node.op == "call":
            terms = (_central_difference(node, i) * inner for i, inner in enumerate(derivatives))
            return sum(terms, number(0))
        if node.op == "where":
            return apply("where", node.args[0], derivatives[1], derivatives[2])
        if len(node.args) == 2:
            return _binary_derivative(node, *derivatives)
        outer = _SLOPES[node.op](node.args[0], node)
        if node.op == "sqrt":
            return _chain_rule(outer, derivatives[0])
        return outer * derivatives[0]

    return formula.fold(visit)


def _binary_derivative(node: Expression, da: Expression, db: Expression) -> Expression:
    """The derivative of op(a, b), from those of a and b."""
    a, b = node.args
    match node.op:
        case "*":
            return da * b + a * db
        case "/":
            return (da - node * db) / b
        case "**":
            return _chain_rule(b * a ** (b - 1), da) + _chain_rule(node * apply("log", a), db)
        case "atan2":
            return (b * da - a * db) / (a**2 + b**2)
        case "min":
            return apply("where", a < b, da, db)
        case "max":
            return apply("where", a > b, da, db)
        case _:  # a sum or a difference
            return apply(node.op, da, db)


def _chain_rule(outer: Expression, inner: Expression) -> Expression:
    """outer · inner with ∞ · 0 = 0, for an infinite outer slope as in sqrt(max(u, 0)) at u < 0."""
    return apply("where", inner, outer * inner, 0)


def _central_difference(call: Expression, i: int) -> Expression:
    """The difference quotient of a Python function in its argument number i."""
    argument = call.args[i]
    step = apply("where", argument, 1e-6 * abs(argument), 1e-9)

    def shifted(shift: Expression) -> Expression:
        args = list(call.args)
        args[i] = argument + shift
        return Expression("call", tuple(args), call.payload)

    return (shifted(step) - shifted(-step)) / (2 * step)


def may_jump(formula: Expression) -> bool:
    """Whether the formula may be discontinuous in u: whether u enters a condition, a sign or a call."""
    return formula.contains(lambda node: node.op in (*CONDITIONS, "sign", "call") and "u" in node.variables)


def separated(formula: Expression) -> _Products:
    """Separate the variables: write the formula as Σ factor(t) · shape(x).

    A shape that is free of t need be assembled only once in a run.

    Returns:
        The pairs (factor, shape). If the formula does not separate, the one pair (1, formula).
    """
    one = number(1)

    def visit(node: Expression, parts: list[_Products]) -> _Products:
        if "t" not in node.variables:
            return [(one, node)]
        if node.variables == {"t"}:
            return [(node, one)]
        terms = _combined_products(node, parts)
        return terms if 0 < len(terms) <= _MAX_TERMS else [(one, node)]

    terms = [(factor, shape) for factor, shape in formula.fold(visit) if not shape.equals(0)]
    if any("t" in shape.variables for _, shape in terms):
        return [(one, formula)]
    return terms


def _combined_products(node: Expression, parts: list[_Products]) -> _Products:
    """The separated form of a node from those of its arguments; empty if its operation allows none."""
    if node.op == "+":
        return parts[0] + parts[1]
    if node.op == "-":
        return parts[0] + [(-factor, shape) for factor, shape in parts[1]]
    if node.op == "*" or (node.op == "/" and len(parts[1]) == 1):
        return [
            (apply(node.op, left_factor, right_factor), apply(node.op, left_shape, right_shape))
            for left_factor, left_shape in parts[0]
            for right_factor, right_shape in parts[1]
        ]
    if node.op == "where" and "t" not in node.args[0].variables:
        condition = node.args[0]
        inside = [(factor, apply("where", condition, shape, 0)) for factor, shape in parts[1]]
        outside = [(factor, apply("where", condition, 0, shape)) for factor, shape in parts[2]]
        return inside + outside
    return []


def exponentials(formula: Expression) -> _Series | None:
    """Recognise a Prony series, Σ amplitude · exp(rate · t), however it is written.

    Returns:
        {rate: amplitude}, or None if the formula is no such sum. The rates increase: checkpoints store a
        memory's terms in that order.
    """
    if not formula.variables <= {"t"}:
        return None
    series = formula.fold(_as_series)
    return None if series is None else dict(sorted(series.items()))


def _as_series(node: Expression, parts: list[_Series | None]) -> _Series | None:
    """The series of a node, from those of its arguments."""
    if node.op == "number":
        return {0.0: node.payload}
    if node.op == "exp":
        return _exponential(node.args[0])
    if node.op == "**" and node.args[0].op == "number" and node.args[0].payload > 0:
        return _exponential(node.args[1] * math.log(node.args[0].payload))
    if len(parts) != 2:
        return None
    a, b = parts
    if a is None or b is None:
        return None
    if node.op in ("+", "-"):
        sign = 1 if node.op == "+" else -1
        return {rate: a.get(rate, 0) + sign * b.get(rate, 0) for rate in a | b}
    if node.op == "*":
        return _product(a, b)
    if node.op == "/":
        return _product(a, _power(b, -1))
    if node.op == "**" and node.args[1].op == "number":
        return _power(a, node.args[1].payload)
    return None


def _exponential(exponent: Expression) -> _Series | None:
    """exp(exponent) as a series of one term, if the exponent is affine in t."""
    rate = derivative(exponent, "t")
    if rate.op != "number" or exponent.contains(lambda node: node.op in (*CONDITIONS, "sign")):
        return None
    intercept = float(exponent({"t": 0.0}))
    return {rate.payload: math.exp(intercept)} if intercept < _MAX_EXPONENT else None


def _product(a: _Series | None, b: _Series | None) -> _Series | None:
    if a is None or b is None or len(a) * len(b) > _MAX_TERMS**2:
        return None
    result: _Series = {}
    for a_rate, a_amplitude in a.items():
        for b_rate, b_amplitude in b.items():
            rate = a_rate + b_rate
            result[rate] = result.get(rate, 0) + a_amplitude * b_amplitude
    return result


def _power(series: _Series, exponent: float) -> _Series | None:
    """Any power of a single exponential, or a small whole power of a sum."""
    if len(series) == 1:
        ((rate, amplitude),) = series.items()
        value = apply("**", amplitude, exponent).payload
        return {rate * exponent: value} if math.isfinite(value) else None
    if exponent not in range(1, 9):
        return None
    result: _Series | None = series
    for _ in range(int(exponent) - 1):
        result = _product(result, series)
    return result
