import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hvi_dolfinx.errors import InputError
from hvi_dolfinx.laws.tables import read_table

pytestmark = pytest.mark.serial


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "law.csv"

    def points(text, encoding="utf-8"):
        path.write_bytes(text.encode(encoding))
        return np.column_stack(read_table(path)).tolist()

    return points


@pytest.mark.parametrize(
    "text",
    [
        "u,g\n-1,-2\n0.5,0.25\n0.5,1500\n",
        "-1,-2\n0.5,0.25\n0.5,1500",
        "u;g\n-1;-2\n0,5;0,25\n0,5;1.500,0\n",
        "u\tg\n-1\t\t-2\n0,5\t0,25\n0,5\t1\u00a0500\n",
        '"u, K","g, W"\n"-1","-2"\n"0,5","0,25"\n"0,5","1500"\n',
        'u,g\n-1,-2\n0.5,0.25\n0.5,"1,500"\n',
        "  u     g\n -1    -2\n  0,5   0,25\n  0,5   1500\n",
        "sep=;\nVent 3, run 2;\nDate;2024\n;\nu;g\nK;W/m2\n\n−1;−2\n;\n.5;+.25\n5E-1;1.5D3\n;\n",
        "2024 calibration\n-1,-2\n0.5,0.25\n0.5,1500\n",
        "# u g\n-1, -2  # cold\n# 0, 7\n0.5, 0.25\n0.5, 1500\n",
        ",u,g,note\n,-1,-2,cold\n,0.5,0.25,\n,0.5,1500,open\n",
        ",u,g\n0,-1,-2\n1,0.5,0.25\n2,0.5,1500\n",
        "u,g\n－１,－２\n0.5,0.25\n0.5,1500\n",
        "u,g\n0.5,1500\n0.5,0.25\n-1,-2\n",
    ],
)
def test_ways_of_saving_one_table(read, text):
    assert read(text) == [[-1, -2], [0.5, 0.25], [0.5, 1500]]


def test_a_descending_file_keeps_the_sides_of_a_downward_jump(read):
    assert read("2,1\n1,1\n1,3\n0,0\n") == [[0, 0], [1, 3], [1, 1], [2, 1]]


def test_three_decimals_follow_the_separator_or_another_number(read):
    expected = [[1.25, 2.5], [2, 3]]
    assert read("1.250,2.500\n2,3") == read("1,250;2,500\n2;3") == read("1.250\t2.500\n2.0\t3") == expected


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("u;g\n0;0\n1;1.250\n", "line 3: '1.250' may mean 1.25 or 1250"),
        ("u\tg\n0\t0\n1\t1,250\n", "line 3: '1,250' may mean 1.25 or 1250"),
        ("u;g\n0,5;0\n1.5;1\n", "line 2 has a decimal comma.*line 3"),
        ("u,g\n0,5,1,5\n1,5,2,5\n", "line 2 has more than two columns"),
        ("u,a,b\n0,1,\n1,,2\n", "line 3 has more than two columns"),
        ("u,g\n0,0\n2,1\n1,1\n3,1\n", "line 4: the argument 1 is out of order"),
        ("0,0\n1,1\n1,5\n1,2\n", "line 3: .*more than two values"),
        ("0,0\n1,1e999\n", "line 2: '1e999' is not a finite number"),
        ("0,0\n1,1\nTotal,1\n", "line 3: 'Total'"),
        ("u,g\n1,2\n", "line 2 is the only row"),
        ("u,g\n", "no row holds two numbers"),
        ("", "no row holds two numbers"),
    ],
)
def test_refusals_name_the_file_and_the_line(read, text, words):
    with pytest.raises(InputError, match=rf"law\.csv: {words}"):
        read(text)


@pytest.mark.parametrize("header", ["", "u,g\n"])
@pytest.mark.parametrize(
    "bad", ["1,", ",1", "1", "1,nan", "1O,2O", "1 degC,2 W", "(1),(2)", "#N/A,1", "#REF!,#REF!", "1;2", "x,1"]
)
def test_a_malformed_row_is_never_dropped(read, header, bad):
    for place in range(4):
        rows = ["0,0", "2,1", "3,5"]
        rows.insert(place, bad)
        with pytest.raises(InputError, match=f"line {place + 1 + bool(header)}"):
            read(header + "\n".join(rows))


@pytest.mark.parametrize("error", ["#n/a", "#Ref!", "#div/0!", "#N/D", "#¡DIV/0!", "#Н/Д", "#ЗНАЧ!"])
def test_a_spreadsheet_error_in_any_case_or_language_is_no_comment(read, error):
    encodings = ["utf-8", "cp1251" if "Н" in error else "cp1252"]
    for encoding in encodings:
        with pytest.raises(InputError, match="line 3"):
            read(f"u;g\n0;0\n{error};1\n2;2\n", encoding)
        with pytest.raises(InputError, match="line 2"):
            read(f"u;g\n{error};{error}\n1;1\n2;2\n", encoding)


@pytest.mark.parametrize(("minus", "encoding"), [("–", "mac_roman"), ("−", "euc_jp"), ("−", "shift_jis")])
def test_a_first_row_with_a_garbled_minus_is_not_taken_for_a_header(read, minus, encoding):
    with pytest.raises(InputError, match="line 2"):
        read(f"u,g\n{minus}1,{minus}2\n0,0\n1,2\n", encoding)


@pytest.mark.parametrize(
    ("top", "encoding"), [("σ1,σ2", "utf-8"), ("ε1,σ1", "cp1253"), ("#Note! 20", "utf-8")]
)
def test_headers_and_comments_that_resemble_those_are_skipped(read, top, encoding):
    assert read(f"{top}\n0,0\n1,2\n", encoding) == [[0, 0], [1, 2]]


@pytest.mark.parametrize("text", ["# u g\u20280,0\n1,2\n3,4", "u,g\u20290,0\n1,2\n3,4", "0,0\x851,2\x853,4"])
def test_unicode_line_ends(read, text):
    assert read(text) == [[0, 0], [1, 2], [3, 4]]


finite = st.floats(allow_nan=False, allow_infinity=False)


@given(
    knots=st.dictionaries(finite, st.lists(finite, min_size=1, max_size=2), min_size=2, max_size=6),
    style=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,"]),
    top=st.sampled_from(["", "u{0}g\n", "Wärme, 3. Versuch\n\nu (°C){0}g\n"]),
    end=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    descending=st.booleans(),
)
def test_any_table_comes_back_exactly(read, knots, style, top, end, encoding, descending):
    separator, mark = style
    points = [[u, g] for u in sorted(knots) for g in knots[u]]
    rows = [f"{u:.17e}{separator}{g!r}".replace(".", mark) for u, g in points]
    text = top.format(separator) + "\n".join(rows[::-1] if descending else rows)
    assert read(text.replace("\n", end), encoding) == points


@given(st.lists(st.text('0123,;.\t -e"#x', max_size=8) | st.sampled_from(["1,2", "3;4", "5 6"]), max_size=6))
def test_any_text_gives_a_graph_or_a_message(read, lines):
    try:
        points = np.array(read("\n".join(lines)))
    except InputError:
        return
    assert points.shape[1] == 2 and np.isfinite(points).all() and (np.diff(points[:, 0]) >= 0).all()
