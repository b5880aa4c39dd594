"""A Gmsh script as tokens, cut where Gmsh's lexer cuts it, and its text again from those tokens."""

import re
from pathlib import Path
from typing import NamedTuple

from hvi_dolfinx.errors import InputError
from hvi_dolfinx.meshing.readers.geo_words import LOADERS
from hvi_dolfinx.textfiles import read_text

LONGEST = 1000  # bytes in a token; Gmsh ends a string at 1023, and runs the rest

# A string has no escapes: it ends at the next quote of its own kind.
_TOKEN = re.compile(
    r"""
      (?P<comment> //[^\n]* | /\*.*?\*/ )
    | (?P<string> "[^"]*" | '[^']*' )
    | (?P<unclosed> /\* | ["'] )
    | (?P<number> (?: [0-9]+\.?[0-9]* | \.[0-9]+ ) (?: [Ee][-+]?[0-9]+ )? )
    | (?P<word> [A-Za-z_][A-Za-z_0-9]* )
    | (?P<space> \s+ )
    | (?P<sign> [-+*/=!<>]= | \+\+ | -- | << | >> | && | \|\| | :: | \.\.\. | . )
    """,
    re.DOTALL | re.VERBOSE,
)
_OPENING = ("(", "[", "{")
_CLOSING = (")", "]", "}")
_INDENT = " " * 8  # more than Gmsh looks ahead while it skips a branch


class Token(NamedTuple):
    """A word, number, string or sign, with its line in the original file."""

    kind: str
    text: str
    line: int


class Script:
    """The tokens of a file, without comments and spaces.

    Args:
        path: The file.

    Attributes:
        path: As given.
        tokens: Its tokens.
        partners: For the position of each bracket that is closed or opened, that of the other one.

    Raises:
        InputError: If a string or a comment is never closed, or a token is too long for Gmsh.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.tokens = _tokens(path)
        self.partners = _partners(self.tokens)
        self._ends = _ends(self.tokens, self.partners)

    def __getitem__(self, position: int) -> Token:
        """The token at `position`. Before the first and after the last there are endless semicolons."""
        if 0 <= position < len(self.tokens):
            return self.tokens[position]
        return Token("sign", ";", 0)

    def place(self, position: int) -> str:
        """The file and the line of a token, for a message."""
        return f"{self.path}, line {self[position].line}"

    def end(self, position: int) -> int:
        """Where the phrase that has this token ends: at the next `;`, `,` or closing bracket at its depth."""
        return self._ends[min(position, len(self.tokens))]

    def after_brackets(self, position: int) -> int:
        """The position after the brackets that open at `position`, or `position` itself if none do."""
        return max(self.partners.get(position, -1) + 1, position)


def _tokens(path: Path) -> list[Token]:
    tokens = []
    line = 1
    for match in _TOKEN.finditer(read_text(path)):
        kind = str(match.lastgroup)
        text = match[0]
        if kind == "unclosed":
            raise InputError(f"{path}, line {line}: the {text} is never closed: close it")
        if kind not in ("comment", "space"):
            if len(text.encode()) > LONGEST:
                raise InputError(f"{path}, line {line}: a {kind} is longer than {LONGEST} bytes: shorten it")
            tokens.append(Token(kind, text.replace("\n", " "), line))
        line += text.count("\n")
    return tokens


def _partners(tokens: list[Token]) -> dict[int, int]:
    # Gmsh lets a round bracket be closed by a square one, so the kinds are not told apart.
    partners = {}
    opened = []
    for position, token in enumerate(tokens):
        if token.text in _OPENING:
            opened.append(position)
        elif token.text in _CLOSING and opened:
            partners[position] = opened.pop()
            partners[partners[position]] = position
    return partners


def _ends(tokens: list[Token], partners: dict[int, int]) -> list[int]:
    ends = list(range(len(tokens) + 1))
    for position in reversed(range(len(tokens))):
        if tokens[position].text not in (";", ",", *_CLOSING):
            ends[position] = ends[partners.get(position, position) + 1]
    return ends


def laid_out(tokens: list[Token]) -> tuple[str, list[int]]:
    """A text in which every part of Gmsh finds just these tokens, and for each of its lines the original one.

    Gmsh skips a branch by searching characters, not tokens, and can swallow a quote on the way: so each
    string starts a line. It reads a line at a time, and a jump continues with the rest of that line before
    the text jumped to: so each jump ends a line, or two halves of a command could meet.
    """
    parts = []
    lines = [1]
    width = 0
    will_jump = False
    has_jumped = False
    for token in tokens:
        # Gmsh's buffer would end inside a token of a very long line.
        if has_jumped or token.line != lines[-1] or token.kind == "string" or width > 4 * LONGEST:
            parts.append("\n" + _INDENT)
            lines.append(token.line)
            width = 0
        parts.append(token.text + " ")
        width += len(parts[-1].encode())
        has_jumped = token.text in ("EndFor", "Return") or (will_jump and token.text == ";")
        if token.text == "Call" or token.text in LOADERS:
            will_jump = True
        elif token.text == ";":
            will_jump = False
    return "".join(parts) + "\n\n", lines
