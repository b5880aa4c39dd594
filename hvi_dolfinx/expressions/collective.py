"""A user's functions on several ranks, where one of them may fail alone.

A function that raises while it is traced is kept untraced. If that happens on one rank only, the ranks hold
different formulas, and would take different branches without any error to tell of it.
"""

from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager

from mpi4py import MPI

from hvi_dolfinx.errors import InputError
from hvi_dolfinx.expressions.callables import UntracedFunction, reporting_failures
from hvi_dolfinx.expressions.convert import SPACE_TIME, Value, expression, require_declared
from hvi_dolfinx.expressions.tree import Expression
from hvi_dolfinx.parallel import agreed, guarded


@contextmanager
def running_user_code(comm: MPI.Comm) -> Iterator[None]:
    """End all ranks if the block fails on one, and tell what a user's function raised in it. Collective.

    The block may communicate. See `guarded` and `reporting_failures`.
    """
    with reporting_failures(comm), guarded(comm):
        yield


def agreed_expression(
    comm: MPI.Comm, value: Value, variables: Collection[str] = SPACE_TIME, *, keep_live: bool = False
) -> Expression:
    """`expression`, which raises on all ranks or on none, and is traced alike on all. Collective."""
    with agreed(comm):
        formula = expression(value, variables, keep_live=keep_live)
        require_declared(formula.variables, variables)
    require_traced_alike(comm, [formula])
    return formula


def require_traced_alike(comm: MPI.Comm, formulas: Iterable[Expression]) -> None:
    """Raise an InputError if a function has a formula on some ranks, and not on others. Collective."""
    if comm.size == 1:
        return
    functions = [function for formula in formulas for function in _untraced_in(formula)]
    lacking = (len(functions), sum(not each.has_integrand for each in functions))
    everyones = comm.allgather((lacking, [each.obstacle for each in functions]))
    rank = max(range(comm.size), key=lambda number: everyones[number][0])
    most_lacking, obstacles = everyones[rank]
    if any(each != most_lacking for each, _ in everyones):
        raised = "; ".join(dict.fromkeys(obstacles))
        raise InputError(f"a function behaves differently on rank {rank}, where it raised {raised}")


def _untraced_in(formula: Expression) -> list[UntracedFunction]:
    found = []
    formula.fold(lambda node, _: found.append(node.payload) if node.op == "call" else None)
    return found
