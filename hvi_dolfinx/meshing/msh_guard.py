"""Making sure that a `.msh` file is a whole mesh, before Gmsh sees it."""

import re
from pathlib import Path

from hvi_dolfinx.errors import InputError
from hvi_dolfinx.textfiles import decode, read_bytes

_FORMAT = re.compile(rb"\$MeshFormat\s+([0-9]+(?:\.[0-9]+)?)[ \t]+([01])[ \t]+[0-9]+[ \t]*(\r?)")
_COMMENTS = re.compile(rb"\A\s*(?:\$Comments\b.*?\$EndComments\s*)?", re.DOTALL)


def copy_msh(path: Path, target: Path) -> float:
    """Copy the file in the form that Gmsh reads best, and return the version of its format."""
    data = _COMMENTS.sub(b"", read_bytes(path), count=1)
    header = _FORMAT.match(data)
    if not header or header[2] == b"0":
        data = _COMMENTS.sub(b"", decode(data, path).encode(), count=1)
        header = _FORMAT.match(data)
    # Whatever does not begin like this, Gmsh would run as a script.
    if not header:
        raise InputError(
            f"{path} does not begin with a whole $MeshFormat line, so it is cut short or is not a Gmsh "
            "mesh: export it again as MSH 4.1 or 2.2"
        )
    version = float(header[1])
    if not (2 <= version < 3 or 4 <= version < 5):
        raise InputError(f"{path} is in MSH version {version:g}: export it as MSH 4.1 or 2.2")
    if header[3]:
        raise InputError(f"{path} is binary, and converting its line ends has damaged it: copy it unchanged")
    # Gmsh accepts some files that end early, and delivers the part it found.
    last = re.search(rb"\$End(\w+)\Z", data[-4096:].rstrip())
    closed = last and re.search(rb"\$" + last[1] + rb"\s", data)
    if not closed or b"$EndElements" not in data:
        raise InputError(f"{path} is cut short, or was saved before meshing: copy or export it again")
    target.write_bytes(data if data.endswith(b"\n") else data + b"\n")
    return version
