"""Output folders to draw."""

import shutil
import sys

import pytest
from report_samples import edit, heated

import hvi_dolfinx as hvi
from hvi_dolfinx.figures import renderer


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wall")
    hvi.solve(heated(), folder)
    return folder


@pytest.fixture
def solved(original, tmp_path):
    return shutil.copytree(original, tmp_path / "out")


@pytest.fixture
def bare(solved):
    """A solve with no mesh, no snapshots and no history to draw."""
    (solved / "mesh-sides.npz").unlink()
    edit(solved / "summary.json", snapshots=[])
    (solved / "history.csv").write_text("")
    return solved


@pytest.fixture
def no_opengl(monkeypatch):
    """The renderer dies as VTK does, with no exception to catch."""
    monkeypatch.setattr(renderer, "COMMAND", [sys.executable, "-c", "import os; os.kill(os.getpid(), 9)"])
