"""Running a library's reader in a process of its own, with limits on its time and its memory.

A damaged file can crash that reader, and a compressed one can unpack to any size. Gmsh also keeps global
state, which may be the user's.
"""

import json
import os
import pickle
import signal
import subprocess
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

from hvi_dolfinx.errors import InputError
from hvi_dolfinx.meshing.memory import machine_memory

SECONDS = 600
MEMORY_TO_START = 500_000_000  # bytes that Python and a reader's libraries may take
_SCRIPT = Path(__file__).with_name("child.py")


def run_isolated(
    library: str,
    module: ModuleType,
    arguments: dict[str, Any],
    scratch: Path,
    *,
    working_folder: Path | None = None,
    memory: int | None = None,
) -> dict[str, Any]:
    """Return `module.read(**arguments)`, computed in a new process.

    Args:
        library: The name of the library that does the reading, for messages.
        module: A module that imports nothing from the package.
        arguments: Values that JSON can hold.
        scratch: A temporary folder.
        working_folder: That of the process; by default `scratch`.
        memory: The bytes that it may allocate; by default the machine's.

    Raises:
        InputError: If the reader raises, crashes or exceeds a limit.
    """
    result_file = scratch / "result"
    request = {
        "module": module.__file__,
        "arguments": arguments,
        "result": str(result_file),
        "seconds": SECONDS,
        "bytes": min(memory or sys.maxsize, machine_memory()),
    }
    # Gmsh has a PETSc of its own. OpenBLAS would take memory for a thread on every core.
    settings = {"GMSH_HOME": str(scratch), "PETSC_OPTIONS": "", "OPENBLAS_NUM_THREADS": "1"}
    settings["MPI4PY_RC_INITIALIZE"] = "0"  # an h5py that is built for MPI may import mpi4py
    process = subprocess.run(
        [sys.executable, "-P", str(_SCRIPT), json.dumps(request)],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        cwd=working_folder or scratch,
        env=os.environ | settings,
        check=False,
    )
    if process.returncode == -signal.SIGALRM:
        raise InputError(
            f"{library} did not finish within {SECONDS} s: look for an endless loop or a tiny mesh size, or "
            "make a binary .msh file of it beforehand"
        )
    if process.returncode:
        raise InputError(
            f"{library} crashed on it, so it is damaged or too large for the memory: check that it opens in "
            f"{library}"
        )
    if not result_file.exists():
        raise InputError(f"it ends {library} before the mesh is read: remove its Exit")
    result = pickle.loads(result_file.read_bytes())
    if isinstance(result, str):
        raise InputError(result)
    return result
