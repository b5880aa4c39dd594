"""The libraries' settings files in the working folder, which may have come with someone else's case.

This is checked before the libraries are loaded, because PETSc reads its files as it starts.
"""

import os
from contextlib import suppress
from pathlib import Path

from hvi_dolfinx.errors import InputError

_READERS = {
    ".petscrc": "PETSc",
    "petscrc": "PETSc",
    "dolfinx_jit_options.json": "DOLFINx",
    "ffcx_options.json": "FFCx",
}


def require_no_local_settings() -> None:
    """Refuse a working folder whose files would set PETSc's options or the C compiler's.

    The home folder is the user's own, so its settings apply.

    Raises:
        InputError: If there is such a file.
    """
    with suppress(OSError, RuntimeError):  # there may be no home folder
        if Path.cwd().samefile(Path.home()):
            return
    for name, library in _READERS.items():
        if os.path.lexists(name):
            raise InputError(
                f"{library} would read {name} in the working folder, and its options can run programs and "
                "write files: run from another folder, or pass --trust if the file is yours"
            )
