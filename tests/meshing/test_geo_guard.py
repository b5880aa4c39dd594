from mpi4py import MPI

import pytest

from hvi_dolfinx.errors import InputError
from hvi_dolfinx.meshing import gmsh_reader
from hvi_dolfinx.meshing.files import read_file

pytestmark = pytest.mark.serial

ROD = "Point(1) = {0, 0, 0};\nPoint(2) = {1, 0, 0};\nLine(1) = {1, 2};\nTransfinite Curve{1} = 5;\n"
MSH = "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n2\n1 0 0 0\n2 1 0 0\n$EndNodes\n"
MSH += "$Elements\n1\n1 1 2 1 1 1 2\n$EndElements\n"


def read(folder, files):
    """Write the files, with MARK standing for a path in the folder, and read the first."""
    for name, text in files.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(text.replace("MARK", str(folder / "mark")))
    try:
        return read_file(folder / next(iter(files)), MPI.COMM_SELF)
    finally:
        assert not list(folder.glob("mark*"))


@pytest.mark.parametrize(
    "line",
    [
        'System "touch MARK";',
        "SystemCall/* */'touch MARK';",
        'NonBlockingSystemCall StrCat("touch ", "MARK");',
        'c = "touch MARK"; SystemCall c;',
        'a = "//"; System "touch MARK";',
        'a = "\\"; System "touch MARK"; b = "\\";',
        'StringToName[StrCat("Sys", "tem")] "touch MARK";',
        'S2N["System"] "touch MARK";',
        'If(0) EndIf1System "touch MARK";',
        'OnelabRun("a", "touch MARK");',
        'Solver.Executable0 = "touch MARK";',
        'Field[1] = ExternalProcess; Field[1].CommandLine = "touch MARK";',
        'Save "MARK.msh";',
        'Save View[0] "MARK.pos";',
        'Print "MARK.png";',
        'CreateDir "MARK";',
        'Printf("a") > "MARK";',
        'Printf("%g", (1 > 0)) >> "MARK";',
        'General.LogFileName = "MARK";',
        "Plugin(Probe).Run;",
        "Exit;",
        "Sleep 1e9;",
        'Merge "tool.py";',
        'Merge "part.msh.gz";',
        'Include StrCat("part", ".geo");',
        'a = "' + "x" * 1023 + ";System 'touch MARK';\";",
        "/* never closed",
    ],
    ids=lambda line: line[:30],
)
def test_harmful_lines_are_refused(tmp_path, line):
    with pytest.raises(InputError, match=r"a\.geo, line 5: "):
        read(tmp_path, {"a.geo": ROD + line})


@pytest.mark.parametrize("command", ["Include", "Merge", "MergeWithBoundingBox"])
def test_included_files_are_checked(tmp_path, command):
    files = {"a.geo": ROD + 'Include "sub/b.txt";', "sub/b.txt": f'{command} "c.geo";'}
    with pytest.raises(InputError, match=r"c\.geo, line 2: System is refused because it runs a program"):
        read(tmp_path, files | {"sub/c.geo": '\nSystem "touch MARK";'})


def test_a_circle_of_includes_is_refused(tmp_path):
    with pytest.raises(InputError, match="includes itself"):
        read(tmp_path, {"a.geo": 'Include "b.geo";', "b.geo": 'Include "./a.geo";'})


@pytest.mark.parametrize("first", [{}, {"a.geo": 'Merge "b.msh";'}])
def test_a_script_named_as_a_mesh_is_refused(tmp_path, first):
    with pytest.raises(InputError, match=r"b\.msh does not begin with"):
        read(tmp_path, first | {"b.msh": 'System "touch MARK";\n' + MSH})


@pytest.mark.parametrize("first", [{}, {"a.geo": 'Merge "b.msh";\n'}])
def test_option_files_beside_the_input_are_not_run(tmp_path, first):
    options = dict.fromkeys(["a.geo.opt", "b.msh.opt"], 'System "touch MARK";\n')
    assert read(tmp_path, first | {"b.msh": MSH} | options).mesh.topology.index_map(1).size_global == 1


def test_harmless_uses_of_the_same_words_work(tmp_path):
    script = """
        // System "touch MARK";
        Include "parts/rod.geo";
        Save = 2; Print.Width = 100;
        Printf("Save %g", Save > 1);
        Macro Ends
          Physical Point("Cooling System") = {1};
        Return
        Call Ends;
        n[] = ListFromFile("parts/count.txt");
        For i In {1:2} /* Gmsh would repeat this loop from the next line:
          System "touch MARK"; // */
          n[0] += 1;
        EndFor
        If(FileExists("absent.geo"))
          Include "absent.geo";
        ElseIf(n[0] >= 9)
          Transfinite Curve{1} = n[0];
        Else
          Error("it's not reached");
        EndIf
    """
    grouped = read(tmp_path, {"a.geo": script, "parts/rod.geo": ROD, "parts/count.txt": "7\n"})
    assert [side.name for side in grouped.sides] == ["Cooling System"]
    assert grouped.mesh.topology.index_map(1).size_global == 8


def test_errors_point_into_the_original_file(tmp_path, capfd):
    with pytest.raises(InputError, match=r"b\.geo', line 4.*syntax error"):
        read(tmp_path, {"a.geo": ROD + 'Include "b.geo";', "b.geo": '/*\n*/ a = "x";\n\nPoint(3) = = 1;\n'})
    assert capfd.readouterr() == ("", "")


def test_an_endless_loop_is_stopped(tmp_path, monkeypatch):
    monkeypatch.setattr(gmsh_reader, "SECONDS", 1)
    with pytest.raises(InputError, match="did not finish"):
        read(tmp_path, {"a.geo": "For i In {1:2}\n i = 0;\nEndFor\n"})
