"""The expression tree, and its evaluation on arrays."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from itertools import count
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

COORDINATES = ("x", "y", "z")
COMPARISONS = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}
CONDITIONS = COMPARISONS | {"and": np.logical_and, "or": np.logical_or, "not": np.logical_not}
ARITHMETIC = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "**": np.power}


def _erf(argument: np.ndarray) -> np.ndarray:
    from scipy.special import erf  # slow to import, and rarely asked for

    return erf(argument)


FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("abs", "sign", "sqrt", "exp", "log", "sin", "cos", "tan")},
    **{name: getattr(np, name) for name in ("asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh")},
    "min": np.minimum,
    "max": np.maximum,
    "erf": _erf,
    "where": np.where,
}
_NUMPY: dict[str, Callable[..., Any]] = {**ARITHMETIC, **CONDITIONS, **FUNCTIONS}
_NAMES = {function: name for name, function in _NUMPY.items()}


class Live(str):
    """The name of a variable that stands for a user's Constant or Function, and is read at each use."""

    source: Any  # a scalar UFL expression
    _numbers = count()

    @classmethod
    def of(cls, source: Any) -> Live:
        name = cls(f"coefficient_{next(cls._numbers)}")
        name.source = source
        return name


def live(names: Iterable[str]) -> list[Live]:
    """Those of the variables that are live, in the same order on every rank."""
    return sorted(name for name in names if isinstance(name, Live))


def _operator(op: str, swapped: bool = False) -> Any:
    return lambda a, b: apply(op, b, a) if swapped else apply(op, a, b)


class Expression:
    """An immutable formula. A condition has the value 1 or 0.

    `op` is an operator or a function's name, or one of three kinds of node that carry a `payload`:
    "number", "variable", and "call" for a Python function that could not be traced.
    """

    def __init__(self, op: str, args: tuple[Expression, ...] = (), payload: Any = None) -> None:
        self.op, self.args, self.payload = op, args, payload
        own = [payload] if op == "variable" else []
        self.variables: frozenset[str] = frozenset(own).union(*(arg.variables for arg in args))
        self.depth: int = 1 + max((arg.depth for arg in args), default=0)
        self.size: int = 1 + sum(arg.size for arg in args)  # with shared parts written out

    def __call__(self, values: Mapping[str, ArrayLike]) -> np.ndarray:
        """Evaluate, broadcasting the variables. What is undefined comes back as NaN, silently."""

        def visit(node: Expression, args: list[np.ndarray]) -> np.ndarray:
            if node.op == "number":
                return np.asarray(node.payload)
            if node.op == "variable":
                return np.asarray(values[node.payload], dtype=float)
            return np.asarray((node.payload or _NUMPY[node.op])(*args), dtype=float)

        with np.errstate(all="ignore"):
            return self.fold(visit)

    def fold[T](self, visit: Callable[[Expression, list[T]], T]) -> T:
        """Combine from the leaves up: each shared node once, and no recursion."""
        results: dict[int, T] = {}
        order, uses = self._schedule
        waiting = dict(uses)
        for node in (*order, self):
            results[id(node)] = visit(node, [results[id(arg)] for arg in node.args])
            for arg in node.args:  # free large intermediate arrays as soon as they are spent
                waiting[id(arg)] -= 1
                if not waiting[id(arg)]:
                    del results[id(arg)]
        return results[id(self)]

    @cached_property
    def _schedule(self) -> tuple[list[Expression], Counter[int]]:
        order, seen, stack = [], set(), [(arg, False) for arg in self.args]
        while stack:
            node, finished = stack.pop()
            if finished:
                order.append(node)
            elif id(node) not in seen:
                seen.add(id(node))
                stack += [(node, True), *((arg, False) for arg in node.args)]
        return order, Counter(id(arg) for node in (*order, self) for arg in node.args)

    def substitute(self, **replacements: Expression | float) -> Expression:
        def visit(node: Expression, args: list[Expression]) -> Expression:
            if node.op == "variable" and node.payload in replacements:
                return _wrap(replacements[node.payload])
            if node.op == "call":
                return Expression("call", tuple(args), node.payload)
            return apply(node.op, *args) if args else node

        return self.fold(visit)

    def equals(self, value: float) -> bool:
        return self.op == "number" and self.payload == value

    def __repr__(self) -> str:
        def visit(node: Expression, args: list[str]) -> str:
            if not args:
                return str(node.payload)
            infix = len(args) == 2 and node.op not in FUNCTIONS and node.op != "call"
            return f"({args[0]} {node.op} {args[1]})" if infix else f"{node.op}({', '.join(args)})"

        return self.fold(visit)

    # What follows lets a user's function be traced by calling it with variables.
    __add__, __radd__ = _operator("+"), _operator("+", True)
    __sub__, __rsub__ = _operator("-"), _operator("-", True)
    __mul__, __rmul__ = _operator("*"), _operator("*", True)
    __truediv__, __rtruediv__ = _operator("/"), _operator("/", True)
    __pow__, __rpow__ = _operator("**"), _operator("**", True)
    __lt__, __le__, __gt__, __ge__ = (_operator(op) for op in ("<", "<=", ">", ">="))
    __eq__, __ne__, __and__, __or__ = (_operator(op) for op in ("==", "!=", "and", "or"))
    __hash__ = object.__hash__

    def __neg__(self) -> Expression:
        return apply("*", -1, self)

    def __abs__(self) -> Expression:
        return apply("abs", self)

    def __bool__(self) -> bool:
        raise TypeError("a formula has no truth value; use where(condition, a, b)")

    def __getitem__(self, axis: int) -> Expression:
        """`x[1]` is y, as in DOLFINx."""
        if self.op != "variable" or self.payload != "x":
            raise TypeError("only x has components")
        return variable(COORDINATES[axis])

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, **keywords: Any) -> Expression:
        if method != "__call__" or keywords or ufunc not in _NAMES:
            return NotImplemented
        return apply(_NAMES[ufunc], *args)

    def __array_function__(self, function: Any, types: Any, args: Any, keywords: Any) -> Expression:
        return apply("where", *args) if function is np.where and len(args) == 3 else NotImplemented


