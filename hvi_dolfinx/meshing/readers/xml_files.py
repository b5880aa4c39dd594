"""XML files, in any encoding and with the line of each element. Nothing that they refer to is read."""

import re
import xml.etree.ElementTree as xml
from contextlib import suppress
from pathlib import Path
from xml.parsers import expat

from hvi_dolfinx.errors import InputError
from hvi_dolfinx.textfiles import decode

_DECLARED_ENCODING = re.compile(rb"""<\?xml[^>]*\sencoding\s*=\s*["']([\w.-]+)["']""", re.IGNORECASE)


def parse_xml(data: bytes, path: Path) -> tuple[xml.Element, dict[xml.Element, int]]:
    """The root of a document, and the line on which each element starts.

    Args:
        data: The content of the file.
        path: The file, for messages.

    Raises:
        InputError: If it is not XML, or has an entity that stands for another file.
    """
    builder = xml.TreeBuilder()
    parser = expat.ParserCreate()
    lines = {}

    def start(tag: str, attributes: dict[str, str]) -> None:
        lines[builder.start(tag, attributes)] = parser.CurrentLineNumber

    def refuse_entity(_context: str, _base: str | None, system_id: str | None, _public: str | None) -> int:
        raise InputError(
            f"{path}, line {parser.CurrentLineNumber}: an entity stands for the file {system_id}, and such "
            "are not read, even with --trust: write its text in place"
        )

    parser.buffer_text = True
    parser.StartElementHandler = start
    parser.EndElementHandler = builder.end
    parser.CharacterDataHandler = builder.data
    parser.ExternalEntityRefHandler = refuse_entity
    try:
        parser.Parse(_text(data, path), True)  # expat itself limits how far entities expand
    except expat.ExpatError as error:
        raise InputError(f"it is cut short or is not XML ({error}): copy or export it again") from None
    return builder.close(), lines


def _text(data: bytes, path: Path) -> str:
    declared = _DECLARED_ENCODING.match(data)
    if declared and not data.isascii():
        # An editor may have saved it in another encoding than it declares.
        for encoding in ("utf-8", declared[1].decode()):
            with suppress(LookupError, UnicodeError):
                data = data.decode(encoding).encode()
                break
    return decode(data, path)
