"""Whatever a user gives as a value (a number, a text, a Python function) as an expression."""

import inspect
import math
import numbers
import warnings
from collections.abc import Callable, Collection
from contextlib import suppress
from typing import Any

import numpy as np

from hvi_dolfinx.errors import InputError, unknown
from hvi_dolfinx.expressions.parser import VARIABLES, parse
from hvi_dolfinx.expressions.tree import COORDINATES, Expression, Live, live, number, variable

type Value = float | str | Callable[..., Any] | Expression

SPACE_TIME = (*COORDINATES, "t")


def expression(
    value: Value, variables: Collection[str] = SPACE_TIME, *, law: bool = False, keep_live: bool = False
) -> Expression:
    """Convert `value`, which may use only `variables`.

    A function names its variables by its parameters. In a `law`, a first parameter of any other name is u.
    A Constant in it gives way to its present value, unless `keep_live` makes it and any Function variables.
    """
    if isinstance(value, Expression):
        result = value
    elif isinstance(value, str):
        result = parse(value)
    elif isinstance(value, numbers.Real) and not isinstance(value, bool):
        try:
            result = number(float(value))
        except OverflowError:
            raise InputError("the number is too large; the limit is 1.8e308") from None
    elif callable(value) and not hasattr(value, "ufl_shape"):
        result = _traced(value, law)
    elif keep_live and getattr(value, "ufl_shape", None) == ():
        result = variable(Live.of(value))
    else:
        raise InputError(f"expected a number or an expression, not {str(value)[:60]!r}")
    if any(name.source.ufl_shape for name in live(result.variables)):
        raise InputError("a Constant or Function in a formula must be a scalar: take a component of it")
    if not keep_live:
        result = frozen(result)
        if live(result.variables):
            raise InputError(
                "only a law or a bound may have a Function inside a Python function: give a UFL expression"
            )
    if stray := sorted(result.variables.difference(variables, live(result.variables))):
        raise InputError(unknown("variable", stray[0], variables))
    if result.op == "number" and math.isnan(result.payload):
        raise InputError("the value is not a number (NaN)")
    return result


def present_values(names: Collection[str]) -> dict[str, float]:
    """Of those live variables that are made of Constants."""
    if not live(names):
        return {}
    from hvi_dolfinx.expressions.forms import present_value

    return {name: value for name in live(names) if (value := present_value(name)) is not None}


def frozen(formula: Expression) -> Expression:
    """The formula with its Constants' present values in their place."""
    values = present_values(formula.variables)
    return formula.substitute(**values) if values else formula


def constant(value: Value) -> float:
    """A finite number, which may be written as an expression."""
    result = float(expression(value, ())({}))
    if not math.isfinite(result):
        raise InputError(f"the value must be finite, not {result}")
    return result


def _traced(function: Callable[..., Any], law: bool) -> Expression:
    """Call the function on symbols, as NumPy code and then as UFL code, or else keep it as it is."""
    names = _parameters(function, law)
    with suppress(Exception):
        return expression(function(*map(variable, names)), VARIABLES, keep_live=True)
    with suppress(Exception), warnings.catch_warnings(action="ignore"):
        from hvi_dolfinx.expressions.forms import traced_by_ufl

        return traced_by_ufl(function, names)
    return _untraced(function, names)


def _parameters(function: Callable[..., Any], law: bool) -> list[str]:
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:
        return ["u" if law else "x"]
    names = [p.name for p in parameters if p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD]
    if law and names and "u" not in names and (names == ["x"] or names[0] not in VARIABLES):
        names[0] = "u"
    for name in names:
        if name not in VARIABLES:
            raise InputError("a function's parameters name its variables: " + unknown("one", name, VARIABLES))
    return names


def _untraced(function: Callable[..., Any], names: list[str]) -> Expression:
    """Evaluate by calling. Alone, x holds the rows x[0], x[1], x[2], as in DOLFINx's interpolation."""
    stacked = "x" in names and not {"y", "z"} & set(names)
    inputs = [*names, "y", "z"] if stacked else names

    def call(*arrays: np.ndarray) -> np.ndarray:
        shape = np.broadcast_shapes(*(array.shape for array in arrays))
        flat = dict(zip(inputs, (np.broadcast_to(array, shape).ravel() for array in arrays), strict=True))
        rows = flat | ({"x": np.array([flat[axis] for axis in COORDINATES])} if stacked else {})
        with suppress(Exception):
            result = np.asarray(function(*(rows[name] for name in names)), dtype=float)
            return np.broadcast_to(result, math.prod(shape)).reshape(shape)
        return np.vectorize(pointwise, otypes=[float])(*(flat[name] for name in names)).reshape(shape)

    def pointwise(*values: float) -> float:
        # NaN reaches every rank through the next norm; an exception would leave them waiting.
        try:
            return float(function(*values))
        except Exception:
            return math.nan

    return Expression("call", tuple(map(variable, inputs)), call)