def number(value: float) -> Expression:
    return Expression("number", payload=float(value))


def variable(name: str) -> Expression:
    return Expression("variable", payload=name)


def _wrap(value: Expression | float) -> Expression:
    if isinstance(value, Expression):
        return value
    return variable(Live.of(value)) if hasattr(value, "ufl_shape") else number(value)


def apply(op: str, *operands: Expression | float) -> Expression:
    """Build a node. Constants are folded and zeros dropped, so a formula depends only on what matters."""
    args = tuple(_wrap(operand) for operand in operands)
    first, last = args[0], args[-1]
    if all(arg.op == "number" for arg in args):
        return number(float(Expression(op, args)({})))
    if op == "where" and first.op == "number":
        return args[1] if first.payload else last
    if op == "where" and last.op == "number" and args[1].equals(last.payload):
        return last
    if (op in ("+", "-") and last.equals(0)) or (op in ("*", "/", "**") and last.equals(1)):
        return first
    if (op == "+" and first.equals(0)) or (op == "*" and (first.equals(1) or last.equals(0))):
        return last
    if op in ("*", "/") and first.equals(0):
        return first
    return Expression(op, args)


def located(points: np.ndarray, t: float = 0.0) -> dict[str, Any]:
    """The variables at `points`, a row each. Coordinates beyond the mesh's dimension are zero."""
    axes = {name: points[:, i] if i < points.shape[1] else 0.0 for i, name in enumerate(COORDINATES)}
    return axes | {"t": t}


def restricted(variables: Mapping[str, Any], index: np.ndarray) -> dict[str, Any]:
    """The variables at some of the points. Scalars hold for all."""
    return {name: value[index] if np.ndim(value) else value for name, value in variables.items()}
