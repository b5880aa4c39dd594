"""Case files as people write and save them, and their reference."""

import inspect
import re
import tomllib
import typing

import pytest

from hvi_dolfinx import laws
from hvi_dolfinx.cases import schema
from hvi_dolfinx.cases.bundled import examples
from hvi_dolfinx.cases.case import load_case
from hvi_dolfinx.cli import main
from hvi_dolfinx.expressions import parser
from hvi_dolfinx.parallel import on_root
from hvi_dolfinx.stepping.time import SCHEMES
from support import COMM, ROOT, summary_of

REFERENCE = (ROOT / "docs" / "case-files.md").read_text()
# A rod with k (3 - u) = law(u) at its right end: u = 1.5 as it stands.
ROD = re.search(r"```toml\n(.*?)```", REFERENCE, re.S)[1]
LAW = '{ breaks = [1], pieces = [0, "6 * (u - 1)"] }'


def save(path, content):
    on_root(COMM, lambda: path.write_bytes(content if isinstance(content, bytes) else content.encode()))
    return path


def probed(path, out, *settings):
    assert main(["solve", str(path), "-o", str(out), *(f"--set={each}" for each in settings)]) == 0
    return [probe["u"] for probe in summary_of(out)["probes"]]


def solved(folder, content, *settings):
    return probed(save(folder / "case.toml", content), folder / "out", *settings)


