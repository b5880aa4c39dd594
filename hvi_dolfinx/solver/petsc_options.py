"""The way of options into PETSc: under a private prefix, for as long as they are needed, and no longer."""

import itertools
import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

from petsc4py import PETSc

from hvi_dolfinx.errors import InputError
from hvi_dolfinx.parallel import called, on_root, warn

# The method rests on these, so a user's options cannot change them.
FIXED_SNES_OPTIONS = {
    "snes_type": "vinewtonrsls",
    "snes_linesearch_type": "basic",
    "snes_vi_zero_tolerance": 0,
}
_SNES_TOLERANCES = ("snes_rtol", "snes_atol", "snes_stol", "snes_divergence_tolerance")
# SNES's other monitors and viewers need an assembled Jacobian or a DM, and it has neither.
_SNES_REPORTS = (
    "snes_converged_reason",
    "snes_linesearch_monitor",
    "snes_monitor",
    "snes_monitor_cancel",
    "snes_monitor_range",
    "snes_monitor_ratio",
    "snes_monitor_residual",
    "snes_monitor_short",
    "snes_monitor_solution",
    "snes_monitor_solution_update",
    "snes_vi_monitor",
    "snes_view",
    "snes_view_solution",
)
# These would crash PETSc, or keep it from ever returning.
_REFUSED = {
    "ksp_constant_null_space": "the solver finds the free motions itself, and hands PETSc a regular matrix",
    "ksp_view_diagonal_scale": "PETSc crashes on it when there is no scaling to view",
}
_REPORT = re.compile(r"(^|_)(monitor|view|converged_reason|converged_rate)(_|$)")
# PETSc looks these up by their viewer's kind and format, and crashes if it finds none.
_KSP_MONITOR = re.compile(r"ksp_monitor(?!_(cancel|python|pause_final))(_|$)")
_MONITOR_VIEWER = re.compile(r"(ascii)?(:[^:]*(:(default)?(:\w*)?)?)?|draw.*", re.IGNORECASE)
_prefix_numbers = itertools.count()


def is_report(key: str) -> bool:
    """Whether an option is a monitor or a viewer, which changes no result."""
    return bool(_REPORT.search(key))


def prefix_of(target: PETSc.Object) -> str:
    """The object's own options prefix, which it is given on first asking."""
    if target.getAttr("prefix") is None:
        target.setAttr("prefix", f"hvi{next(_prefix_numbers)}_")
        target.setOptionsPrefix(target.getAttr("prefix"))
    return target.getAttr("prefix")


@contextmanager
def offered(target: PETSc.Object, options: Mapping[str, Any], used: set[str] | None = None) -> Iterator[None]:
    """Keep options in PETSc's global database, under the target's prefix, while the block runs.

    Args:
        target: The object that is to read them.
        options: Without a prefix. None is the value of an option that takes none.
        used: Gains the keys that PETSc has read.
    """
    if not options:
        yield
        return
    database = PETSc.Options(prefix_of(target))
    try:
        for key, value in options.items():
            database[key] = value
        yield
    finally:
        for key in options:
            # `used` takes no account of a prefix.
            if used is not None and PETSc.Options().used(database.prefix + key):
                used.add(key)
            del database[key]


def configure(target: PETSc.Object, options: Mapping[str, Any]) -> None:
    """Call the target's `setFromOptions` with these options, which are our own."""
    with offered(target, options):
        target.setFromOptions()


