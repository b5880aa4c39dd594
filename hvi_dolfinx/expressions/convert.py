"""Whatever a user gives as a value (a number, a text, a Python function) as an expression."""

import math
import numbers
import warnings
from collections.abc import Callable, Collection
from contextlib import suppress
from typing import Any

from hvi_dolfinx.errors import InputError, unknown
from hvi_dolfinx.expressions.callables import UntracedFunction, parameter_variables
from hvi_dolfinx.expressions.parser import VARIABLES, parse
from hvi_dolfinx.expressions.tree import COORDINATES, Expression, Live, NoTruthValue, live, number, variable

type Value = float | str | Callable[..., Any] | Expression

SPACE_TIME = (*COORDINATES, "t")


def expression(
    value: Value, variables: Collection[str] = SPACE_TIME, *, law: bool = False, keep_live: bool = False
) -> Expression:
    """Convert a user's value to a formula.

    Args:
        value: A number, a text, a formula, or a Python function whose parameters name its variables.
        variables: The variables that it may use. A text knows those that are not built in by this alone.
        law: Whether it is a piece of a law. A function's first parameter is then u, unless it is named
            after another variable.
        keep_live: Whether a DOLFINx Constant or Function in it becomes a `Live` variable. Otherwise a
            Constant gives way to its present value, and a Function is refused. With it, a formula may also
            hold state variables that are declared later: see `require_declared`.

    Raises:
        InputError: If the value is of another kind, is NaN, or uses another variable.
    """
    result = _converted(value, law, keep_live, state_names(variables))
    if any(name.source.ufl_shape for name in live(result.variables)):
        raise InputError("a Constant or Function in a formula must be a scalar: take a component of it")
    if not keep_live:
        result = frozen(result)
        if live(result.variables):
            raise InputError(
                "only a law or a bound may have a Function inside a Python function: give a UFL expression"
            )
    require_declared(result.variables.intersection(VARIABLES) if keep_live else result.variables, variables)
    if result.op == "number" and math.isnan(result.payload):
        raise InputError("the value is not a number (NaN)")
    return result


def state_names(names: Collection[str]) -> list[str]:
    """Those of the variables that are neither built in nor live, such as an entry's state variables."""
    return sorted(set(names).difference(VARIABLES, live(names)))


def require_declared(names: Collection[str], variables: Collection[str]) -> None:
    """Raise an InputError unless each of the names is live, or one of the `variables`."""
    undeclared = sorted(set(names).difference(variables, live(names)))
    if undeclared:
        raise InputError(unknown("variable", undeclared[0], variables))


def present_values(names: Collection[str]) -> dict[str, float]:
    """The present values of those variables among `names` that are live and made of Constants."""
    if not live(names):
        return {}
    from hvi_dolfinx.expressions.forms import present_value  # UFL is slow to import

    values = {name: present_value(name) for name in live(names)}
    return {name: value for name, value in values.items() if value is not None}


def frozen(formula: Expression) -> Expression:
    """The formula with its Constants' present values in their place."""
    values = present_values(formula.variables)
    return formula.substitute(**values) if values else formula


def constant(value: Value) -> float:
    """A number that may be written as a formula without variables, such as "2 * pi".

    Raises:
        InputError: If it has variables, or is not finite.
    """
    formula = expression(value, variables=())
    result = float(formula({}))
    if not math.isfinite(result):
        raise InputError(f"the value must be finite, not {result}")
    return result


def _converted(value: Value, law: bool, keep_live: bool, more: list[str]) -> Expression:
    """The formula for each kind of value, not yet checked. It may name `more` variables than the built-in."""
    if isinstance(value, Expression):
        return value
    if isinstance(value, str):
        return parse(value, {name: variable(name) for name in more})
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        try:
            return number(float(value))
        except OverflowError:
            raise InputError("the number is too large; the limit is 1.8e308") from None
    if callable(value) and not hasattr(value, "ufl_shape"):
        return _traced(value, law, more)
    if keep_live and getattr(value, "ufl_shape", None) == ():
        return variable(Live.of(value))
    raise InputError(f"expected a number or an expression, not {str(value)[:60]!r}")


def _traced(function: Callable[..., Any], law: bool, more: list[str]) -> Expression:
    """Call the function on symbols, as NumPy code and then as UFL code, or else keep it as it is.

    An error here may only mean that the function takes no symbols. If it fails on numbers too,
    `UntracedFunction` reports that.
    """
    names = parameter_variables(function, law, [*VARIABLES, *more])
    try:
        return expression(function(*map(variable, names)), [*VARIABLES, *more], keep_live=True)
    except Exception as error:
        obstacle = error
    formula = None
    with suppress(Exception), warnings.catch_warnings(action="ignore"):
        from hvi_dolfinx.expressions.forms import traced_by_ufl  # UFL is slow to import

        formula = traced_by_ufl(function, names)
    # UFL takes `if x == 0` for false, so its formula for such a function is wrong at single points.
    branches = isinstance(obstacle, NoTruthValue)
    if formula is not None and (not branches or live(formula.variables)):
        return formula
    untraced = UntracedFunction(function, names, obstacle, almost_everywhere=formula)
    return Expression("call", tuple(map(variable, untraced.inputs)), untraced)
