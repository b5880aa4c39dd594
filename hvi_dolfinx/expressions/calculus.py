"""Calculus on expressions: derivatives, and the structure that makes a time step cheap."""

import math
from collections.abc import Callable

from hvi_dolfinx.expressions.tree import CONDITIONS, Expression, apply, number

_MAX_TERMS = 32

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
    """The derivative by the variable `name`, wherever there is one."""

    def visit(node: Expression, rates: list[Expression]) -> Expression:
        if name not in node.variables or node.op in CONDITIONS:
            return number(0)
        if node.op == "variable":
            return number(1)
        if node.op == "call":
            return sum((_difference(node, i) * rate for i, rate in enumerate(rates)), number(0))
        a, b, da, db = node.args[0], node.args[-1], rates[0], rates[-1]
        match node.op:
            case "+" | "-":
                return apply(node.op, da, db)
            case "*":
                return da * b + a * db
            case "/":
                return (da - node * db) / b
            case "**":
                return _chained(b * a ** (b - 1), da) + _chained(node * apply("log", a), db)
            case "atan2":
                return (b * da - a * db) / (a**2 + b**2)
            case "min" | "max":
                return apply("where", a < b if node.op == "min" else a > b, da, db)
            case "where":
                return apply("where", a, rates[1], db)
        slope = _SLOPES[node.op](a, node)
        return _chained(slope, da) if node.op == "sqrt" else slope * da

    return formula.fold(visit)


def _chained(outer: Expression, inner: Expression) -> Expression:
    """The chain rule where the outer slope may be infinite, as in sqrt(max(u, 0)) for u < 0."""
    return apply("where", inner, outer * inner, 0)


def _difference(call: Expression, i: int) -> Expression:
    """A central difference, for a Python function whose formula is not known."""
    at = call.args[i]
    step = apply("where", at, 1e-6 * abs(at), 1e-9)
    above, below = (
        Expression("call", (*call.args[:i], at + sign * step, *call.args[i + 1 :]), call.payload)
        for sign in (1, -1)
    )
    return (above - below) / (2 * step)


def has_switch(node: Expression, inner: list[bool]) -> bool:
    """For `fold`: whether the formula may jump as u varies."""
    return any(inner) or (node.op in (*CONDITIONS, "sign", "call") and "u" in node.variables)


def separated(formula: Expression) -> list[tuple[Expression, Expression]]:
    """Pairs (factor in t alone, shape) whose products sum to `formula`.

    A shape that is free of t is assembled once. Only what does not separate leaves t in its shape.
    """
    one = number(1)

    def visit(node: Expression, parts: list[list[tuple[Expression, Expression]]]) -> list:
        if "t" not in node.variables:
            return [(one, node)]
        if node.variables == {"t"}:
            return [(node, one)]
        terms = []
        if node.op in ("+", "-"):
            terms = parts[0] + [(factor if node.op == "+" else -factor, shape) for factor, shape in parts[1]]
        elif node.op == "*" or (node.op == "/" and len(parts[1]) == 1):
            terms = [(apply(node.op, a, b), apply(node.op, f, g)) for a, f in parts[0] for b, g in parts[1]]
        elif node.op == "where" and "t" not in node.args[0].variables:
            terms = [(factor, apply("where", node.args[0], shape, 0)) for factor, shape in parts[1]]
            terms += [(factor, apply("where", node.args[0], 0, shape)) for factor, shape in parts[2]]
        return terms if 0 < len(terms) <= _MAX_TERMS else [(one, node)]

    terms = [(factor, shape) for factor, shape in formula.fold(visit) if not shape.equals(0)]
    return [(one, formula)] if any("t" in shape.variables for _, shape in terms) else terms


type _Series = dict[float, float]


def exponentials(formula: Expression) -> _Series | None:
    """{rate: amplitude} if the formula is Σ amplitude · exp(rate · t), else None.

    The rates increase: checkpoints store a memory's terms in that order.
    """

    def line(node: Expression) -> tuple[float, float] | None:
        slope = derivative(node, "t")
        if slope.op != "number" or node.fold(lambda n, inner: any(inner) or n.op in (*CONDITIONS, "sign")):
            return None
        return slope.payload, float(node({"t": 0.0}))

    def visit(node: Expression, parts: list[_Series | None]) -> _Series | None:
        if node.op == "number":
            return {0.0: node.payload}
        base = node.args[0].payload if node.op == "**" and node.args[0].op == "number" else 0
        if node.op == "exp" or base > 0:
            exponent = line(node.args[-1] * (math.log(base) if base else 1))
            return {exponent[0]: math.exp(exponent[1])} if exponent and exponent[1] < 700 else None
        if len(parts) != 2 or parts[0] is None or parts[1] is None:
            return None
        a, b = parts[0], parts[1]
        if node.op in ("+", "-"):
            sign = 1 if node.op == "+" else -1
            return {rate: a.get(rate, 0) + sign * b.get(rate, 0) for rate in a | b}
        if node.op == "*":
            return _product(a, b)
        if node.op == "/":
            inverse = _power(b, -1)
            return inverse and _product(a, inverse)
        return _power(a, node.args[1].payload) if node.op == "**" and node.args[1].op == "number" else None

    series = formula.fold(visit) if formula.variables <= {"t"} else None
    return series and dict(sorted(series.items()))


def _product(a: _Series, b: _Series) -> _Series | None:
    if len(a) * len(b) > _MAX_TERMS**2:
        return None
    result: _Series = {}
    for r, x in a.items():
        for s, y in b.items():
            result[r + s] = result.get(r + s, 0) + x * y
    return result


def _power(series: _Series, exponent: float) -> _Series | None:
    if len(series) == 1:
        ((rate, amplitude),) = series.items()
        value = apply("**", amplitude, exponent).payload
        return {rate * exponent: value} if math.isfinite(value) else None
    if exponent not in range(1, 9):
        return None
    result: _Series | None = series
    for _ in range(int(exponent) - 1):
        result = result and _product(result, series)
    return result
