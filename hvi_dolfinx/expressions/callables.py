"""A user's Python function whose formula cannot be traced, and what happens when it fails.

Ranks call such a function at different points, so an exception on one would leave the others waiting. The
value is NaN instead, from which a line search can also retreat. The exception is kept, and the block
`reporting_failures` hands it to all ranks. Outside that block it is shown at once as a warning.
"""

from __future__ import annotations

import inspect
import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from enum import IntEnum
from itertools import chain
from typing import TYPE_CHECKING, Any

import numpy as np

from hvi_dolfinx.errors import ConvergenceError, InputError, ModelWarning, unknown
from hvi_dolfinx.expressions.tree import COORDINATES, Expression

if TYPE_CHECKING:
    from mpi4py import MPI


class _Severity(IntEnum):
    UNDEFINED = 0  # such as math.log(-1), for which NumPy gives NaN too
    OUT_OF_RANGE = 1  # the function refuses this argument, as a table does beyond its ends
    BROKEN = 2


@dataclass(frozen=True)
class _Failure:
    severity: _Severity
    message: str


type _Failures = dict[_Severity, tuple[_Failure, Exception]]  # this rank's first of each severity

_failures: ContextVar[_Failures] = ContextVar("failures")  # set only inside `explaining_errors`


def parameter_variables(function: Callable[..., Any], law: bool, known: list[str]) -> list[str]:
    """The variable that each required parameter of a function stands for: the one of its name.

    Args:
        function: A user's function.
        law: Whether it is a piece of a law. Its first parameter is then u, unless it names another variable.
        known: The names of all variables.

    Raises:
        InputError: If a parameter is named after no variable.
    """
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # a built-in function
        return ["u" if law else "x"]
    names = [p.name for p in parameters if p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD]
    if law and names and "u" not in names:
        first_is_the_argument = names == ["x"] or names[0] not in known
        if first_is_the_argument:
            names[0] = "u"
    for name in names:
        if name not in known:
            raise InputError("a function's parameters name its variables: " + unknown("one", name, known))
    return names


class _Point(float):
    """The coordinate x of one point, which also gives x[0], x[1] and x[2]."""

    coordinates: np.ndarray

    def __getitem__(self, index: Any) -> Any:
        return self.coordinates[index]


