"""Copies of `.geo` scripts that cannot run programs or write files.

Gmsh never reads the original. When it skips a branch or repeats a loop it does not find comments and
strings quite as its lexer does, so text that looks inert can be run. The copy has no comments, and each
string stands at the start of a line, where every part of Gmsh takes it for a string.
"""

import re
from pathlib import Path
from typing import NamedTuple

from hvi_dolfinx.errors import InputError
from hvi_dolfinx.meshing.msh_guard import copy_msh
from hvi_dolfinx.textfiles import read_text

_TOKEN = re.compile(
    r"""(?P<comment>//[^\n]*|/\*.*?\*/)|(?P<string>"[^"]*"|'[^']*')|(?P<unclosed>/\*|["'])"""
    r"|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[Ee][-+]?[0-9]+)?)|(?P<word>[A-Za-z_][A-Za-z_0-9]*)"
    r"|(?P<space>\s+)|(?P<sign>[-+*/=!<>]=|\+\+|--|<<|>>|&&|\|\||::|\.\.\.|.)",
    re.DOTALL,
)
_LONGEST = 1000  # bytes; Gmsh ends a string at 1023 and runs the rest
_DEEPEST = 30

_RUNS, _WRITES = "runs a program", "writes or deletes files"
# Commands only when an operand follows; otherwise they are variables, or the category of an option.
_COMMANDS = {
    **dict.fromkeys(["System", "SystemCall", "NonBlockingSystemCall", "SendToServer"], _RUNS),
    **dict.fromkeys(["Save", "Print", "CreateDir", "DeleteFile", "RenameFile"], _WRITES),
}
_WORDS = {
    **dict.fromkeys(["OnelabRun", "ExternalProcess", "CommandLine"], _RUNS),
    **dict.fromkeys(["LogFileName", "ErrorFileName", "TmpFileName", "AutomaticMeshSizeField"], _WRITES),
    **dict.fromkeys(["OptionsFileName", "SessionFileName"], _WRITES),
    **dict.fromkeys(["StringToName", "S2N"], "can spell any command"),
    **dict.fromkeys(["Exit", "Sleep"], "stops Gmsh"),
}
# Gmsh stops skipping at these words even inside a name, and reads on from the digit.
_SPLIT_NAME = re.compile(r"(EndFor|EndIf|ElseIf|Else|Return)[0-9]")
_LOADERS = ("Include", "Merge", "MergeWithBoundingBox")
_READERS = ("ShapeFromFile", "ListFromFile", "FileExists", "FileName")
_SHAPES = (".step", ".stp", ".iges", ".igs", ".brep", ".stl")
_SCRIPTS = (".geo", ".geo_unrolled", ".pos")


class _Token(NamedTuple):
    kind: str
    text: str
    line: int


