"""The states of a reference run on disk, so that no step count changes the memory that a study needs."""

import tempfile
from collections.abc import Sequence
from fractions import Fraction
from pathlib import Path
from typing import Self

from mpi4py import MPI

import numpy as np

from hvi_dolfinx.atomic import writing
from hvi_dolfinx.parallel import agreed


class Spool:
    """Pairs of arrays in a temporary file, by their moment: a share of the run. Collective."""

    def __init__(self, comm: MPI.Comm) -> None:
        self.comm = comm
        self.place = Path(tempfile.gettempdir())
        self.offsets: dict[Fraction, int] = {}

    def __enter__(self) -> Self:
        with agreed(self.comm), writing(self.place):
            self.file = tempfile.TemporaryFile(buffering=0)
        return self

    def __exit__(self, *_: object) -> None:
        self.file.close()

    def write(self, moment: Fraction, pair: Sequence[np.ndarray]) -> None:
        """Add a pair. All are written before any is read."""
        with agreed(self.comm), writing(self.place):
            self.offsets[moment] = self.file.tell()
            for array in pair:
                np.save(self.file, array)

    def read(self, moment: Fraction) -> tuple[np.ndarray, np.ndarray]:
        """The pair of that moment."""
        self.file.seek(self.offsets[moment])
        return np.load(self.file), np.load(self.file)
