"""A DOLFINx that cannot be used gets one message, from the command and from Python."""

import pytest

from hvi_dolfinx import stack
from support import hvi_command, python

pytestmark = pytest.mark.serial

BUILD = "import numpy\n__version__ = '{}'\ndefault_scalar_type = numpy.{}\n"
STAND_INS = {
    "the installed DOLFINx is 0.10.0": BUILD.format("0.10.0", "float64"),
    "the installed DOLFINx is 0.110.0.dev0": BUILD.format("0.110.0.dev0", "float64"),
    "the installed one computes in complex128": BUILD.format("0.11.0", "complex128"),
    "the installed one computes in float32": BUILD.format("0.11.0", "float32"),
    "the installed one does not load (libpetsc.so: not found)": "raise ImportError('libpetsc.so: not found')",
}
START = "hvi_dolfinx needs DOLFINx 0.11 with a PETSc in real double precision, but "


@pytest.mark.parametrize("fault", STAND_INS)
def test_the_command_says_what_is_wrong_in_one_line(folder, fault):
    (folder / "dolfinx.py").write_text(STAND_INS[fault])  # python -m looks in the working folder first
    run = hvi_command("solve", "oxygen", cwd=folder)
    assert run.returncode == 2
    assert run.stderr.startswith(f"error: {START}{fault}. ")
    assert run.stderr.count("\n") == 1


def test_two_ranks_say_it_once_and_python_raises_it(folder):
    fault = "the installed one computes in complex128"
    (folder / "dolfinx.py").write_text(STAND_INS[fault])
    run = hvi_command("check", "oxygen", cwd=folder, ranks=2)
    assert run.returncode == 2
    assert run.stderr.count(START) == 1
    run = python("-c", "from hvi_dolfinx import Mesh", cwd=folder)
    assert run.stderr.splitlines()[-1].startswith(f"ImportError: {START}{fault}. ")


def test_a_missing_dolfinx_gets_the_way_to_install_it(monkeypatch):
    monkeypatch.setattr(stack, "find_spec", lambda name: None)
    stack.require_dolfinx.cache_clear()
    with pytest.raises(ImportError, match=r'not installed.*pip install "\.\[wheels\]"'):
        stack.require_dolfinx()
