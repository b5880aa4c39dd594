"""From a file and the command line's settings to the content of a case."""

import re
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hvi_dolfinx.errors import InputError
from hvi_dolfinx.textfiles import read_text

# Setting one of these replaces the other.
_ALTERNATIVES = {("time", "step"): "steps", ("time", "steps"): "step"}
_MAX_DEPTH = 12


def read_case(path: Path, settings: Sequence[str] = ()) -> dict[str, Any]:
    try:
        text = read_text(path)
    except InputError as error:
        raise InputError(error.message.removeprefix(f"{path}: ")) from None
    content = _parsed(text)
    for setting in settings:
        _apply(content, setting)
    _require_shallow(content, 0)
    return content


def _parsed(text: str) -> dict[str, Any]:
    # Text pasted from a web page brings no-break spaces, and perhaps its code fence.
    tidied = re.sub(r"(?m)^```\w*[ \t]*$", "", text.replace("\N{NO-BREAK SPACE}", " "))
    for attempt in (text, tidied):
        try:
            return tomllib.loads(attempt)
        except RecursionError:
            raise InputError("lists or tables are nested too deeply") from None
        except ValueError as error:
            problem = str(error)
    line = re.search(r"at line (\d+)", problem)
    shown = tidied.split("\n")[int(line[1]) - 1].strip()[:80] if line else ""
    hint = (
        "; use straight quotes"
        if re.search("[“”‘’]", shown)
        else "; an expression goes in quotes"
        if re.search(r"=[^\"]*[*/(]", shown)
        else ""
    )
    raise InputError(f"not valid TOML: {problem}" + f": {shown}" * bool(shown) + hint)


def _require_shallow(value: Any, depth: int) -> None:
    if depth > _MAX_DEPTH:
        raise InputError("lists or tables are nested too deeply")
    for each in value.values() if isinstance(value, dict) else value if isinstance(value, list) else ():
        _require_shallow(each, depth + 1)


def _apply(content: dict[str, Any], setting: str) -> None:
    key, equals, text = (part.strip() for part in setting.partition("="))
    parts = re.findall(r"[^.\[\]\"]+", key)
    if not equals or not parts:
        raise InputError(f"--set takes KEY=VALUE, as in mesh.cells=[64,64], not {setting[:60]!r}")
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        if text[:1] in ("", "[", "{", '"'):
            raise InputError(f"--set was given {text[:60]!r}, which is not a TOML value", key) from None
        value = text  # the shell has eaten the quotes of a name or an expression
    holder: Any = content
    for depth, part in enumerate(parts, start=1):
        index: Any = part
        if isinstance(holder, list):
            if not part.isdecimal() or int(part) >= len(holder):
                raise InputError(
                    f"'{'.'.join(parts[: depth - 1])}' is a list of {len(holder)}: pick an entry by its number, from 0",
                    key,
                )
            index = int(part)
        elif not isinstance(holder, dict):
            raise InputError(f"'{'.'.join(parts[: depth - 1])}' is a value, not a table", key)
        elif part not in holder and parts[0] != "define":
            index = next((each for each in holder if each.casefold() == part.casefold()), part)
        if depth == len(parts):
            holder[index] = value
        else:
            holder = holder[index] if isinstance(holder, list) else holder.setdefault(index, {})
    if (other := _ALTERNATIVES.get(tuple(parts))) is not None:  # type: ignore[arg-type]
        holder.pop(other, None)
