"""From the tables of a case file to the objects and expressions that they stand for."""

import inspect
import math
from contextlib import suppress
from pathlib import Path
from typing import Any

from hvi_dolfinx import laws
from hvi_dolfinx.cases import schema
from hvi_dolfinx.errors import InputError, resolve, under
from hvi_dolfinx.expressions import Expression, constant, expression
from hvi_dolfinx.expressions.parser import VARIABLES, parse
from hvi_dolfinx.physics import Bonding, Boundary, Contact, Interior, Memory
from hvi_dolfinx.results import Output
from hvi_dolfinx.solver import Solver
from hvi_dolfinx.stepping import Time

LARGEST = 1e100  # so that a product of three is still a number
_UNBOUNDED = ("lower", "upper", "gap")  # the keys that may be infinite
_PARAMETER_COUNT = schema.Whole(most=1000)

_CLASSES: dict[type, Any] = {
    schema.Boundary: Boundary,
    schema.Interior: Interior,
    schema.Contact: Contact,
    schema.Bonding: Bonding,
    schema.Memory: Memory,
    schema.Time: Time,
    schema.Solver: Solver,
    schema.Output: Output,
}


class Builder:
    """Not collective. `files` collects the files that the case names."""

    def __init__(self, folder: Path, file: schema.CaseFile) -> None:
        self.folder = folder
        self.files: dict[str, Path] = {}
        self.defined: dict[str, Expression] = {}
        taken = ["x", "y", "z", "t", "u", "pi", "inf", "and", "or", "not", "free"]
        taken += ["un", "ut", "beta", "pressure"] * bool(file.contact)
        for name, value in (file.define or {}).items():
            with under(f"define.{name}"):
                if name in taken:
                    raise InputError("this name is built in")
                if not name.isidentifier():
                    raise InputError("a name has only letters, digits and _")
                self.defined[name] = self.scalar(value)

    def file(self, name: str) -> Path:
        self.files[name] = self.folder / name.replace("\\", "/")  # as typed on Windows
        with suppress(OSError):
            if (self.folder / name).exists():
                self.files[name] = self.folder / name
        return self.files[name]

    def arguments(self, table: schema.Table) -> dict[str, Any]:
        result = {}
        for key, value in table:
            if value is not None and (key != "define" or not isinstance(table, schema.CaseFile)):
                field = type(table).model_fields.get(key)
                marks = field.metadata if field else []
                with under(key):
                    result[key] = value if schema.Verbatim in marks else self.value(value, key)
                    for mark in marks:
                        # An empty list of runs turns that table of a study off.
                        if isinstance(mark, schema.Whole) and not (
                            value == [] and type(table) is schema.Study
                        ):
                            result[key] = _whole(result[key], mark, mark.depth)
        return result

    def value(self, value: Any, key: str) -> Any:
        if isinstance(value, schema.Law):
            return self.law(self.arguments(value))
        if isinstance(value, schema.Table):
            return _CLASSES.get(type(value), dict)(**self.arguments(value))
        if isinstance(value, list | dict):
            result: dict[Any, Any] = {}
            for index, each in enumerate(value) if isinstance(value, list) else value.items():
                with under(f"[{index}]" if isinstance(value, list) else str(index)):
                    result[index] = self.value(each, key)
            return list(result.values()) if isinstance(value, list) else result
        if key == "displacement" and isinstance(value, str) and value.strip().lower() == "free":
            return "free"
        formula = self.scalar(value)
        if not formula.variables and key not in _UNBOUNDED:
            constant(formula)
        return formula if isinstance(value, str) else value

    def scalar(self, value: Any) -> Expression:
        formula = expression(parse(value, self.defined) if isinstance(value, str) else value, VARIABLES)
        if formula.op == "number" and LARGEST < abs(formula.payload) < math.inf:
            raise InputError(
                f"{formula.payload:g} is too large to compute with; the limit is {LARGEST:g}, "
                "and a bound may be inf"
            )
        return formula

    def law(self, given: dict[str, Any]) -> laws.Law:
        if "name" in given:
            return _named_law(given.pop("name"), given)
        if ("table" in given) == ("pieces" in given) or ("table" in given and "breaks" in given):
            raise InputError("a law has `pieces` (and `breaks`), or a `table`, or a `name`")
        if "pieces" in given:
            return laws.Law(**given)
        with under("table"):
            return laws.Law.from_table(self.file(given["table"]))


def _named_law(name: str, given: dict[str, Any]) -> laws.Law:
    named = {each.replace("_", "-"): getattr(laws, each) for each in laws.__all__ if each != "Law"}
    with under("name"):
        function = named[resolve("law", name.replace("_", "-"), named)]
    parameters, arguments = inspect.signature(function).parameters, {}
    readers: dict[type, Any] = {int: lambda value: _whole(value, _PARAMETER_COUNT, 0), float: constant}
    for key, value in given.items():
        with under(key):
            parameter = parameters[resolve("parameter", key, parameters)]
            if parameter.name in arguments:
                raise InputError(f"'{parameter.name}' is given twice, in different letter case")
            arguments[parameter.name] = readers.get(parameter.annotation, expression)(value)
    for key, parameter in parameters.items():
        if parameter.default is parameter.empty and key not in arguments:
            raise InputError("this is required", key)
    try:
        return function(**arguments)
    except OverflowError:
        raise InputError("with these parameters the law's values are too large") from None


def _whole(value: Any, mark: schema.Whole, depth: int) -> Any:
    if isinstance(value, list) and value and depth:
        return [_whole(each, mark, depth - 1) for each in value]
    if (real := constant(value)) % 1 or not mark.least <= real <= mark.most:
        raise InputError(f"expected a whole number from {mark.least} to {mark.most:,}, not {real:.12g}")
    return int(real)
