"""From the content of a case file to a model."""

import hashlib
import inspect
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

import tomli_w

from hvi_dolfinx import laws
from hvi_dolfinx.cases import schema
from hvi_dolfinx.cases.reading import read_case
from hvi_dolfinx.errors import InputError, resolve, under
from hvi_dolfinx.expressions import Expression, constant
from hvi_dolfinx.expressions.parser import parse
from hvi_dolfinx.expressions.tree import number
from hvi_dolfinx.meshing import Mesh
from hvi_dolfinx.models import Bonding, Boundary, Contact, Diffusion, Interior, Memory, Solid
from hvi_dolfinx.models.run import Model
from hvi_dolfinx.parallel import agreed, on_root
from hvi_dolfinx.results import Output
from hvi_dolfinx.results.identity import Source
from hvi_dolfinx.solver import Solver
from hvi_dolfinx.stepping import Time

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


@dataclass(frozen=True)
class Case:
    model: Model
    output: Output
    exact: Any
    study: dict[str, Any]
    source: Source


def load_case(path: Path, settings: Sequence[str] = (), comm: MPI.Comm = MPI.COMM_WORLD) -> Case:
    """Collective. Everything that can be checked without the mesh is checked before it is built."""
    file = schema.validated(on_root(comm, lambda: read_case(path, settings)))
    if (file.diffusion is None) == (file.solid is None):
        raise InputError("a case has either a [diffusion] or a [solid] table, even if it is empty")
    for key, wrong in (("contact", file.diffusion), ("interior", file.solid)):
        if wrong is not None and getattr(file, key):
            raise InputError(f"this table is for {'a solid' if key == 'contact' else 'diffusion'}", key)
    builder = _Builder(path.parent, file)
    with agreed(comm):
        given = builder.arguments(file, skip="define")
    recipe = given.pop("mesh")
    if "file" in recipe:
        recipe["file"] = builder.file(recipe["file"])
    with under("mesh"):
        mesh = Mesh(**recipe, comm=comm)
    output, exact, study = (
        given.pop("output", Output()),
        given.pop("exact", {}).get("u"),
        given.pop("study", {}),
    )
    given = {key: value for key, value in given.items() if not isinstance(value, list) or value}
    arguments = given.pop("element", {}) | given.pop("diffusion" if file.diffusion else "solid") | given
    model = (Diffusion if file.diffusion else Solid)(mesh, **arguments)

    content = file.model_dump(exclude_unset=True)
    digests = on_root(
        comm,
        lambda: {name: hashlib.sha256(each.read_bytes()).hexdigest() for name, each in builder.files.items()},
    )
    text = tomli_w.dumps(_with_full_paths(content, builder.files))
    return Case(model, output, exact, study, Source(path.stem, content | {"the file": digests}, text))


def _with_full_paths(value: Any, files: dict[str, Path]) -> Any:
    """So that the resolved case runs from the output folder."""
    if isinstance(value, dict):
        return {
            key: str(files[each].resolve())
            if key in ("file", "table") and each in list(files)
            else _with_full_paths(each, files)
            for key, each in value.items()
        }
    return [_with_full_paths(each, files) for each in value] if isinstance(value, list) else value


class _Builder:
    def __init__(self, folder: Path, file: schema.CaseFile) -> None:
        self.folder = folder
        self.files: dict[str, Path] = {}
        self.defined: dict[str, Expression] = {}
        taken = ["x", "y", "z", "t", "u", "pi", "inf", "and", "or", "not", "free"]
        taken += ["un", "ut", "beta", "pressure"] * bool(file.contact)
        for name, value in (file.define or {}).items():
            with under(f"define.{name}"):
                if name in taken or not name.isidentifier():
                    raise InputError(
                        "this name is built in" if name in taken else "a name has only letters, digits and _"
                    )
                if isinstance(value, bool) or not isinstance(value, str | int | float):
                    raise InputError("expected a number or an expression")
                self.defined[name] = (
                    parse(value, self.defined) if isinstance(value, str) else number(constant(value))
                )

    def file(self, name: str) -> Path:
        path = self.folder / name
        self.files[name] = (
            path if path.exists() else self.folder / name.replace("\\", "/")
        )  # as typed on Windows
        return self.files[name]

    def arguments(self, table: schema.Table, skip: str = "") -> dict[str, Any]:
        result = {}
        for key, value in table:
            if value is not None and key != skip:
                field = type(table).model_fields.get(key)
                marks = field.metadata if field else []
                with under(key):
                    if schema.Verbatim not in marks:
                        value = self.value(value, key)
                    result[key] = _whole(value) if schema.Whole in marks or key == "teeth" else value
        return result

    def value(self, value: Any, key: str) -> Any:
        if isinstance(value, schema.Law):
            return self.law(self.arguments(value))
        if isinstance(value, schema.Table):
            return _CLASSES.get(type(value), dict)(**self.arguments(value))
        if isinstance(value, list | dict):
            result: dict[Any, Any] = {}
            for index, each in enumerate(value) if isinstance(value, list) else value.items():
                with under(f"[{index}]" if isinstance(value, list) else index):
                    result[index] = self.value(each, key)
            return list(result.values()) if isinstance(value, list) else result
        if isinstance(value, str):
            return (
                "free"
                if key == "displacement" and value.strip().lower() == "free"
                else parse(value, self.defined)
            )
        return value

    def law(self, given: dict[str, Any]) -> laws.Law:
        if "name" in given:
            named = {name.replace("_", "-"): getattr(laws, name) for name in laws.__all__ if name != "Law"}
            with under("name"):
                function = named[resolve("law", given.pop("name").replace("_", "-"), named)]
            parameters = inspect.signature(function).parameters
            given = {resolve("parameter", key, parameters): value for key, value in given.items()}
            if missing := [
                key for key, each in parameters.items() if each.default is each.empty and key not in given
            ]:
                raise InputError("this is required", missing[0])
            return function(**given)
        if ("table" in given) == ("pieces" in given) or ("table" in given and "breaks" in given):
            raise InputError("a law has `pieces` (and `breaks`), or a `table`, or a `name`")
        if "pieces" in given:
            return laws.Law(**given)
        with under("table"):
            return laws.Law.from_table(self.file(given["table"]))


def _whole(value: Any) -> Any:
    if isinstance(value, list):
        return [_whole(each) for each in value]
    if isinstance(value, int) and not isinstance(value, bool):
        return value
    if (real := constant(value)) % 1:
        raise InputError(f"expected a whole number, not {real:g}")
    return int(real)
