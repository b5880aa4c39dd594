"""Opening HDF5 files through h5py, so that they have no other file read than `Access` allows.

An HDF5 file can lead into others by external links, by virtual datasets, and by raw data kept outside it.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hvi_dolfinx.errors import InputError
from hvi_dolfinx.meshing.memory import require_room_to_read
from hvi_dolfinx.meshing.readers.access import Access, real_path, refusal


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
    import h5py

    with opened(path) as file:
        if not access.trust:
            for place, name in _references(path, file):
                raise refusal(place, f"the link to {name}", "leads to another file")
        sizes = []

        def measure(name: str, member: Any) -> None:
            if isinstance(member, h5py.Dataset):
                sizes.append(unpacked_size(member))

        file.visititems(measure)
    require_room_to_read(sum(sizes))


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
