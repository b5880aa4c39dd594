"""Meshes that are the section of a body of revolution: x is the radius, and y runs along the axis.

It is the mesh of DOLFINx that is marked, so every space and form on it can tell.
"""

from weakref import WeakKeyDictionary

import dolfinx
import numpy as np

from hvi_dolfinx.errors import InputError
from hvi_dolfinx.parallel import largest, lasting, smallest

_ROUNDING = 1e-12  # of the largest coordinate

# For each axisymmetric mesh, the radius up to which a point lies on the axis.
_AXIS_RADIUS: WeakKeyDictionary[dolfinx.mesh.Mesh, float] = WeakKeyDictionary()


def make_axisymmetric(domain: dolfinx.mesh.Mesh) -> None:
    """Mark the mesh, and put the nodes that miss the axis only by rounding onto it. Collective.

    Raises:
        InputError: If the mesh is in 3D, or reaches across the axis.
    """
    if domain.geometry.dim == 3:
        raise InputError("a body of revolution is given by its section, a mesh in 1D or 2D", "axisymmetric")
    comm = lasting(domain.comm)
    radii = domain.geometry.x[:, 0]
    rounding = _ROUNDING * largest(comm, np.abs(domain.geometry.x).ravel())
    if (least := smallest(comm, radii)) < -rounding:
        raise InputError(f"x is the radius, but the mesh reaches to x = {least:g}", "axisymmetric")
    radii[radii <= rounding] = 0
    _AXIS_RADIUS[domain] = rounding


def is_axisymmetric(domain: dolfinx.mesh.Mesh) -> bool:
    """Whether the mesh is the section of a body of revolution."""
    return domain in _AXIS_RADIUS


def on_axis(domain: dolfinx.mesh.Mesh, points: np.ndarray) -> np.ndarray:
    """Which of the points, a row for each, lie on the mesh's axis. None does if it has no axis."""
    return points[:, 0] <= _AXIS_RADIUS.get(domain, -np.inf)