SPELLINGS = {
    "plain": ROD,
    **{name: f"# 20 °C\n{ROD}".encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    "windows": ROD.replace("\n", "\r\n"),
    "old mac": ROD.replace("\n", "\r"),
    "pasted": "```toml\n" + ROD.replace(" = ", "\N{NO-BREAK SPACE}= ") + "```\n",
    "capitals": ROD.upper().replace("(U", "(u"),
    "full width": ROD.replace('"left"', '"ｌｅｆｔ"'),
    "numbers as text": ROD.replace("= 8", '= "2^3"').replace("[0, 1]", '["0", "k / 2"]'),
    "definitions": ROD.replace("k = 2", 'a = 4\nk = "sqrt(a)"\nflux = "3*k * (u - 1)"').replace(
        '"6 * (u - 1)"', '"flux"'
    ),
    "named law": ROD.replace(LAW, '{ Name = "One_Way_Wall", Conductance = "3 * k", at = 1 }'),
    "whole region": ROD.replace('"k"', '{ all = "k" }'),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_every_spelling_gives_the_same_result(folder, name):
    assert solved(folder, SPELLINGS[name]) == pytest.approx([1.5])


@pytest.mark.parametrize(
    ("settings", "value"),
    [
        (["define.k=6"], 2),
        (["DEFINE.K=12/2"], 2),
        (["define.c=6", "diffusion.conductivity=c"], 2),
        (["boundary[0].value=5"], 2),
        (["boundary.0.value=0", "boundary[0].value=5"], 2),
        (["boundary[1].law.pieces[1]=2 * (u - 1)"], 2),
        (["boundary[1].upper=1.25", "boundary[1].lower=-inf"], 1.25),
        (["interior=[{ upper = 'where(x > 0.9, 1, inf)' }]"], 1),
        (["interior.upper=3", "interior[0].upper=where(x > 0.9, 1, 9)"], 1),
        (["boundary[1].law={ name = 'threshold-flux', flux = 9, at = 2 }"], 2),
        (["boundary[1].law={ name = 'thick-wall', conductance = 2, low = 5, high = 6 }"], 4),
        (["boundary[1].law={ name = 'sawtooth', height = 1, width = 4, teeth = '1 + 1' }"], 8 / 3),
        (["diffusion.conductivity=where(z > 0, 1 / z, 2)"], 1.5),
    ],
)
def test_set(folder, settings, value):
    assert solved(folder, ROD, *settings) == pytest.approx([value])


def test_a_step_replaces_a_number_of_steps(folder):
    solved(folder, ROD + "[Time]\nend = 1\nSteps = 2\n", "time.step=1/4")
    assert summary_of(folder / "out")["steps"] == 4


def test_an_initial_value_is_projected_with_a_warning(folder, capsys):
    solved(folder, ROD + "[time]\nend = 1\nsteps = 1\ninitial = 3\n", "boundary[1].upper=1")
    assert COMM.rank or "warning: time.initial lies outside the bounds by up to 2," in capsys.readouterr().err


def test_a_value_may_be_undefined_just_outside_the_mesh(folder):
    square = ["mesh.corners=[[0, 0], [1, 1]]", "mesh.cells=4", "output.probes=[[1, 0.5]]"]
    assert solved(folder, ROD, *square, "boundary[0].value=3 + x**1.5") == pytest.approx([1.5])


def test_a_table_is_found_beside_the_case_and_the_resolved_case_runs_again(folder):
    on_root(COMM, (folder / "laws").mkdir)
    save(folder / "laws" / "valve.csv", "u;flux\n1;0\n2,5;9\n")
    text = ROD.replace(LAW, r"{ table = 'laws\valve.csv' }")
    assert solved(folder, text, "define.k=6") == pytest.approx([2])
    assert probed(folder / "out" / "resolved-case.toml", folder / "again") == pytest.approx([2])
    assert summary_of(folder / "again")["settings"] == summary_of(folder / "out")["settings"]


def test_the_layered_wall_has_its_resistances_in_series(folder):
    inner, outer = 1 / 8 + 0.02 / 0.5 + 0.2 / 0.8, 0.1 / 0.04 + 1 / 25
    wanted = [20 - 2 / inner / 8, 18, -10 + 28 / outer / 25]
    assert 0 < 28 / outer - 2 / inner < 15  # so the film can hold its 18 degrees
    assert probed(ROOT / "meshes" / "layered-wall.toml", folder) == pytest.approx(wanted)


def test_the_membrane_lifts_where_it_is_pushed_up(folder):
    lifted, resting, _ = probed(ROOT / "meshes" / "l-shape.toml", folder)
    assert lifted > 0.1 and resting == pytest.approx(0, abs=1e-12)


@pytest.mark.serial
def test_the_bracket_obeys_the_maximum_principle(folder):
    assert all(20 < each < 150 for each in probed(ROOT / "meshes" / "bracket.toml", folder))


@pytest.mark.serial
def test_a_printed_example_runs_from_elsewhere(folder, capsys):
    assert main(["examples"]) == 0
    assert [line.split()[0] for line in capsys.readouterr().out.splitlines()] == list(examples())
    for name in examples():
        assert main(["examples", name]) == 0
        schema.validated(tomllib.loads(save(folder / f"{name}.toml", capsys.readouterr().out).read_text()))
    assert load_case(folder / "hertz.toml").model.contact
    assert probed(folder / "vented-pipe.toml", folder / "out") == pytest.approx([40])


def documented(heading):
    """The rows of the tables under a heading, each as the names in the code spans of its cells."""
    section = REFERENCE.split(f"# {heading}\n")[1].split("\n#")[0]
    rows = [line.split("|")[1:-1] for line in section.splitlines() if line.startswith("| ")]
    return [[re.findall(r"`([\w-]+)`", cell) for cell in row] for row in rows]


@pytest.mark.serial
def test_the_reference_has_every_key_and_no_other():
    tables = {"`[[solid.memory]]`": schema.Memory}
    for name, field in schema.CaseFile.model_fields.items():
        listed = typing.get_origin(field.annotation) is list
        if name != "define":
            heading = f"`[[{name}]]`" if listed else f"`[{name}]`"
            tables[heading] = (*typing.get_args(field.annotation), field.annotation)[0]
    assert set(re.findall(r"### (.*)", REFERENCE)) == {*tables, "`[define]`"}
    for heading, table in tables.items():
        keys = {*table.model_fields, *(schema.Bonding.model_fields if table is schema.Contact else ())}
        assert {key for row in documented(heading) for key in row[0]} == keys - {"memory"}


@pytest.mark.serial
def test_the_reference_has_every_law_function_and_limit():
    rows = {row[0][0]: row[1] for row in documented("Laws") if row[0]}
    named = {name.replace("_", "-"): getattr(laws, name) for name in laws.__all__ if name != "Law"}
    assert set(rows) == {*named, *schema.Law.model_fields}
    assert all(rows[name] == list(inspect.signature(law).parameters) for name, law in named.items())
    for name in (*parser._BUILDERS, *parser.VARIABLES, *parser.CONSTANTS, *SCHEMES):
        assert f"`{name}`" in REFERENCE
    assert f"{parser.MAX_LENGTH:,} characters, nested {parser.MAX_NESTING} deep" in REFERENCE
    assert f"{parser.MAX_OPERATIONS:,} operations" in REFERENCE
