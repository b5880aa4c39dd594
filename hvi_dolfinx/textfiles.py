"""The one place where a user's file is opened and its text decoded."""

import codecs
import re
import stat
from pathlib import Path

from hvi_dolfinx.errors import InputError

LARGEST_TEXT = 64_000_000  # bytes

# UTF-32 first: its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1a\x1c-\x1f]")
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def read_text(path: Path) -> str:
    """The text of a file in any common encoding, without a byte-order mark, with lines ending in \\n."""
    return decode(read_bytes(path, LARGEST_TEXT), path)


def read_bytes(path: Path, largest: float = float("inf")) -> bytes:
    """The content of a regular file of at most `largest` bytes."""
    try:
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
        return path.read_bytes()
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{path} does not exist: check its name and its folder") from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path} cannot be read ({cause}): check its path and permissions") from None


def decode(data: bytes, path: Path) -> str:
    """What `read_text` makes of these bytes; `path` is for messages."""
    if data.startswith(_WORKBOOKS):
        raise InputError(f"{path} is a workbook or an archive, not text: save it as CSV or plain text")
    wide = _wide_encoding(data)
    try:
        text = data.decode(wide) if wide else _narrow(data.removeprefix(codecs.BOM_UTF8))
    except UnicodeDecodeError:
        raise InputError(f"{path} is not text, or is cut short: save it again as UTF-8") from None
    text = text.lstrip("\ufeff").rstrip("\x1a")  # DOS programs end a file with Ctrl-Z
    if _CONTROL.search(text):
        raise InputError(f"{path} holds binary data, not text: save it as plain text in UTF-8")
    return re.sub(r"\r\r?\n|\r", "\n", text)


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    head = data[:4096]
    if b"\0" not in head:
        return None
    # Without a mark, the zero bytes of digits, punctuation and line ends show the width and byte order.
    zeros = [head[start::4].count(0) for start in range(4)]
    if len(data) % 4 == 0 and len(head) // 4 in (zeros[0], zeros[3]) and min(zeros[1:3]) > len(head) // 16:
        return "utf-32-le" if zeros[3] > zeros[0] else "utf-32-be"
    even, odd = zeros[0] + zeros[2], zeros[1] + zeros[3]
    if max(even, odd) < len(head) / 20:
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _narrow(data: bytes) -> str:
    # A file does not say which code page it is in. They all agree on digits and punctuation, so a
    # wrong choice can garble a name but not a number.
    for encoding in ("utf-8", "cp1252"):
        try:
            return data.decode(encoding)
        except UnicodeDecodeError:
            continue
    return data.decode("latin-1")