class UntracedFunction:
    """A function that is evaluated by calling it: on whole arrays if it takes them, else point by point.

    Without y and z, the parameter x holds the rows x[0], x[1], x[2], as in DOLFINx's interpolation.

    Args:
        function: The user's function.
        parameters: The variable that each of its parameters stands for.
        obstacle: What it raised when it was called on symbols.
        almost_everywhere: A formula that equals it except at single points, if one is known.

    Attributes:
        inputs: The variables whose values a call takes, in order.
        obstacle: That error, in words.
        has_integrand: Whether `integrand` gives a formula.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        parameters: list[str],
        obstacle: Exception,
        almost_everywhere: Expression | None = None,
    ) -> None:
        self._function = function
        self._parameters = parameters
        self.obstacle = _described(obstacle)
        self._almost_everywhere = almost_everywhere
        self.has_integrand = almost_everywhere is not None
        self._x_is_a_point = "x" in parameters and "y" not in parameters and "z" not in parameters
        self._warned = False
        self.inputs = [*parameters, "y", "z"] if self._x_is_a_point else parameters

    def __call__(self, *arrays: np.ndarray) -> np.ndarray:
        """The values, for an array of each of the `inputs`. They are NaN where the function fails."""
        shape = np.broadcast_shapes(*(array.shape for array in arrays))
        count = math.prod(shape)
        flat = [np.broadcast_to(array, shape).ravel() for array in arrays]
        columns = dict(zip(self.inputs, flat, strict=True))
        # Many functions take numbers only. If this one fails on those too, that is reported below.
        with suppress(Exception):
            return self._on_arrays(columns, count).reshape(shape)
        values = np.empty(count)
        for i in range(count):
            values[i] = self._at_point({name: column.item(i) for name, column in columns.items()})
        return values.reshape(shape)

    def integrand(self) -> Expression:
        """A formula in the `inputs` that may stand for the function under an integral over space.

        Raises:
            InputError: If none is known.
        """
        if self._almost_everywhere is None:
            raise InputError(
                f"this function must go into a form, but its formula cannot be traced ({self.obstacle}): "
                "write it with arithmetic, NumPy's or UFL's elementary functions and numpy.where, or as a "
                "string"
            )
        return self._almost_everywhere

    def _on_arrays(self, columns: dict[str, np.ndarray], count: int) -> np.ndarray:
        arguments = {name: columns[name].copy() for name in self._parameters}  # it may write to them
        if self._x_is_a_point:
            arguments["x"] = np.array([columns[axis] for axis in COORDINATES])
        result = np.asarray(self._function(*(arguments[name] for name in self._parameters)))
        if result.size == 1 and count > 1:
            # It has reduced over all the points, as numpy.linalg.norm(x) does.
            singles = ({name: column[i : i + 1] for name, column in columns.items()} for i in range(count))
            return np.concatenate([self._on_arrays(single, 1) for single in singles])
        if result.dtype == object:
            result = np.array([float(each) for each in result.flat])  # a cast would turn None into NaN
        return np.broadcast_to(result.astype(float, casting="same_kind"), count)

    def _at_point(self, values: dict[str, float]) -> float:
        arguments = dict(values)
        if self._x_is_a_point:
            point = _Point(values["x"])
            point.coordinates = np.array([values[axis] for axis in COORDINATES])
            arguments["x"] = point
        try:
            result = self._function(*(arguments[name] for name in self._parameters))
            if isinstance(result, complex):  # Python's fractional power of a negative number
                return result.real if result.imag == 0 else math.nan
            return float(result)
        except Exception as error:
            self._record(error, values)
            return math.nan

    def _record(self, error: Exception, values: dict[str, float]) -> None:
        """Keep a failure for `reporting_failures`, or else warn of it."""
        severity = _severity(error)
        failures = _failures.get(None)
        if failures is not None:
            if severity not in failures:
                failures[severity] = (_Failure(severity, self._message(error, values)), error)
        elif severity > _Severity.UNDEFINED and not self._warned:
            self._warned = True
            _warn_on_this_rank(self._message(error, values))

    def _message(self, error: Exception, values: dict[str, float]) -> str:
        name = getattr(self._function, "__name__", type(self._function).__name__)
        place = ", ".join(f"{variable} = {value:g}" for variable, value in values.items())
        return f"the function {name} failed at {place} with {_described(error)}"


@contextmanager
def reporting_failures(comm: MPI.Comm) -> Iterator[None]:
    """Tell all ranks what a user's function raised on any of them. Collective.

    If the block fails, its error gains the function's message. If it succeeds all the same, an argument that
    the function refused (ValueError, LookupError) is a warning, and one outside the domain of arithmetic or
    of `math` is no fault.

    Raises:
        InputError: If a function raised anything else.
    """
    with explaining_errors(comm) as failures:
        yield
    worst = _worst(comm, failures)
    if worst is None:
        return
    if worst.severity == _Severity.BROKEN:
        raise InputError(worst.message) from _cause(failures)
    if worst.severity == _Severity.OUT_OF_RANGE and comm.rank == 0:
        _warn_on_this_rank(worst.message)


@contextmanager
def explaining_errors(comm: MPI.Comm | None = None) -> Iterator[_Failures]:
    """Only add a function's message to an error of the block, which may try arguments that no one meant.

    Args:
        comm: The ranks on all of which the block raises, if it does. By default this rank alone.
    """
    failures: _Failures = {}
    token = _failures.set(failures)
    try:
        yield failures
    except (InputError, ConvergenceError) as error:
        worst = _worst(comm, failures)
        if worst is None:
            raise
        if isinstance(error, InputError):
            raise InputError(f"{error.message}; {worst.message}", error.key) from _cause(failures)
        raise ConvergenceError(f"{error}; {worst.message}") from _cause(failures)
    finally:
        _failures.reset(token)


def _worst(comm: MPI.Comm | None, failures: _Failures) -> _Failure | None:
    """The most severe failure on any rank."""
    own = [failure for failure, _ in failures.values()]
    everyones = own if comm is None else chain.from_iterable(comm.allgather(own))
    return max(everyones, key=lambda each: each.severity, default=None)


def _cause(failures: _Failures) -> Exception | None:
    """This rank's most severe exception, for its traceback."""
    return failures[max(failures)][1] if failures else None


def _severity(error: Exception) -> _Severity:
    if isinstance(error, ArithmeticError) or str(error) == "math domain error":
        return _Severity.UNDEFINED
    if isinstance(error, ValueError | LookupError):
        return _Severity.OUT_OF_RANGE
    return _Severity.BROKEN


def _described(error: Exception) -> str:
    return f"{type(error).__name__}: {error}"


def _warn_on_this_rank(message: str) -> None:
    """A filter that turns warnings into errors must not stop one rank alone."""
    message += "; it counts as undefined there"
    try:
        warnings.warn(message, ModelWarning, stacklevel=2)
    except ModelWarning as warning:
        warnings.showwarning(warning, ModelWarning, __file__, 0)
