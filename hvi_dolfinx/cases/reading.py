"""From a file and the command line's settings to the content of a case."""

import re
import tomllib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from hvi_dolfinx.errors import InputError, unknown
from hvi_dolfinx.textfiles import read_text

# Setting one of these replaces the other.
_ALTERNATIVES = {"time.step": "steps", "time.steps": "step"}
_LISTS = ("boundary", "interior", "contact", "memory")
_MAX_DEPTH = 12
_HINTS = {
    "[“”‘’]": "use straight quotes",
    r'=.*"[^"]*\\': "in a path, write / for \\",
    r'=[^"]*[*/(]': "an expression goes in quotes",
    r"=\s*-?\d+,\d": "write a decimal point, not a comma",
    r"=\s*(True|False|TRUE|FALSE)\b": "true and false are in lower case",
    r"=\s*[A-Za-z]": "a name goes in quotes",
}


def read_case(path: Path, settings: Sequence[str] = ()) -> dict[str, Any]:
    try:
        text = read_text(path)
    except InputError as error:
        raise InputError(error.message.removeprefix(f"{path}: ")) from None
    content = _parsed(text)
    defined = _definitions(content)
    for setting in settings:
        _apply(content, setting)
    # A misspelt definition would change nothing, and a parameter sweep would repeat one case.
    words = {word.casefold() for text in _strings(content) for word in re.findall(r"\w+", text)}
    for name in _definitions(content):
        if name not in defined and name.casefold() not in words:
            raise InputError(f"--set names an {unknown('definition', name, defined)}", f"define.{name}")
    return content


def _definitions(content: dict[str, Any]) -> list[str]:
    table = content.get(_key_in(content, "define"))
    return list(table) if isinstance(table, dict) else []


def _key_in(table: dict[str, Any], key: str) -> str:
    return key if key in table else next((each for each in table if each.casefold() == key.casefold()), key)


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
    hint = next((f"; {hint}" for pattern, hint in _HINTS.items() if re.search(pattern, shown)), "")
    raise InputError(f"not valid TOML: {problem}" + f": {shown}" * bool(shown) + hint)


def _strings(value: Any, depth: int = 0) -> Iterator[str]:
    if depth > _MAX_DEPTH:
        raise InputError("lists or tables are nested too deeply")
    if isinstance(value, str):
        yield value
    for each in value.values() if isinstance(value, dict) else value if isinstance(value, list) else ():
        yield from _strings(each, depth + 1)


def _apply(content: dict[str, Any], setting: str) -> None:
    key, equals, text = (part.strip() for part in setting.partition("="))
    parts = re.findall(r"[^.\[\]\"]+", key)
    if not equals or not parts:
        raise InputError(f"--set takes KEY=VALUE, as in mesh.cells=[64,64], not {setting[:60]!r}")
    holder: Any = content
    for depth, part in enumerate(parts):
        index: Any = part
        above = ".".join(parts[:depth])
        if isinstance(holder, list):
            if part not in map(str, range(len(holder))):
                advice = "pick an entry by its number, from 0" if holder else "set the whole list"
                raise InputError(f"'{above}' is a list of {len(holder)}: {advice}", key)
            index = int(part)
        elif not isinstance(holder, dict):
            raise InputError(f"'{above}' is a value, not a table", key)
        else:
            index = _key_in(holder, part)
            if part.casefold() in _LISTS and "".join(parts[depth + 1 : depth + 2]).isdecimal():
                entries = holder.get(index, [])
                holder[index] = [entries] if isinstance(entries, dict) else entries
        if depth == len(parts) - 1:
            holder[index] = _value(text, key)
        else:
            holder = holder[index] if isinstance(holder, list) else holder.setdefault(index, {})
    if (other := _ALTERNATIVES.get(".".join(parts).casefold())) and isinstance(holder, dict):
        holder.pop(_key_in(holder, other), None)


def _value(text: str, key: str) -> Any:
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        if text[:1] in ("", "[", "{", '"'):
            raise InputError(f"--set was given {text[:60]!r}, which is not a TOML value", key) from None
        return text  # the shell has eaten the quotes of a name or an expression
