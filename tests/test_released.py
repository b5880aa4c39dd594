"""Programs and output folders of the first release go on working."""

import csv
import shutil

import pytest

import hvi_dolfinx as hvi
from hvi_dolfinx.parallel import on_root
from released_programs import OUTPUT, PROGRAMS
from support import COMM, ROOT, summary_of

# What that release found at the probe after all eight steps.
RELEASED = {"wall": [-2.758764744571646], "block": [0.009071476863781043, -0.0009694394523687112]}


@pytest.mark.parametrize("name", PROGRAMS)
def test_a_released_program_gives_the_released_answer(name):
    result = PROGRAMS[name]().solve()
    assert result.at(OUTPUT.probes).ravel() == pytest.approx(RELEASED[name], rel=1e-7)


@pytest.mark.parametrize("name", PROGRAMS)
def test_a_folder_that_a_released_program_wrote_resumes(name, folder):
    """Never write this fixture again: it stands for the folders that users have, here after four steps."""
    stored = ROOT / "tests" / "data" / "format-1-python" / name
    out = folder / name
    on_root(COMM, lambda: shutil.copytree(stored, out))

    result = hvi.solve(PROGRAMS[name](), out, output=OUTPUT, resume=True)

    assert result.at(OUTPUT.probes).ravel() == pytest.approx(RELEASED[name], rel=1e-7)
    assert summary_of(out)["converged"]
    before, after = (
        list(csv.DictReader((run / "history.csv").read_text().splitlines())) for run in (stored, out)
    )
    assert [int(row["step"]) for row in after] == list(range(1, 9))
    # The checkpoint is of the last step but one, so the fourth row is computed again.
    for old, new in zip(before[:3], after[:3], strict=True):
        assert old.items() <= new.items()
