"""The `hvi` command: its arguments, its messages and its exit status."""

import argparse
import os
import re
import signal
import sys
import traceback
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from hvi_dolfinx import __version__
from hvi_dolfinx.errors import ConvergenceError, InputError, ModelWarning, OutputError, unknown

VERBS = {
    "solve": "solve a case, and write its summary, history and fields",
    "study": "measure a case's errors and orders of convergence",
    "check": "validate a case, and say whether its solution is known to be unique",
    "report": "draw figures and report.html from an output folder",
    "examples": "list the bundled cases, or print one to start from",
}


def _rank() -> int:
    """Asked of the launcher until MPI is loaded, so that --help need not load it."""
    if "mpi4py.MPI" in sys.modules:
        return sys.modules["mpi4py.MPI"].COMM_WORLD.rank
    return int(next(filter(None, map(os.environ.get, ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK"))), 0))


class _Parser(argparse.ArgumentParser):
    def _print_message(self, message: str, file: Any = None) -> None:
        if _rank() == 0:
            super()._print_message(message, file)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message} (see {self.prog} --help)\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="hvi",
        description="Certified variational and hemivariational inequalities. Also runs under mpirun.",
        epilog="Exit status: 0 done, 2 bad input or results that cannot be written, "
        "3 the solver did not converge, 128 + n stopped by signal n.",
    )
    parser.add_argument("--version", action="version", version=f"hvi {__version__}")
    verbs = parser.add_subparsers(dest="verb", required=True, metavar="VERB")
    each = {
        name: verbs.add_parser(name, help=text, description=text, allow_abbrev=False)
        for name, text in VERBS.items()
    }
    for name in ("solve", "study", "check"):
        each[name].add_argument("case", metavar="CASE", help="a TOML file, or the name of a bundled example")
        each[name].add_argument(
            "--set",
            action="append",
            default=[],
            metavar="KEY=VALUE",
            help="change a key, as in mesh.cells=[64,64]",
        )
        each[name].add_argument(
            "--trust", action="store_true", help="let the case run programs, and read and write any file"
        )
    for name in ("solve", "study"):
        default = "output/CASE" + "-study" * (name == "study")
        each[name].add_argument(
            "-o", "--output", type=Path, metavar="DIR", help=f"the output folder (default: {default})"
        )
        each[name].add_argument(
            "--overwrite", action="store_true", help="replace other results in that folder"
        )
    each["solve"].add_argument("--resume", action="store_true", help="continue from the folder's checkpoint")
    each["solve"].add_argument(
        "-v", "--verbose", action="store_true", help="print a line for each Newton step"
    )
    each["check"].add_argument("--json", action="store_true", help="print JSON instead of text")
    each["report"].add_argument("folder", type=Path, metavar="DIR", help="the output of a solve or a study")
    each["report"].add_argument(
        "--animate", action="store_true", help="also make an animation of the snapshots"
    )
    each["examples"].add_argument("name", nargs="?", metavar="NAME")
    return parser


def _tell(kind: str, message: object) -> None:
    if _rank() == 0:
        # A message quotes the user's text, whose control characters would garble the terminal.
        text = re.sub(r"[\x00-\x09\x0b-\x1f]", lambda match: repr(match[0])[1:-1], str(message))
        print(f"{kind}: {text}", file=sys.stderr, flush=True)


def main(arguments: Sequence[str] | None = None) -> int:
    arguments = sys.argv[1:] if arguments is None else arguments
    if arguments and not arguments[0].startswith("-") and arguments[0] not in VERBS:
        _tell("error", unknown("verb", arguments[0], VERBS))
        return 2
    args = _parser().parse_args(arguments)
    # A KeyboardInterrupt on one rank would leave the others waiting.
    interrupt = signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", ModelWarning)
            warnings.simplefilter("ignore", RuntimeWarning)  # an overflow that matters ends in an error
            warnings.showwarning = lambda message, *_, **__: _tell("warning", message)
            return _run(args)
    finally:
        signal.signal(signal.SIGINT, interrupt)


def _run(args: argparse.Namespace) -> int:
    from hvi_dolfinx import commands

    case = f"{args.case[-300:]}: " if "case" in args else ""
    try:
        text = getattr(commands, args.verb)(args)
        return _print(text) if _rank() == 0 else 0
    except InputError as error:
        _tell("error", f"{case}{error}")
    except (OutputError, ImportError) as error:
        _tell("error", error)
    except ConvergenceError as error:
        _tell("error", f"{case}not converged at {error}")
        return 3
    except KeyboardInterrupt as stop:
        _tell("interrupted", stop)
        return 128 + getattr(stop, "number", signal.SIGINT)
    except MemoryError:
        print(f"error: {case}out of memory: use fewer mesh.cells, or more machines", file=sys.stderr)
        return _abort(2)
    except Exception:
        traceback.print_exc()
        return _abort(1)
    return 2


def _print(text: str) -> int:
    try:
        print(text, flush=True)
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python tries again at exit
        if isinstance(error, BrokenPipeError):
            return 128 + signal.SIGPIPE
        _tell("error", f"cannot write the standard output: {error.strerror}")
        return 2
    return 0


def _abort(status: int) -> int:
    """For an error that only this rank may know of: take the others down rather than let them wait."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi and mpi.COMM_WORLD.size > 1:
        sys.stderr.flush()
        mpi.COMM_WORLD.Abort(status)
    return status
