"""A user's preconditioning matrix, and the names of field splits."""

import re

import numpy as np
import pytest
from nodal_problems import Nodes, chain

import hvi_dolfinx as hvi
from hvi_dolfinx.solver import Constraints, NodalLaw
from hvi_dolfinx.solver.algebra import preconditioner_of, rows_of, set_preconditioner
from support import COMM

pytestmark = pytest.mark.filterwarnings("error::hvi_dolfinx.ModelWarning")

MATRIX = np.kron(chain(10, 0.5), [[2, 1], [1, 2]])
OTHER = np.diag(np.linspace(3, 7, 20))
EXPECTED = np.r_[0, np.linalg.solve((MATRIX + 3 * np.eye(20))[1:, 1:], np.ones(19))]
SEEN = []


class Recording:
    """The identity, as a Python preconditioner that notes its matrices."""

    def setUp(self, pc):
        SEEN.append([np.vstack(COMM.allgather(rows_of(each).toarray())) for each in pc.getOperators()])

    def apply(self, pc, x, y):
        x.copy(y)


def solve(preconditioning, petsc=None, **unknowns):
    """MATRIX x + 3 x = 1, in which 3 x is a law, and the first unknown is held at 0."""
    nodes = Nodes(10, 2)
    operator = nodes.operator(MATRIX, 1)
    if preconditioning is not None:
        matrix = nodes.matrix(preconditioning)
        set_preconditioner(operator.matrix, matrix)
        assert preconditioner_of(operator.matrix) is matrix
    size = len(nodes.rows)
    bound = np.where(nodes.rows == 0, 0, np.inf)
    law = NodalLaw(hvi.Law([], ["3 * u"]), np.arange(size), np.ones(size))
    unknowns |= {"preconditioned": preconditioning is not None, "splits": nodes.rows % 2}
    solver = nodes.solver(unknowns=unknowns, petsc=petsc or {}, start="previous")
    solution = solver.solve(operator, Constraints(-bound, bound, [law]), np.zeros(size))
    assert nodes.whole(solution.x) == pytest.approx(EXPECTED, abs=1e-9)
    assert solver.path == "custom"


def test_the_preconditioner_is_built_from_p_and_the_operator_stays():
    SEEN.clear()
    solve(OTHER, {"pc_type": "python", "pc_python_type": f"{__name__}.Recording"})
    for found, given in zip(SEEN[0], (MATRIX, OTHER), strict=True):
        assert found[1:, 1:] == pytest.approx((given + 3 * np.eye(20))[1:, 1:])
        assert not found[0, 1:].any()


def test_by_default_p_is_factorised_and_preconditions_an_iteration(capfd):
    def most_iterations(preconditioning):
        solve(preconditioning, {"ksp_converged_reason": True})
        return max(map(int, re.findall(r"iterations (\d+)", COMM.bcast(capfd.readouterr().out))))

    assert most_iterations(MATRIX) == 1
    assert most_iterations(OTHER) > 5


def test_p_may_lack_entries_that_the_laws_need():
    solve(np.diag(np.arange(20.0) % 2))


@pytest.mark.parametrize("name", ["p_1", "1"])
def test_a_split_answers_to_its_name_and_its_number(capfd, name):
    petsc = {"pc_type": "fieldsplit", f"fieldsplit_{name}_pc_type": "sor", "ksp_view": True}
    solve(None, petsc, split_names=("u_0", "p_1"))
    assert re.search(r"PC Object: \(\w+fieldsplit_p_1_\).*\n *type: sor", COMM.bcast(capfd.readouterr().out))


def test_p_is_refused_on_the_condensed_path():
    with pytest.raises(hvi.InputError, match="takes no P"):
        Nodes(4, 1).solver(unknowns={"preconditioned": True}, path="condensed")
