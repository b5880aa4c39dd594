"""The user's settings for the solver, and their way into PETSc."""

import itertools
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from petsc4py import PETSc

from hvi_dolfinx.errors import InputError, resolve, under
from hvi_dolfinx.expressions import constant

PATHS = ("automatic", "direct", "condensed", "multigrid")
STARTS = ("automatic", "regularized", "coarse", "previous")
_numbers = itertools.count()


@dataclass(frozen=True, kw_only=True)
class Solver:
    """Settings for the solver. The defaults suit almost every problem.

    Args:
        tolerance: The largest certificate that counts as converged.
        regularization: Solve the law with each jump spread over this width, instead of the true law.
        path: "automatic", "direct", "condensed" or "multigrid".
        start: How a solve gets close before the exact finish: "regularized" follows the regularised
            subgradient, "coarse" solves on coarser grids, and "previous" keeps the state that it is given.
            "automatic" chooses.
        petsc: PETSc options, without a prefix. `ksp_type` or `pc_type` replaces the path's linear solver.
    """

    tolerance: float = 1e-10
    regularization: float | None = None
    path: str = "automatic"
    start: str = "automatic"
    petsc: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for key in ("tolerance", "regularization"):
            if (given := getattr(self, key)) is not None:
                with under(key):
                    object.__setattr__(self, key, constant(given))
                if not 0 < getattr(self, key) < (1 if key == "tolerance" else float("inf")):
                    raise InputError(
                        f"must be positive{' and below 1' * (key == 'tolerance')}, not {given}", key
                    )
        with under("path"):
            object.__setattr__(self, "path", resolve("path", self.path, PATHS))
        with under("start"):
            object.__setattr__(self, "start", resolve("start", self.start, STARTS))
        object.__setattr__(self, "petsc", {key.lstrip("-"): value for key, value in self.petsc.items()})
        if not str(self.petsc.get("snes_max_it", 0)).isdecimal():
            raise InputError("expected a whole number", "petsc.snes_max_it")


def prefix_of(target: Any) -> str:
    """The object's own options prefix, which it is given on first asking."""
    if target.getAttr("prefix") is None:
        target.setAttr("prefix", f"hvi{next(_numbers)}_")
        target.setOptionsPrefix(target.getAttr("prefix"))
    return target.getAttr("prefix")


def _as_petsc_takes(options: Mapping[str, Any]) -> dict[str, Any]:
    """`True` is a flag with no value. A monitor has no value that turns it off, so `False` leaves it out."""
    result = {}
    for key, value in options.items():
        viewer = any(word in key for word in ("monitor", "view", "converged_reason"))
        # A pass or a linear solve that fails is recovered from, and a solve that fails raises anyway.
        if not key.endswith("error_if_not_converged") and not (viewer and value is False):
            result[key] = None if value is True else value
    return result


@contextmanager
def petsc_options(target: Any, options: Mapping[str, Any]) -> Iterator[None]:
    """Offer `options` to a PETSc object under a prefix of its own, and leave none in the global database."""
    database = PETSc.Options(prefix_of(target)) if options else {}
    options = _as_petsc_takes(options)
    for key, value in options.items():
        database[key] = value
    try:
        yield
    finally:
        for key in options:
            del database[key]


def configure(target: Any, options: Mapping[str, Any]) -> None:
    with petsc_options(target, options), blamed_on_options():
        target.setFromOptions()


@contextmanager
def blamed_on_options() -> Iterator[None]:
    try:
        yield
    except PETSc.Error as error:
        lines = [line.split("] ", 1)[-1] for line in str(error).splitlines() if "() at " not in line]
        raise InputError(
            "PETSc refuses these options: " + " ".join(lines[1:])[:300], "solver.petsc"
        ) from None
