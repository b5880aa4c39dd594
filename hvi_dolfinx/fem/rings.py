"""Calculus on a body of revolution, where each point of the section stands for a ring of the radius x.

On any other mesh these functions give what holds in Cartesian coordinates.
"""

from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl

from hvi_dolfinx.meshing.revolution import is_axisymmetric
from hvi_dolfinx.parallel import maxima, total


def over_rings(domain: dolfinx.mesh.Mesh, form: ufl.Form) -> ufl.Form:
    """The form with each integrand multiplied by the ring's circumference, 2πx."""
    if not is_axisymmetric(domain):
        return form
    circumference = 2 * np.pi * ufl.SpatialCoordinate(domain)[0]
    return ufl.Form([each.reconstruct(circumference * each.integrand()) for each in form.integrals()])


def has_hoop(domain: dolfinx.mesh.Mesh, shape: tuple[int, ...]) -> bool:
    """Whether a field of this shape is a radial and an axial component, which turn with the ring."""
    return is_axisymmetric(domain) and shape == (domain.geometry.dim,) == (2,)


def full_gradient(domain: dolfinx.mesh.Mesh, value: Any, gradient: Any) -> Any:
    """A field's gradient in the body, from that in the section. A vector's gains the hoop entry uₓ / x."""
    if not has_hoop(domain, value.ufl_shape):
        return gradient
    hoop = value[0] / ufl.SpatialCoordinate(domain)[0]
    rows = [[gradient[i, 0], gradient[i, 1], 0] for i in range(2)]
    return ufl.as_matrix([*rows, [0, 0, hoop]])


def divergence(domain: dolfinx.mesh.Mesh, flux: Any) -> Any:
    """That of a vector in the body."""
    if not is_axisymmetric(domain):
        return ufl.div(flux)
    return ufl.div(flux) + flux[0] / ufl.SpatialCoordinate(domain)[0]


def from_nearest(comm: MPI.Comm, points: np.ndarray, values: np.ndarray, unknown: np.ndarray) -> np.ndarray:
    """The values, with each `unknown` one replaced by the nearest known one on any rank. Collective.

    A smooth field is even in the radius, so on the axis that is accurate to second order.
    """
    wanted = comm.allgather(points[unknown])
    targets = np.concatenate(wanted)
    if not len(targets):
        return values
    from scipy.spatial import KDTree  # slow to import

    distances = np.full(len(targets), np.inf)
    found = np.zeros(len(targets))
    if not unknown.all():
        distances, nearest = KDTree(points[~unknown]).query(targets)
        found = values[~unknown][nearest]
    wins = distances <= -maxima(comm, -distances)
    sums, counts = total(comm, [np.where(wins, found, 0), wins])
    first = sum(map(len, wanted[: comm.rank]))
    result = values.copy()
    result[unknown] = (sums / counts)[first : first + unknown.sum()]
    return result