class Scripts:
    """The checked copies, in `folder`, of a script and of all that it includes or merges."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._names: dict[tuple[Path, str], str] = {}
        self._lines: dict[str, list[int]] = {}  # for each line of a copy, that of its original

    def copy(self, path: Path, suffix: str = ".geo", parents: tuple[Path, ...] = ()) -> str:
        """The name of the copy of `path`; `suffix` says what Gmsh is to take it for."""
        path = path.parent.resolve() / path.name if parents else path
        if path.resolve() in parents or len(parents) > _DEEPEST:
            raise InputError(f"{path} includes itself, or is nested too deeply: remove that Include")
        if (path, suffix) in self._names:
            return self._names[path, suffix]
        name = self._names[path, suffix] = f"input{len(self._names)}{suffix}"
        if parents and not path.exists():
            return name  # an error only if Gmsh gets to that line
        if suffix == ".geo":
            text, self._lines[name] = _laid_out(self._checked(path, (*parents, path.resolve())))
            (self._folder / name).write_bytes(text.encode())
        elif suffix == ".msh":
            copy_msh(path, self._folder / name)
        else:
            (self._folder / name).symlink_to(path)
        return name

    def in_original_terms(self, message: str) -> str:
        """A message of Gmsh's, with the user's file names and line numbers."""
        paths = {name: path for (path, _), name in self._names.items()}

        def original(match: re.Match[str]) -> str:
            if match[1] not in paths:
                return match[0]
            lines = self._lines.get(match[1])
            place = f", line {lines[min(int(match[2]), len(lines)) - 1]}" if match[2] and lines else ""
            return f"'{paths[match[1]]}'{place}"

        return re.sub(r"'[^']*?(input[0-9]+\.\w+)'(?:, line ([0-9]+))?", original, message)

    def _checked(self, path: Path, parents: tuple[Path, ...]) -> list[_Token]:
        tokens = _tokens(path)
        for i, token in enumerate(tokens):
            if token.kind != "word":
                continue
            place, ahead = f"{path}, line {token.line}", tokens[i + 1 : i + 3]
            if harm := _harm(tokens, i):
                raise InputError(
                    f"{place}: {token.text} is refused because it {harm}: remove it, or run Gmsh on the "
                    "script yourself and give the .msh file"
                )
            if token.text in _LOADERS and ahead[0].kind in ("word", "string"):
                if ahead[0].kind != "string" or ahead[1].text != ";":
                    raise InputError(
                        f"{place}: the file after {token.text} cannot be checked: give its name in quotes"
                    )
                source = path.parent / ahead[0].text[1:-1]
                suffix = source.suffix.lower()
                if token.text == "Include" or suffix in _SCRIPTS:
                    suffix = ".geo"
                elif suffix not in (".msh", *_SHAPES):
                    known = ", ".join((".msh", *_SCRIPTS, *_SHAPES))
                    raise InputError(f"{place}: {token.text} of {source.name} is refused: use one of {known}")
                tokens[i + 1] = _string(self.copy(source, suffix, parents), ahead[0].line, place)
            # The copy lies elsewhere, so the names of data files must not be relative.
            elif token.text in _READERS and ahead[1].kind == "string":
                tokens[i + 2] = _string(path.parent.resolve() / ahead[1].text[1:-1], ahead[1].line, place)
            elif token.text in ("CurrentDir", "CurrentDirectory"):
                tokens[i] = _string(f"{path.parent.resolve()}/", token.line, place)
        return tokens


def _tokens(path: Path) -> list[_Token]:
    tokens, line = [], 1
    for match in _TOKEN.finditer(read_text(path)):
        kind, text = str(match.lastgroup), match[0]
        if kind == "unclosed":
            raise InputError(f"{path}, line {line}: the {text} is never closed: close it")
        if kind not in ("comment", "space"):
            if len(text.encode()) > _LONGEST:
                raise InputError(f"{path}, line {line}: a {kind} is longer than {_LONGEST} bytes: shorten it")
            tokens.append(_Token(kind, text.replace("\n", " "), line))
        line += text.count("\n")
    return tokens + [_Token("end", "", line)] * 2


def _harm(tokens: list[_Token], i: int) -> str | None:
    """Why the word at `i` is refused, if it is."""
    word, following = tokens[i].text, tokens[i + 1]
    if word in _COMMANDS and following.kind in ("word", "string"):
        return _COMMANDS[word]
    if word == "Solver" and following.text == ".":
        return "sets up a program to run"
    if word == "Plugin" and tokens[i + 2].text != "Crack":
        return "may write files"
    if _SPLIT_NAME.search(word):
        return "can hide a command"
    if word == "Printf":
        depth = 0
        for j in range(i + 1, len(tokens)):
            depth += (tokens[j].text in ("(", "[")) - (tokens[j].text in (")", "]"))
            if tokens[j].text in (">", ">>") and depth <= 0:
                return "writes to a file here"
            if tokens[j].text in (";", "Printf"):
                break
    return _WORDS.get(word)


def _string(value: Path | str, line: int, place: str) -> _Token:
    text = str(value)
    if re.search(r'["\r\n]', text) or len(text.encode()) > _LONGEST:
        raise InputError(f"{place}: Gmsh cannot be given the path {text}: move or rename the file")
    return _Token("string", f'"{text}"', line)


def _laid_out(tokens: list[_Token]) -> tuple[str, list[int]]:
    parts, lines, width = [], [1], 0
    for token in tokens:
        # Gmsh repeats a loop from where its buffer ended: in a very long line, that is inside a token.
        if token.line != lines[-1] or token.kind == "string" or width > 4 * _LONGEST:
            parts.append("\n" + " " * 8)  # more than Gmsh looks ahead while it skips
            lines.append(token.line)
            width = 0
        parts.append(token.text + " ")
        width += len(parts[-1].encode())
    return "".join(parts) + "\n\n", lines
