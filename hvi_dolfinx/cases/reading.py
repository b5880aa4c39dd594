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
# For a line that is not TOML: what it may look like, and the advice then.
_HINTS = {
    "[“”‘’]": "use straight quotes",
    r'=.*"[^"]*\\': "in a path, write / for \\",
    r'=[^"]*[*/(]': "an expression goes in quotes",
    r"=\s*-?\d+,\d": "write a decimal point, not a comma",
    r"=\s*(True|False|TRUE|FALSE)\b": "true and false are in lower case",
    r"=\s*[A-Za-z]": "a name goes in quotes",
}


def read_case(path: Path, settings: Sequence[str] = ()) -> dict[str, Any]:
    """The tables of a case file as dictionaries, before their keys are checked.

    Args:
        path: The TOML file.
        settings: Changes to it, each KEY=VALUE as `--set` takes them.

    Raises:
        InputError: If the file is not TOML, or a setting does not fit it.
    """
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


def place_of_key(key: str, path: Path, settings: Sequence[str]) -> str:
    """Where a key gets its value, for a message: "line 12", or "--set".

    Args:
        key: The last part of a dotted key.
        path: The TOML file.
        settings: The changes to it, which take precedence.
    """
    assignment = re.compile(rf"""(?:^|[\s{{,.])["']?{re.escape(key)}["']?\s*=""", re.IGNORECASE)
    if any(map(assignment.search, settings)):
        return "--set"
    for number, line in enumerate(read_text(path).split("\n"), 1):
        found = assignment.search(line)
        if found and "#" not in re.sub(r""""[^"]*"|'[^']*'""", "", line[: found.start()]):
            return f"line {number}"
    return "a key spelt with escapes"


def _definitions(content: dict[str, Any]) -> list[str]:
    """The names in `[define]`."""
    table = content.get(_key_in(content, "define"))
    return list(table) if isinstance(table, dict) else []


def _key_in(table: dict[str, Any], key: str) -> str:
    """`key` in the letter case in which the table has it, if it does."""
    if key in table:
        return key
    return next((each for each in table if each.casefold() == key.casefold()), key)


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
    raise InputError(_syntax_message(problem, tidied))


def _syntax_message(problem: str, text: str) -> str:
    """The message of TOML's reader, with the line that it names and a likely remedy."""
    message = f"not valid TOML: {problem}"
    number = re.search(r"at line (\d+)", problem)
    line = text.split("\n")[int(number[1]) - 1].strip()[:80] if number else ""
    if not line:
        return message
    for pattern, hint in _HINTS.items():
        if re.search(pattern, line):
            return f"{message}: {line}; {hint}"
    return f"{message}: {line}"


def _strings(value: Any, depth: int = 0) -> Iterator[str]:
    """All the texts in a value, at any depth."""
    if depth > _MAX_DEPTH:
        raise InputError("lists or tables are nested too deeply")
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        for each in value.values() if isinstance(value, dict) else value:
            yield from _strings(each, depth + 1)


def _apply(content: dict[str, Any], setting: str) -> None:
    """Change the content as one `--set KEY=VALUE` says. Missing tables are added on the way."""
    key, equals, text = (part.strip() for part in setting.partition("="))
    parts = re.findall(r"[^.\[\]\"]+", key)
    if not equals or not parts:
        raise InputError(f"--set takes KEY=VALUE, as in mesh.cells=[64,64], not {setting[:60]!r}")
    parent: Any = content
    for depth, part in enumerate(parts[:-1]):
        index = _index_in(parent, part, ".".join(parts[:depth]), key)
        if isinstance(parent, dict):
            is_entry = part.casefold() in _LISTS and parts[depth + 1].isdecimal()
            child = parent.setdefault(index, [] if is_entry else {})
            if is_entry and isinstance(child, dict):  # [boundary] stands for one [[boundary]]
                parent[index] = [child]
        parent = parent[index]
    index = _index_in(parent, parts[-1], ".".join(parts[:-1]), key)
    parent[index] = _value(text, key)
    replaced = _ALTERNATIVES.get(".".join(parts).casefold())
    if replaced:
        parent.pop(_key_in(parent, replaced), None)


def _index_in(parent: Any, part: str, parent_key: str, key: str) -> Any:
    """What one part of the dotted `key` selects: a position in a list, or a key of a table."""
    if isinstance(parent, dict):
        return _key_in(parent, part)
    if not isinstance(parent, list):
        raise InputError(f"'{parent_key}' is a value, not a table", key)
    if part not in map(str, range(len(parent))):
        advice = "pick an entry by its number, from 0" if parent else "set the whole list"
        raise InputError(f"'{parent_key}' is a list of {len(parent)}: {advice}", key)
    return int(part)


def _value(text: str, key: str) -> Any:
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        if text[:1] in ("", "[", "{", '"'):
            raise InputError(f"--set was given {text[:60]!r}, which is not a TOML value", key) from None
        return text  # the shell has eaten the quotes of a name or an expression
