"""Checkpoints: one ZIP of NumPy arrays and a JSON header, with no pickles.

An array is stored in parts, one for each rank that wrote it, as `NAME/PART/keys.npy` and `values.npy`. The
keys do not depend on the partition, so any number of ranks can read it, one part at a time.
"""

import json
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from hvi_dolfinx.atomic import replacing, to_json
from hvi_dolfinx.errors import InputError
from hvi_dolfinx.models.run import State
from hvi_dolfinx.parallel import agreed

FORMAT = 1


def write_checkpoint(comm: MPI.Comm, path: Path, header: dict[str, Any], state: State) -> None:
    """Collective. The file is replaced in one move, so a kill at any moment leaves a whole one."""
    with agreed(comm):
        if comm.rank:
            for pair in state.values():
                comm.ssend(pair, 0)
            return
        parts = (
            (name, rank, comm.recv(source=rank) if rank else pair)
            for name, pair in state.items()
            for rank in range(comm.size)
        )
        try:
            with replacing(path, durable=True) as file, zipfile.ZipFile(file, "w") as archive:
                archive.writestr("header.json", to_json({"format": FORMAT, "parts": comm.size, **header}))
                for name, rank, pair in parts:
                    for kind, array in zip(("keys", "values"), pair, strict=True):
                        with archive.open(f"{name}/{rank}/{kind}.npy", "w", force_zip64=True) as member:
                            np.save(member, array, allow_pickle=False)
        finally:
            for _ in parts:  # the other ranks are still waiting to send
                pass


class Checkpoint:
    """Collective."""

    def __init__(self, comm: MPI.Comm, path: Path) -> None:
        self.comm, self.path = comm, path
        with self._opened() as archive:
            self.header: dict[str, Any] = json.loads(archive.read("header.json"))
            if self.header["format"] > FORMAT:
                raise InputError(
                    f"{path} has format {self.header['format']}, from a newer hvi_dolfinx: upgrade to resume it"
                )

    @contextmanager
    def _opened(self) -> Iterator[zipfile.ZipFile]:
        with agreed(self.comm):
            try:
                with zipfile.ZipFile(self.path) as archive:
                    yield archive
            except InputError:
                raise
            except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
                raise InputError(f"{self.path} is damaged ({error}): start again with --overwrite") from None

    def read(self, name: str, keys: np.ndarray) -> np.ndarray:
        """The rows of an array for these keys."""
        order, found = np.argsort(keys), np.zeros(len(keys), bool)
        with self._opened() as archive:
            for part in range(self.header["parts"]):
                stored, values = (
                    np.load(archive.open(f"{name}/{part}/{kind}.npy"), allow_pickle=False)
                    for kind in ("keys", "values")
                )
                if not part:
                    result = np.empty((len(keys), values.shape[1]))
                mine = np.isin(stored, keys)
                rows = order[np.searchsorted(keys, stored[mine], sorter=order)]
                result[rows], found[rows] = values[mine], True
            if not found.all():
                raise InputError(f"{self.path} was written on another mesh")
        return result
