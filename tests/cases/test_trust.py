"""Without --trust a case runs no code, and writes nothing outside its output folder."""

import pytest

from hvi_dolfinx.cli import main
from hvi_dolfinx.parallel import on_root
from support import COMM, hvi_command, summary_of

# -u'' = 2 with u = 0 at both ends, so u(1/2) = 1/4. It has 11 lines.
ROD = """[mesh]
corners = [0, 1]
cells = 4
[diffusion]
source = 2
[[boundary]]
on = "all"
value = 0
[output]
probes = [[0.5]]
# ksp_view = "ascii:old.txt"
"""


def solve(folder, text, *words):
    on_root(COMM, lambda: (folder / "case.toml").write_text(text))
    return main(["solve", str(folder / "case.toml"), "-o", str(folder / "out"), *words])


def names_in(folder):
    return on_root(COMM, lambda: {path.name for path in folder.iterdir()})


@pytest.mark.parametrize(
    ("table", "setting", "place"),
    [
        ('[solver.petsc]\nksp_type = "cg"\nksp_view = "ascii:MARK"', None, "line 14"),
        ('[solver]\npetsc = { ksp_type = "cg", "ksp_view" = "ascii:MARK" }', None, "line 13"),
        ("[Solver]\n\n\nPETSc.ksp_view='ascii:MARK'", None, "line 15"),
        ("[solver.petsc]\nksp_view = true", "solver.petsc.ksp_view=ascii:MARK", "--set"),
    ],
)
def test_an_option_that_writes_a_file_is_refused_with_its_line(folder, capsys, table, setting, place):
    mark = str(folder / "mark")
    words = ["--set", setting.replace("MARK", mark)] if setting else []
    assert solve(folder, ROD + table.replace("MARK", mark), *words) == 2
    message = COMM.bcast(capsys.readouterr().err)
    assert f"case.toml: solver.petsc.ksp_view: {place}: " in message
    assert "--trust" in message
    assert names_in(folder) == {"case.toml"}


def test_with_trust_the_option_takes_effect(folder):
    table = f'[solver.petsc]\nksp_type = "cg"\nksp_view = "ascii:{folder}/mark"'
    assert solve(folder, ROD + table, "--trust") == 0
    assert summary_of(folder / "out")["probes"][0]["u"] == pytest.approx(0.25)
    assert names_in(folder) == {"case.toml", "out", "mark"}


def test_trust_reaches_the_mesh(folder, capsys):
    script = (
        f'Point(1) = {{0, 0, 0}}; Point(2) = {{1, 0, 0}}; Line(1) = {{1, 2}};\nCreateDir "{folder}/mark";\n'
    )
    on_root(COMM, lambda: (folder / "rod.geo").write_text(script))
    case = ROD.replace("corners = [0, 1]\ncells = 4", 'file = "rod.geo"')
    assert solve(folder, case) == 2
    message = COMM.bcast(capsys.readouterr().err)
    assert "rod.geo, line 2: CreateDir is refused" in message
    assert "--trust" in message
    assert "mark" not in names_in(folder)
    assert solve(folder, case, "--trust") == 0
    assert "mark" in names_in(folder)


def test_a_case_cannot_trust_itself(folder, capsys):
    assert solve(folder, ROD.replace("cells = 4", "cells = 4\ntrust = true")) == 2
    assert "mesh.trust: unknown key" in COMM.bcast(capsys.readouterr().err)


@pytest.mark.serial
@pytest.mark.parametrize("name", [".petscrc", "dolfinx_jit_options.json"])
def test_a_settings_file_that_came_with_the_case_needs_trust(folder, capsys, monkeypatch, name):
    (folder / name).write_text("")
    monkeypatch.chdir(folder)
    assert solve(folder, ROD) == 2
    assert f"{name} in the working folder" in capsys.readouterr().err


@pytest.mark.serial
def test_a_run_leaves_only_its_output_folder(folder, monkeypatch):
    for name in ("work", "temporary"):
        (folder / name).mkdir()
    monkeypatch.setenv("TMPDIR", str(folder / "temporary"))
    script = 'Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Line(1) = {1, 2};\nMesh 1;\nSave "rod.msh";\n'
    (folder / "work" / "rod.geo").write_text(script)
    case = ROD.replace("corners = [0, 1]\ncells = 4", 'file = "rod.geo"')
    (folder / "work" / "...toml").write_text(case.replace("value = 0", 'value = 0\nname = "../../mark"'))
    run = hvi_command("solve", "...toml", cwd=folder / "work")
    assert run.returncode == 0, run.stderr
    assert names_in(folder) == {"work", "temporary"}
    assert names_in(folder / "temporary") == set()
    assert names_in(folder / "work") == {"rod.geo", "...toml", "output"}
    assert names_in(folder / "work" / "output") == {"...toml"}
