"""The tables and keys of a case file. What the values mean is checked by the classes that they go to."""

import re
import typing
from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError, model_validator
from pydantic_core import PydanticCustomError

from hvi_dolfinx.errors import InputError, resolve


class Verbatim:
    """Marks a key that takes names or flags, not numbers and expressions."""


@dataclass(frozen=True)
class Whole:
    """Marks a key whose numbers are whole, and may stand in lists nested `depth` deep."""

    least: int = 1
    depth: int = 0
    most: int = 10**9


def _names(value: Any) -> Any:
    if not all(
        isinstance(each, str | int) and not isinstance(each, bool)
        for each in (value if isinstance(value, list) else [value])
    ):
        raise ValueError("expected a name, a number, or a list of them")
    return value


def _printable(value: str | None) -> str | None:
    if value is not None and (not value.strip() or re.search(r"[\x00-\x1f\ud800-\udfff]", value)):
        hint = "; in a path, write / for \\" if value.strip() else ""
        raise ValueError(f"expected a name, not {value[:60]!r}{hint}")
    return value


Name = Annotated[str | None, AfterValidator(_printable), Verbatim]
On = Annotated[Any, AfterValidator(_names), Verbatim]
Count = Annotated[Any, Whole()]
Cells = Annotated[Any, Whole(depth=1)]
Refinements = Annotated[Any, Whole(least=0, most=30)]


class Table(BaseModel):
    model_config = ConfigDict(strict=True, extra="forbid", defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        if cls is Law and (name := next((key for key in given if key.casefold() == "name"), "")):
            return {"name" if key == name else key: value for key, value in given.items()}
        result = {}
        for key, value in given.items():
            try:
                name = resolve("key", key, cls.model_fields)
                if name in result:
                    raise InputError(f"'{name}' is given twice, in different letter case")
            except InputError as error:
                raise PydanticCustomError("key", "{text}", {"text": error.message, "key": key}) from None
            # [boundary] for [[boundary]] can only mean one entry.
            single = isinstance(value, dict) and typing.get_origin(cls.model_fields[name].annotation) is list
            result[name] = [value] if single else value
        return result


class Law(Table):
    model_config = ConfigDict(extra="allow")  # the parameters of a named law

    breaks: list | None = None
    pieces: list | None = None
    table: Name = None
    name: Name = None


class Mesh(Table):
    corners: list | None = None
    cells: Cells = None
    lines: list | None = None
    file: Name = None
    cell: Name = None
    diagonal: Name = None
    refine: Refinements = None


class Element(Table):
    degree: Any = None


class Diffusion(Table):
    conductivity: Any = None
    reaction: Any = None
    capacity: Any = None
    velocity: Any = None
    exponent: Any = None
    source: Any = None
    stabilization: Name = None


class Moduli(Table):
    young: Any = None
    poisson: Any = None
    lame: Any = None


class Memory(Moduli):
    kernel: Any


class Solid(Moduli):
    plane: Name = None
    body_force: Any = None
    memory: list[Memory] = Field(default_factory=list)


class Entry(Table):
    on: On
    within: Any = None
    name: Name = None


class Interior(Entry):
    on: On = "all"
    law: Law | None = None
    lower: Any = None
    upper: Any = None


class Boundary(Entry):
    value: Any = None
    inflow: Any = None
    law: Law | None = None
    lower: Any = None
    upper: Any = None
    displacement: list | None = None
    traction: Any = None


class Bonding(Table):
    initial: Any = None
    rate: Any = None


class Contact(Entry):
    gap: Any = None
    normal: Law | None = None
    friction: Law | None = None
    bonding: Bonding | None = None


class Time(Table):
    start: Any = None
    end: Any
    steps: Count = None
    step: Any = None
    initial: Any = None
    scheme: Name = None
    stages: Count = None


class Solver(Table):
    tolerance: Any = None
    regularization: Any = None
    path: Name = None
    start: Name = None
    petsc: Annotated[dict[str, str | bool | int | float] | None, Verbatim] = None


class Output(Table):
    probes: list | None = None
    every: Count = None
    times: list | None = None
    fields: Annotated[bool | None, Verbatim] = None
    checkpoint_seconds: Any = None


class Exact(Table):
    u: Any


class Reference(Table):
    cells: Cells = None
    steps: Count = None
    refine: Refinements = None


class Study(Table):
    cells: Annotated[list | None, Whole(depth=2)] = None
    steps: Annotated[list | None, Whole(depth=1)] = None
    refine: Annotated[list | None, Whole(least=0, depth=1, most=30)] = None
    reference: Reference | None = None
    norm: Name = None
    time_norm: Name = None


class CaseFile(Table):
    define: dict[str, Any] | None = None
    mesh: Mesh
    element: Element | None = None
    diffusion: Diffusion | None = None
    solid: Solid | None = None
    boundary: list[Boundary] = Field(default_factory=list)
    interior: list[Interior] = Field(default_factory=list)
    contact: list[Contact] = Field(default_factory=list)
    time: Time | None = None
    solver: Solver | None = None
    output: Output | None = None
    exact: Exact | None = None
    study: Study | None = None


_EXPECTED = {
    "list_type": "a list",
    "model_type": "a table",
    "dict_type": "a table",
    "string_type": "a string",
    "bool_type": "true or false",
}


def validated(content: dict[str, Any]) -> CaseFile:
    try:
        return CaseFile.model_validate(content)
    except ValidationError as failure:
        error = failure.errors()[0]
    place = [
        *error["loc"][: 3 if "petsc" in error["loc"] else None],
        *([error["ctx"]["key"]] if error["type"] == "key" else []),
    ]
    key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in place).lstrip(".")
    if error["type"] in _EXPECTED:
        raise InputError(f"expected {_EXPECTED[error['type']]}, not {str(error['input'])[:60]!r}", key)
    raise InputError(
        "this is required" if error["type"] == "missing" else error["msg"].removeprefix("Value error, "), key
    )
