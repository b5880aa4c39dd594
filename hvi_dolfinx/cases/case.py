"""From a case file to a model."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

import tomli_w

from hvi_dolfinx.cases import schema
from hvi_dolfinx.cases.builder import Builder
from hvi_dolfinx.cases.reading import read_case
from hvi_dolfinx.errors import InputError, under
from hvi_dolfinx.expressions import expression
from hvi_dolfinx.expressions.tree import COORDINATES
from hvi_dolfinx.meshing import Mesh
from hvi_dolfinx.parallel import agreed, on_root
from hvi_dolfinx.physics import Diffusion, Solid
from hvi_dolfinx.problem.model import Model
from hvi_dolfinx.problem.result import as_points
from hvi_dolfinx.results import Output
from hvi_dolfinx.results.identity import Source, described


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
    with agreed(comm):
        builder = Builder(path.parent, file)
        given = builder.arguments(file)
    with under("element.degree"):
        expression(given.get("element", {}).get("degree", 1), COORDINATES)
    recipe = given.pop("mesh")
    if "file" in recipe:
        recipe["file"] = builder.file(recipe["file"])
    with under("mesh"):
        mesh = Mesh(**recipe, comm=comm)
    output, study = given.pop("output", Output()), given.pop("study", {})
    with under("output.probes"):
        as_points(output.probes, mesh.dim)
    exact = given.pop("exact", {}).get("u")
    given = {key: value for key, value in given.items() if not isinstance(value, list) or value}
    arguments = given.pop("element", {}) | given.pop("diffusion" if file.diffusion else "solid") | given
    model = (Diffusion if file.diffusion else Solid)(mesh, **arguments)
    source = _source(path.stem, file.model_dump(exclude_unset=True), builder.files, mesh)
    return Case(model, output, exact, study, source)


def _source(name: str, content: dict[str, Any], files: dict[str, Path], mesh: Mesh) -> Source:
    """A file is known by its content, so that a run can be resumed after its case has moved."""
    digests = on_root(mesh.comm, lambda: {key: _digest(path) for key, path in files.items()})
    identity = _with_files(content, digests)
    if "file" in content["mesh"]:  # it may include other files, and another Gmsh may mesh it otherwise
        identity["the mesh"] = described(mesh)
    paths = {key: str(path.resolve()) for key, path in files.items()}
    return Source(name, identity, tomli_w.dumps(_with_files(content, paths)))


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return "sha256:" + hashlib.file_digest(file, "sha256").hexdigest()


def _with_files(value: Any, files: Mapping[str, str], key: str = "") -> Any:
    """The content with each file's name replaced."""
    if isinstance(value, dict):
        return {name: _with_files(each, files, name) for name, each in value.items()}
    if isinstance(value, list):
        return [_with_files(each, files) for each in value]
    return files.get(value, value) if key in ("file", "table") else value
