"""The numbers that h5py unpacks from a dataset.

`read` runs in an isolated process, so this file imports nothing from the package.
"""

from typing import Any


def read(file: str, key: str) -> dict[str, Any]:
    """The `values` of the dataset at `key` in an HDF5 file."""
    import h5py

    try:
        with h5py.File(file, "r", locking=False) as content:
            return {"values": content[key][()]}
    except OSError as error:  # HDF5 reports a lack of memory as the failure of a filter
        cause = " ".join(str(error).split())[:200]
        raise RuntimeError(
            f"{file} is damaged, unpacks to more than it declares, or is packed by a filter that h5py lacks "
            f"({cause}): export it again, with gzip or no compression"
        ) from None
