"""The examples that come with the package."""

from contextlib import suppress
from pathlib import Path

from hvi_dolfinx.errors import InputError, resolve

FOLDER = Path(__file__).parent / "examples"


def examples() -> dict[str, Path]:
    """The case files of the examples, by name."""
    return {path.stem: path for path in sorted(FOLDER.glob("*.toml"))}


def headline(path: Path) -> str:
    """The comment on an example's first line, which says what it is."""
    return path.read_text(encoding="utf-8").partition("\n")[0].lstrip("# ")


def find_case(name: str) -> Path:
    """The case file with this path, or else the bundled example with this name.

    Raises:
        InputError: If there is neither.
    """
    path = Path(name)
    with suppress(OSError):  # such as a name that is too long
        if path.exists() and not path.is_dir():
            return path
        if name not in examples() and Path(f"{name}.toml").is_file():
            raise InputError(f"there is no such case file; did you mean '{name}.toml'?")
    if path.suffix or len(path.parts) > 1:
        raise InputError("there is no such case file")
    return examples()[resolve("case file or example", name, examples())]