class UserOptions:
    """A user's PETSc options, sorted by who reads them, with a record of those that were read. Collective.

    Those that cannot apply get a warning at once.

    Args:
        comm: The solver's communicator.
        options: As in `Solver.petsc`.
        split_names: The names of the field splits, for which their numbers may stand in the options.

    Attributes:
        snes: The monitors and viewers of SNES.
        linear: The options of the linear solver.
        step_limit: The value of `snes_max_it`, if it is given.
        warnings: Those issued so far, the same on all ranks.

    Raises:
        InputError: If an option is known not to work, or a viewer names a file that cannot be written.
    """

    def __init__(
        self, comm: MPI.Comm, options: Mapping[str, Any] | None = None, split_names: Sequence[str] = ()
    ) -> None:
        self.comm = comm
        self.snes: dict[str, Any] = {}
        self.linear: dict[str, Any] = {}
        self.step_limit: int | None = None
        self.warnings: list[str] = []
        self._spelling: dict[str, str] = {}  # the user's own, of each key
        self._used: set[str] = set()
        self._solved_with: set[str] = set()
        for written, value in (options or {}).items():
            key = _with_split_name(written.lower(), split_names)  # PETSc ignores letter case
            self._spelling[key] = written
            self._sort(key, value)

    def _sort(self, key: str, value: Any) -> None:
        if key.endswith("error_if_not_converged"):
            return  # a failed pass or linear solve is recovered from, and a failed solve raises anyway
        if is_report(key) and value is False:
            return  # PETSc would take it for a kind of viewer
        if reason := _why_refused(key, value):
            raise InputError(reason, f"solver.petsc.{self._spelling[key]}")
        if is_report(key) and isinstance(value, str) and not key.endswith("_python"):
            on_root(self.comm, lambda: _require_writable(self._spelling[key], value))
        if not key.startswith("snes_"):
            self.linear[key] = None if value is True else value
        elif key in _SNES_REPORTS:
            self.snes[key] = None if value is True else value
        elif key == "snes_max_it":
            self.step_limit = int(value)
        elif reason := _why_ignored(key, value):
            self.warn(key, f"is ignored: {reason}")

    def warn(self, key: str, predicate: str) -> None:
        """Issue and keep the warning that the option `key` has no effect, in the words of `predicate`."""
        self.warnings.append(f"solver.petsc.{self._spelling[key]} {predicate}")
        warn(self.comm, self.warnings[-1])

    @property
    def tunes_linear_solver(self) -> bool:
        """Whether an option may change what the linear solver returns."""
        return not all(map(is_report, self.linear))

    def call(self, target: PETSc.Object, options: Mapping[str, Any], method: Callable[[], None]) -> None:
        """Offer some of these options during one call of PETSc's. Collective on the target.

        Args:
            target: The object that is to read them.
            options: `snes` or `linear`.
            method: The call.

        Raises:
            InputError: With PETSc's reason, if the call fails on any rank.
        """

        def attempt() -> None:
            try:
                method()
            except PETSc.Error as error:
                if error.__cause__ is not None:  # from the user's own Python preconditioner or monitor
                    raise error.__cause__ from None
                raise self._refusal(options, _reason(error)) from None

        if not options:
            method()
            return
        with offered(target, options, self._used):
            called(target.comm.tompi4py(), attempt)

    def configure(self, target: PETSc.KSP | PETSc.SNES, options: Mapping[str, Any]) -> None:
        """`call` the target's `setFromOptions`. A Python class that cannot be loaded is a refusal too."""
        try:
            self.call(target, options, target.setFromOptions)
        except Exception as error:
            if isinstance(error, InputError) or not options:
                raise
            raise self._refusal(options, f"{type(error).__name__}: {error}") from error

    def _refusal(self, options: Mapping[str, Any], reason: str) -> InputError:
        keys = ", ".join(self._spelling[key] for key in options)
        return InputError(f"PETSc refuses {keys}: {reason}", "solver.petsc")

    def solve(self, target: PETSc.KSP | PETSc.SNES, options: Mapping[str, Any], *vectors: PETSc.Vec) -> None:
        """`call` the target's solve on these vectors. By its end, PETSc has read all that it wants."""
        try:
            self.call(target, options, lambda: target.solve(*vectors))
        except BaseException:
            if options:
                target.incRef()  # PETSc does not unwind, and can crash in destroying what it left half done
            raise
        self._solved_with.update(options)

    def warn_of_unused(self) -> None:
        """Name each option that a solve was offered and no rank has read, once."""
        if not self.snes and not self.linear:
            return
        records = self.comm.allgather((self._solved_with, self._used))
        solved_with = set().union(*(record[0] for record in records))
        used = set().union(*(record[1] for record in records))
        for key in sorted(solved_with - used):
            self._used.add(key)
            self.warn(key, "was not used: it is misspelt, or belongs to another method than the one that ran")


def _with_split_name(key: str, names: Sequence[str]) -> str:
    """The key with a leading fieldsplit_<number>_ turned into fieldsplit_<name>_."""
    prefixes = [f"fieldsplit_{name.lower()}_" for name in names]
    if key.startswith(tuple(prefixes)):
        return key
    for number, prefix in enumerate(prefixes):
        if key.startswith(f"fieldsplit_{number}_"):
            return prefix + key.removeprefix(f"fieldsplit_{number}_")
    return key


def _why_refused(key: str, value: Any) -> str:
    """For the outer solver or an inner one. Empty if the option may be passed on."""
    if key.endswith("ksp_type") and value == "pipelcg":
        return "pipelcg may never return if the preconditioner is exact: use pipecg"
    if _KSP_MONITOR.search(key) and isinstance(value, str) and not _MONITOR_VIEWER.fullmatch(value):
        return "PETSc has this monitor as plain text or a drawing only: give true, or ascii:FILE"
    return next(
        (reason for name, reason in _REFUSED.items() if key.endswith(name) and value is not False), ""
    )


def _why_ignored(key: str, value: Any) -> str:
    """For an option of SNES that is not passed on. Empty if it asks for what is done anyway."""
    if key in FIXED_SNES_OPTIONS:
        needed = FIXED_SNES_OPTIONS[key]
        same = value == needed or (needed == "basic" and value == "none")
        return "" if same else f"the certified method needs {needed!r}"
    if key in _SNES_TOLERANCES:
        return "the certificate decides when to stop, by solver.tolerance"
    return (
        "the certified method has its own Jacobian, line search and stopping test. "
        f"SNES takes only snes_max_it, {', '.join(_SNES_REPORTS)}"
    )


def _require_writable(key: str, viewer: str) -> None:
    """PETSc opens a viewer's file on rank 0 alone, so a failure there would leave the other ranks waiting."""
    kind, _, rest = viewer.partition(":")  # kind:file:format:mode
    name = rest.partition(":")[0]
    if name in ("", "stdout", "stderr") or kind in ("draw", "socket"):
        return
    path = Path(name)
    if path.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
        raise InputError(f"the file '{name}' cannot be written", f"solver.petsc.{key}")


def _reason(error: PETSc.Error) -> str:
    """PETSc's message, without its error code and its trace."""
    lines = [line.split("] ", 1)[-1] for line in str(error).splitlines()[1:] if "() at " not in line]
    return " ".join(lines)[:300] or f"error code {error.ierr}"
