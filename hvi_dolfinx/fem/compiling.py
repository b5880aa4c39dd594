"""Compiling forms and expressions, so that a failure on one rank is an InputError on all."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, jit

from hvi_dolfinx.errors import InputError
from hvi_dolfinx.parallel import agreed


@contextmanager
def understood(comm: MPI.Comm, key: str = "") -> Iterator[None]:
    """Turn what UFL or FFCx raises in the block, on any rank, into an InputError on every rank.

    Collective; the block must not communicate.
    """
    with agreed(comm):
        try:
            yield
        except (InputError, KeyboardInterrupt, SystemExit, MemoryError):
            raise
        except BaseException as error:  # some errors of UFL are no Exceptions
            reason = f"{type(error).__name__}: {str(error)[:400]}"
            raise InputError(f"UFL or FFCx cannot compile this ({reason})", key) from error


def compiled_form(comm: MPI.Comm, form: ufl.Form, key: str = "", **options: Any) -> fem.Form:
    """`fem.form`, with its keywords as `options`. Collective."""
    compiler = dict(options.get("form_compiler_options") or {}, scalar_type=np.float64)
    # Making a Form may communicate, so the code is generated beforehand, when a failure can still be shared.
    for turn in _turns(comm) if comm.size > 1 else ():
        with understood(comm, key):
            if turn:
                jit.ffcx_jit(MPI.COMM_SELF, form, compiler, options.get("jit_options"))
    with understood(MPI.COMM_SELF, key):
        return fem.form(form, jit_comm=MPI.COMM_SELF, **options | {"form_compiler_options": compiler})


def compiled_expression(comm: MPI.Comm, formula: Any, points: np.ndarray, key: str = "") -> fem.Expression:
    """`fem.Expression` at some points of the reference cell. Collective."""
    for turn in _turns(comm):
        with understood(comm, key):
            if turn:
                result = fem.Expression(formula, points, comm=MPI.COMM_SELF)
    return result


def _turns(comm: MPI.Comm) -> list[bool]:
    """In each round, whether this rank compiles: first rank 0, and then the others, from its cache."""
    return [True] if comm.size == 1 else [comm.rank == 0, comm.rank != 0]
