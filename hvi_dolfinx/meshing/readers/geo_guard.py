"""Deciding whether a Gmsh script only builds and meshes a geometry.

After an error, a skipped branch or a jump, Gmsh may begin a statement at any token. So the script is not
parsed from its start. Instead, no token may begin anything but a statement of `geo_words`, wherever it
stands, and in branches that are not taken too.
"""

import re

from hvi_dolfinx.meshing.readers import geo_words as words
from hvi_dolfinx.meshing.readers.access import refusal
from hvi_dolfinx.meshing.readers.geo_tokens import Script

_UNKNOWN = "is not a known statement of geometry or meshing"
_ASSIGNMENTS = ("=", "+=", "-=", "*=", "/=", "++", "--")
_BEFORE_STATEMENT = (";", ")", "}", "Else", "EndIf", "EndFor", "Return")
_KEYWORDS = words.HARMLESS_KEYWORDS | words.GUARDED | words.FILE_FUNCTIONS
_COMMANDS = words.HARMLESS_COMMANDS | words.LOADERS | words.SKIPPED_COMMANDS
_SPELLINGS = {word.lower(): word for word in _KEYWORDS | _COMMANDS}
# Gmsh stops skipping at these words even inside a name, and reads on from the digit.
_SPLIT_NAME = re.compile(r"(EndFor|EndIf|ElseIf|Else|Return)[0-9]")


def require_harmless(script: Script) -> None:
    """Refuse a script that could run a program or write a file, `Save` aside.

    The files that it reads, and its `Save` and `Exit`, are left to `geo_copies`.

    Raises:
        NeedsTrust: Naming the first line that is not known to be harmless.
    """
    for position, token in enumerate(script.tokens):
        if token.kind != "word":
            continue
        why = _keyword_harm(script, position) or _command_harm(script, position)
        if why := why or _setting_harm(script, position):
            raise refusal(script.place(position), token.text, words.REASONS.get(token.text, why))


def is_command(script: Script, position: int) -> bool:
    """Whether Gmsh could take the word at `position` for a command: a name, an operand and a semicolon."""
    if script[position].text in _KEYWORDS or script[script.end(position)].text != ";":
        return False
    following = script[position + 1]
    if following.kind in ("word", "string", "number"):
        return following.text not in words.INFIXES
    # Elsewhere, a name with brackets is an entry of a list.
    begins_statement = script[position - 1].text in _BEFORE_STATEMENT
    after = script.after_brackets(position + 1)
    return begins_statement and following.text in ("(", "[") and script[after].text == ";"


def names_macro(script: Script, position: int) -> bool:
    """Whether the word at `position` is the name in a macro's definition, which its body follows at once."""
    is_name = script[position].kind == "word" and script[position].text not in _KEYWORDS
    return is_name and script[position - 1].text in ("Macro", "Function")


def is_text_option(script: Script, position: int) -> bool:
    """Whether the word at `position` is an option that is being set to a text."""
    value = script[position + 2]
    is_text = value.kind == "string" or value.text in words.STRING_FUNCTIONS
    return is_text and script[position - 1].text == "." and script[position + 1].text == "="


def _keyword_harm(script: Script, position: int) -> str | None:
    word = script[position].text
    if _SPLIT_NAME.search(word):
        return "can hide a command"
    if word == "Printf" and script[script.after_brackets(position + 1)].text != ";":
        return "writes to a file here"
    if word == "Plugin" and script[position + 2].text not in words.PLUGINS:
        return f"may write files, unless it is {' or '.join(sorted(words.PLUGINS))}"
    return words.REFUSED_KEYWORDS.get(word)


def _command_harm(script: Script, position: int) -> str | None:
    # In the copy, a macro's name is a string.
    if script[position].text in _COMMANDS or names_macro(script, position):
        return None
    if not is_command(script, position):
        return None
    meant = _SPELLINGS.get(script[position].text.lower())
    return f"{_UNKNOWN} (Gmsh minds the letter case: write {meant})" if meant else _UNKNOWN


def _setting_harm(script: Script, position: int) -> str | None:
    """The harm of the word at `position` as the type of a field, or as an option."""
    word = script[position].text
    follows_index = script[position - 1].text == "=" and script[position - 2].text == "]"
    if follows_index and _owner(script, position - 1) == "Field":
        return None if word in words.FIELDS else "is not a known field of mesh sizes"
    if script[position - 1].text != "." or script[position + 1].text not in _ASSIGNMENTS:
        return None
    if _owner(script, position - 1) not in (*words.OPTION_CATEGORIES, "Field", "Plugin"):
        return "is not an option of geometry, meshing or display"
    if is_text_option(script, position) and word not in (*words.TEXT_OPTIONS, "FileName"):
        return "may name a program, or a file to write"
    return None


def _owner(script: Script, position: int) -> str:
    """The word before `position`, without its brackets: `View` in `View[0].Name`."""
    before = position - 1
    if script[before].text in (")", "]") and before in script.partners:
        before = script.partners[before] - 1
    return script[before].text
