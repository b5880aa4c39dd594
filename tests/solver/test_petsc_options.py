"""A PETSc option works, is refused with its reason, or gets a warning that it had no effect."""

import re
import warnings
from contextlib import chdir

import numpy as np
import pytest
from nodal_problems import Nodes, chain
from petsc4py import PETSc

import hvi_dolfinx as hvi
from hvi_dolfinx.solver import Constraints, NodalLaw, trusted_options
from support import COMM

pytestmark = pytest.mark.filterwarnings("error::hvi_dolfinx.ModelWarning")

NODES = Nodes(12, 1)
MATRIX = chain(12, 1.0)
LOAD = np.arange(12.0)[:, None]
EXPECTED = np.linalg.solve(MATRIX - np.eye(12) / 4, LOAD).ravel()


def solve(solver):
    """With the falling law -u / 4, so that the solver also asks whether the matrix is definite."""
    size = len(NODES.rows)
    law = NodalLaw(hvi.Law([], ["-u / 4"]), np.arange(size), np.ones(size))
    constraints = Constraints(np.full(size, -np.inf), np.full(size, np.inf), [law])
    solution = solver.solve(NODES.operator(MATRIX, LOAD), constraints, np.zeros(size))
    assert NODES.whole(solution.x) == pytest.approx(EXPECTED, abs=1e-7)
    assert solution.stable


def solve_with(petsc):
    try:
        solve(NODES.solver(petsc=petsc))
    finally:
        assert not [key for key in PETSc.Options().getAll() if key.startswith("hvi")]


@pytest.mark.parametrize(
    "petsc",
    [
        {"ksp_type": "preonly", "pc_type": "lu"},
        {"-KSP_TYPE": "bcgs", "pc_type": "asm", "sub_pc_type": "lu"},
        {"pc_type": "gamg", "pc_gamg_threshold": [0.01, 0.02]},
        {"pc_type": "jacobi", "ksp_rtol": 0.5, "ksp_error_if_not_converged": True},
        {"ksp_type": "gmres", "ksp_gmres_modifiedgramschmidt": True},
        {"mat_mumps_icntl_14": 50},
        {"ksp_knoll": True},
        {"ksp_guess_type": "fischer"},
        {"snes_type": "vinewtonrsls", "ksp_view": False},
    ],
    ids=str,
)
def test_an_option_works_without_a_warning(petsc):
    solve_with(petsc)


@pytest.mark.parametrize("value", [True, None, "", "ascii", "ascii:stdout"])
def test_a_monitor_without_a_file_prints(capfd, value):
    solve_with({"ksp_monitor": value})
    assert "0 KSP Residual norm" in COMM.bcast(capfd.readouterr().out)


@pytest.mark.parametrize(
    ("petsc", "reason"),
    [
        ({"ksp_type": "gmress"}, "ksp_type: .*requested KSP type gmress"),
        ({"ksp_rtol": "small"}, "ksp_rtol: .*small has no numeric value"),
        ({"pc_type": "bjacobi", "sub_pc_type": "luu"}, "sub_pc_type: .*luu"),
        ({"pc_type": "shell"}, "pc_type: No apply"),
        ({"pc_type": "python", "pc_python_type": "absent.Class"}, "pc_python_type: .*No module named"),
        ({"ksp_monitor_python": "absent.py"}, "ksp_monitor_python: .*absent.py"),
        ({"ksp_view": "ascii:absent/view.txt"}, "ksp_view: the file .* cannot be written"),
        ({"ksp_monitor": "::ascii_info"}, "ksp_monitor: .*plain text"),
        ({"mg_levels_ksp_monitor_short": "binary"}, "ksp_monitor_short: .*plain text"),
        ({"ksp_view_diagonal_scale": True}, "ksp_view_diagonal_scale: PETSc crashes"),
        ({"ksp_constant_null_space": True}, "ksp_constant_null_space: .*free motions"),
        ({"ksp_type": "pipelcg"}, "ksp_type: .*use pipecg"),
    ],
    ids=str,
)
def test_an_option_is_refused_with_the_reason(petsc, reason):
    with pytest.raises(hvi.InputError, match=reason):
        solve_with(petsc)
    solve_with({})


def test_a_refusal_within_a_solve_does_not_crash_the_next():
    """Eisenstat's trick swaps the KSP's matrix for a solve, and in parallel may fail before it swaps back."""
    try:
        solve_with({"pc_type": "eisenstat"})
    except hvi.InputError as error:
        assert "PETSc refuses pc_type" in str(error)
    for _ in range(3):
        solve_with({"pc_type": "asm"})


@pytest.mark.parametrize(
    ("settings", "warning"),
    [
        ({"petsc": {"ksp_tpye": "cg"}}, "ksp_tpye was not used"),
        ({"petsc": {"ksp_type": "cg", "ksp_GMRES_restart": 5}}, "ksp_GMRES_restart was not used"),
        ({"petsc": {"snes_rtol": 1e-3}}, "snes_rtol is ignored: the certificate decides"),
        ({"petsc": {"snes_type": "newtonls"}}, "snes_type is ignored: .* needs 'vinewtonrsls'"),
        ({"petsc": {"pc_type": "sor"}, "path": "condensed"}, "pc_type has no effect"),
    ],
    ids=str,
)
def test_an_option_without_effect_gets_one_warning_that_all_ranks_know(settings, warning):
    with warnings.catch_warnings(record=True) as issued:
        warnings.simplefilter("always")
        solver = NODES.solver(**settings)
        solve(solver)
        solve(solver)
    (message,) = solver.warnings
    assert re.match(f"solver.petsc.{warning}", message)
    assert [str(each.message) for each in issued] == ([message] if COMM.rank == 0 else [])


def test_a_solve_that_fails_names_the_misspelt_option_too():
    solver = NODES.solver(petsc={"pc_type": "none", "ksp_max_it": 1, "snes_max_it": 1, "ksp_tpye": "cg"})
    with warnings.catch_warnings(action="ignore"), pytest.raises(hvi.ConvergenceError):
        solve(solver)
    assert "ksp_tpye was not used" in solver.warnings[0]


@pytest.mark.parametrize("viewer", [True, ":", "ascii:stdout"])
def test_the_reports_of_an_untrusted_case_write_no_file(folder, viewer):
    reports = dict.fromkeys(trusted_options._REPORTS.split(), viewer) | {"snes_vi_monitor": True}
    petsc = reports | {"ksp_type": "cg"}
    trusted_options.require_harmless(petsc)
    with chdir(folder):
        solve_with(petsc)
    assert not list(folder.iterdir())
