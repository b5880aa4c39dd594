"""Checkpoints: one ZIP of NumPy arrays and a JSON header, with no pickles.

An array is stored in parts, one for each rank that wrote it, as `NAME/PART/keys.npy` and `values.npy`. The
keys do not depend on the partition, so any number of ranks can read it, one part at a time.
"""

import io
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
from hvi_dolfinx.parallel import agreed, largest
from hvi_dolfinx.problem.run import Run

FORMAT = 1
_HEADER: dict[str, type] = {"residual": float, "algebraic_error": float, "snapshots": list, "settings": dict}
_HEADER |= dict.fromkeys(("parts", "step", "steps", "iterations"), int)


def node_points(run: Run) -> tuple[np.ndarray, np.ndarray]:
    V = run.space.V
    return run.space.node_keys, V.tabulate_dof_coordinates()[
        : len(run.space.node_keys), : V.mesh.geometry.dim
    ]


def write_checkpoint(path: Path, run: Run, header: dict[str, Any]) -> None:
    """Collective. The file is replaced in one move, so a kill at any moment leaves a whole one."""
    comm, state = run.space.comm, {"points": node_points(run)} | run.arrays()
    counts = ("step", "steps", "iterations", "residual", "algebraic_error")
    header = {key: getattr(run, key) for key in counts} | header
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
    """Open until `close`. Collective."""

    def __init__(self, comm: MPI.Comm, path: Path) -> None:
        self.comm, self.path = comm, path
        with self._reading():
            # Parsed once: a general memory has an array for every step.
            self._archive = zipfile.ZipFile(path)
            self.header: dict[str, Any] = json.loads(self._archive.read("header.json"))
            if (written := self.header["format"]) > FORMAT:
                raise InputError(f"{path} has format {written}, and this hvi reads {FORMAT}: upgrade it")
            self.header.setdefault("algebraic_error", 0.0)  # not every file of format 1 has it
            for key, kind in _HEADER.items():
                if not isinstance(self.header[key], kind):
                    raise ValueError(f"its header has a wrong {key}")
        self._unread = {name.split("/")[0] for name in self._archive.namelist() if "/" in name}

    @contextmanager
    def _reading(self) -> Iterator[None]:
        with agreed(self.comm):
            try:
                yield
            except (InputError, MemoryError):
                raise
            except Exception as error:  # zipfile has a different one for every damaged byte
                raise InputError(
                    f"{self.path} is damaged ({str(error)[:100]}): start again with --overwrite"
                ) from None

    def read(self, name: str, keys: np.ndarray) -> np.ndarray:
        """The rows of an array for these keys."""
        order, found = np.argsort(keys), np.zeros(len(keys), bool)
        with self._reading():
            for part in range(self.header["parts"]):
                # Read whole, because only then is the checksum tested.
                stored, values = (
                    np.load(io.BytesIO(self._archive.read(f"{name}/{part}/{kind}.npy")), allow_pickle=False)
                    for kind in ("keys", "values")
                )
                if not part:
                    result = np.empty((len(keys), values.shape[1]))
                mine = np.isin(stored, keys)
                rows = order[np.searchsorted(keys, stored[mine], sorter=order)]
                result[rows], found[rows] = values[mine], True
            if not found.all():
                raise InputError(f"{self.path} was written on another mesh")
        self._unread.discard(name)
        return result

    def restore(self, run: Run) -> None:
        points = node_points(run)[1]
        # The keys follow the numbering of the cells, which another Gmsh or DOLFINx may change.
        moved = largest(self.comm, np.abs(self.read("points", run.space.node_keys) - points))
        if moved > 1e-12 * largest(self.comm, np.abs(points)):
            raise InputError(f"{self.path} was written on another mesh, or another numbering of its nodes")
        run.restore(self.header["step"], self.read)
        run.iterations, run.residual = self.header["iterations"], self.header["residual"]
        run.algebraic_error = self.header["algebraic_error"]
        if self._unread:
            raise InputError(f"{self.path} holds state that this model lacks: {min(self._unread)}")

    def close(self) -> None:
        self._archive.close()
