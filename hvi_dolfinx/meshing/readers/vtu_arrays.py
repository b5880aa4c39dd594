"""The arrays that meshio finds in a VTU file.

`read` runs in an isolated process, so this file imports nothing from the package.
"""

from typing import Any


def read(file: str) -> dict[str, Any]:
    """The points `x`, the `blocks` as (meshio's type, nodes), and the integer `arrays` on them by name."""
    try:
        import meshio
    except ImportError:
        raise RuntimeError("meshio is needed to read it: pip install meshio") from None
    try:
        mesh = meshio.vtu.read(file)
    except MemoryError:
        raise
    except Exception as error:  # meshio lets the errors of NumPy, zlib and base64 through
        cause = f"{type(error).__name__}: {error}"[:200].rstrip(": ")
        raise RuntimeError(f"meshio cannot read it ({cause}): copy or export it again") from None
    arrays = {
        name: [part.ravel() for part in parts]
        for name, parts in mesh.cell_data.items()
        if all(part.dtype.kind in "iu" and part.size == len(part) for part in parts)
    }
    return {"x": mesh.points, "blocks": [(block.type, block.data) for block in mesh.cells], "arrays": arrays}
