"""The one place where a user's file is opened and its text decoded."""

import codecs
import re
import stat
from pathlib import Path

from hvi_dolfinx.errors import InputError

LARGEST_TEXT = 64_000_000  # bytes

# UTF-32 first: its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1a\x1c-\x1f]")
# Control characters, those that turn the direction of the text after them, and halves of UTF-16 pairs.
_NOT_PLAIN = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # the signatures of .xlsx and .ods, and of .xls


def read_text(path: Path) -> str:
    """The text of a file in any common encoding, without a byte-order mark, with lines ending in \\n.

    Raises:
        InputError: If the file cannot be read, is larger than `LARGEST_TEXT`, or is not text.
    """
    return decode(read_bytes(path, LARGEST_TEXT), path)


def read_bytes(path: Path, largest: float = float("inf")) -> bytes:
    """The content of a regular file.

    Args:
        path: The file.
        largest: The most bytes that it may have.

    Raises:
        InputError: If it is missing, unreadable, too large, or no regular file.
    """
    try:
        _require_small_regular_file(path, largest)
        return path.read_bytes()
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{path} does not exist: check its name and its folder") from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path} cannot be read ({cause}): check its path and permissions") from None


def _require_small_regular_file(path: Path, largest: float) -> None:
    status = path.stat()
    # A pipe or a device could keep the reader waiting for ever.
    if not stat.S_ISREG(status.st_mode):
        kind = "a folder" if stat.S_ISDIR(status.st_mode) else "not a regular file"
        raise InputError(f"{path} is {kind}: give the path of a file")
    if status.st_size > largest:
        raise InputError(
            f"{path} has {status.st_size / 1e6:.0f} MB, and the limit is {largest / 1e6:.0f} MB: "
            "check that it is the file you meant"
        )


def decode(data: bytes, path: Path) -> str:
    """The text that `read_text` makes of a file's content.

    Args:
        data: In UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, or in a legacy code page.
        path: The file's name, for messages.

    Raises:
        InputError: If the data is not text.
    """
    if data.startswith(_WORKBOOKS):
        raise InputError(f"{path} is a workbook or an archive, not text: save it as CSV or plain text")
    wide = _wide_encoding(data)
    try:
        text = data.decode(wide) if wide else _decode_narrow(data.removeprefix(codecs.BOM_UTF8))
    except UnicodeDecodeError:
        raise InputError(f"{path} is not text, or is cut short: save it again as UTF-8") from None
    text = text.lstrip("\ufeff")
    text = text.rstrip("\x1a")  # DOS programs end a file with Ctrl-Z
    if _CONTROL.search(text):
        raise InputError(f"{path} holds binary data, not text: save it as plain text in UTF-8")
    return re.sub(r"\r\r?\n|\r", "\n", text)


def plain(text: str) -> str:
    """A line of a user's text, with the characters that would steer a terminal spelt out, as in \\x1b."""
    return _NOT_PLAIN.sub(lambda match: ascii(match[0])[1:-1], text)


def _wide_encoding(data: bytes) -> str | None:
    """The form of UTF-16 or UTF-32 that the data is in; None for UTF-8 and the code pages."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    head = data[:4096]
    if b"\0" not in head:
        return None
    # Without a mark, the zero bytes of digits, punctuation and line ends show the width and byte order.
    zeros = [head[offset::4].count(0) for offset in range(4)]
    outer_byte_always_zero = len(head) // 4 in (zeros[0], zeros[3])
    inner_bytes_often_zero = min(zeros[1], zeros[2]) > len(head) // 16
    if len(data) % 4 == 0 and outer_byte_always_zero and inner_bytes_often_zero:
        return "utf-32-le" if zeros[3] > zeros[0] else "utf-32-be"
    even_zeros = zeros[0] + zeros[2]
    odd_zeros = zeros[1] + zeros[3]
    if max(even_zeros, odd_zeros) < len(head) / 20:
        return None
    return "utf-16-le" if odd_zeros > even_zeros else "utf-16-be"


def _decode_narrow(data: bytes) -> str:
    # A file does not say which code page it is in. They all agree on ASCII digits and punctuation, so a
    # wrong choice can garble a name or a typographic sign, but never turn one number into another.
    for encoding in ("utf-8", "cp1252"):
        try:
            return data.decode(encoding)
        except UnicodeDecodeError:
            continue
    return data.decode("latin-1")
