import os

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hvi_dolfinx.errors import InputError
from hvi_dolfinx.textfiles import LARGEST_TEXT, decode, read_text

pytestmark = pytest.mark.serial

TEXT = '# Wärme, 20 °C – 5 €\n[mesh]\nfile = "wand.msh"\n'
UNICODE = ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"]


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", UNICODE)
def test_every_unicode_form_gives_the_same_text(tmp_path, encoding, mark, end):
    (tmp_path / "a").write_bytes((mark + TEXT.replace("\n", end)).encode(encoding))
    assert read_text(tmp_path / "a") == TEXT


def test_a_western_code_page_is_exact_and_others_keep_their_ascii(tmp_path):
    assert decode(TEXT.encode("cp1252"), tmp_path) == TEXT
    for encoding, word in [("cp1251", "Поток"), ("shift_jis", "温度"), ("cp437", "über")]:
        assert decode(f"# {word}\nx = 1.5\n".encode(encoding), tmp_path).endswith("\nx = 1.5\n")


@pytest.mark.parametrize("encoding", UNICODE)
def test_unmarked_text_that_begins_outside_latin(tmp_path, encoding):
    text = "温度一,熱流束\n0,1\n"
    assert decode(text.encode(encoding), tmp_path) == text


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\0\0\1", "not text"),
        (b"PK\x03\x04 and so on", "workbook"),
        (bytes(64), "not text"),
        ("x = 1\n".encode("utf-16")[:-1], "cut short"),
    ],
)
def test_what_is_not_text_is_refused(tmp_path, data, words):
    (tmp_path / "a.csv").write_bytes(data)
    with pytest.raises(InputError, match=rf"a\.csv.*{words}"):
        read_text(tmp_path / "a.csv")


def test_what_is_not_a_readable_file_is_refused(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "loop").symlink_to("loop")
    with (tmp_path / "huge").open("wb") as file:
        file.truncate(LARGEST_TEXT + 1)
    causes = {"absent": "does not exist", ".": "folder", "pipe": "regular file", "huge": "limit"}
    for name, words in (causes | {"loop": "cannot be read", "a\0b": "cannot be read"}).items():
        with pytest.raises(InputError, match=words):
            read_text(tmp_path / name)


@given(st.binary(max_size=40))
def test_any_bytes_give_clean_text_or_a_message(data):
    try:
        text = decode(data, "file")
    except InputError:
        return
    assert "\r" not in text and "\0" not in text
