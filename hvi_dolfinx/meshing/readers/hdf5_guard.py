"""Opening HDF5 files through h5py, so that they read no other file than `Access` allows, and fit.

An HDF5 file can lead into others by external links, by virtual datasets, and by raw data kept outside it.
Its filters unpack a chunk to any size, whatever the dataset declares.
"""

import math
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from hvi_dolfinx.errors import InputError
from hvi_dolfinx.meshing.memory import require_room_to_read
from hvi_dolfinx.meshing.readers import hdf5_arrays
from hvi_dolfinx.meshing.readers.access import Access, real_path, refusal
from hvi_dolfinx.meshing.readers.isolated import MEMORY_TO_START, run_isolated

_MEMORY_PER_NUMBER = 64  # in a chunk, in the array, and in the copies that hand it over


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    """The `h5py.File`, for reading. Whatever h5py raises in the block becomes an InputError."""
    import h5py

    if not path.is_file():
        raise InputError(f"{path} does not exist, or is not a file: check its name and its folder")
    try:
        with h5py.File(real_path(path), "r", locking=False) as file:
            yield file
    except InputError:
        raise
    except (OSError, KeyError, RuntimeError, TypeError, ValueError) as error:
        cause = " ".join(str(error).split())[:200]
        raise InputError(
            f"{path} is damaged, cut short or not HDF5 ({cause}): copy or export it again"
        ) from None


def unpacked_size(dataset: Any) -> int:
    """How many numbers reading a dataset unpacks, a large entry counting as several. Chunks unpack whole."""
    entries = max(math.prod(dataset.shape or ()), math.prod(dataset.chunks or ()))
    return entries * max(dataset.dtype.itemsize // 8, 1)


def values_of(file: Any, key: str) -> np.ndarray:
    """The numbers of a dataset. If packed, they are read by a process with memory for the declared size."""
    dataset = file[key]
    if not dataset.is_virtual and not dataset.id.get_create_plist().get_nfilters():
        return np.asarray(dataset[()])
    arguments = {"file": file.filename, "key": key}
    memory = MEMORY_TO_START + _MEMORY_PER_NUMBER * unpacked_size(dataset)
    with tempfile.TemporaryDirectory() as folder:
        found = run_isolated(
            "h5py", hdf5_arrays, arguments, Path(folder), working_folder=Path(), memory=memory
        )
    return np.asarray(found["values"])


def require_allowed_links(path: Path, access: Access, checked: set[Path]) -> None:
    """Refuse a file that leads, at once or through others, to one that may not be read.

    Args:
        path: The HDF5 file.
        access: The files that may be read.
        checked: The files that need no check. This one, and those that it leads to, are added.
    """
    if access.trust or real_path(path) in checked:
        return
    checked.add(real_path(path))
    with opened(path) as file:
        references = list(_references(path, file))
    for place, name in references:
        # HDF5 looks here first. As the file is found to open, it looks nowhere else.
        target = access.checked(real_path(path).parent / name, place)
        require_allowed_links(target, access, checked)


def require_self_contained(path: Path, access: Access) -> None:
    """For a file that Gmsh is to read: refuse one that leads to any other, or whose mesh is too large."""
    if not access.trust:
        with opened(path) as file:
            for place, name in _references(path, file):
                raise refusal(place, f"the link to {name}", "leads to another file")
    require_room_to_read(declared_size(path))


def declared_size(path: Path) -> int:
    """The sum of `unpacked_size` over the datasets of a file."""
    import h5py

    sizes = []

    def measure(_name: str, member: Any) -> None:
        if isinstance(member, h5py.Dataset):
            sizes.append(unpacked_size(member))

    with opened(path) as file:
        file.visititems(measure)
    return sum(sizes)


def _references(path: Path, file: Any) -> Iterator[tuple[str, str]]:
    """The other HDF5 files that this one names, each with the place that does."""
    import h5py

    names: list[bytes] = []
    file.id.links.visit(names.append)  # follows hard links alone
    for name in names:
        place = f"{path}, at /{name.decode(errors='replace')}"
        kind = file.id.links.get_info(name).type
        if kind == h5py.h5l.TYPE_EXTERNAL:
            yield place, file.get(name, getlink=True).filename
        elif kind == h5py.h5l.TYPE_HARD and isinstance(dataset := file[name], h5py.Dataset):
            if dataset.external:
                # HDF5 looks for such data in the working folder, not beside the file.
                raise refusal(place, f"the raw data in {dataset.external[0][0]}", "is kept in another file")
            for source in dataset.virtual_sources() if dataset.is_virtual else ():
                if "%" in source.file_name or "$" in source.file_name:
                    raise refusal(place, f"the source {source.file_name}", "is a pattern of file names")
                if source.file_name != ".":
                    yield place, source.file_name
