"""A test of the monotonicity constant m that a user gives for a stress 𝒜 of their own.

    (𝒜(t, ε₁) - 𝒜(t, ε₂)) : (ε₁ - ε₂) ≥ m |ε₁ - ε₂|²

Trials cannot prove that, so it stays a premise of `hvi check`. But one pair of strains can refute it.
"""

from collections.abc import Callable, Iterable, Iterator
from itertools import product
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from hvi_dolfinx.fem.compiling import compiled_expression
from hvi_dolfinx.fem.data import Data
from hvi_dolfinx.fem.space import lagrange
from hvi_dolfinx.parallel import smallest

_STRAIN_SIZES = (1e-6, 1e-4, 1e-2, 1.0)
_ROUNDING = 1e-12  # of a stress


def least_secant(stress: Callable[[Any], Any], data: Data, times: Iterable[float]) -> float:
    """An upper bound on m: the least quotient found at the cells' midpoints. Collective.

    Args:
        stress: 𝒜, from a strain to a 3 × 3 stress in UFL.
        data: The model's coefficients, whose time is changed.
        times: The moments to try.
    """
    mesh = data.mesh
    dim = 3 if mesh.axisymmetric else mesh.dim  # of the strain
    first = fem.Constant(mesh.dolfinx, np.zeros((dim, dim)))
    second = fem.Constant(mesh.dolfinx, np.zeros((dim, dim)))
    change = first - second
    works = [
        sum(tensor[i, j] * change[i, j] for i, j in np.ndindex(dim, dim))
        for tensor in (stress(first), stress(second))
    ]
    quotient = (works[0] - works[1] + _ROUNDING * (abs(works[0]) + abs(works[1]))) / ufl.inner(change, change)
    # The coordinate gives the formula a mesh, should it have no other coefficient.
    formula = ufl.as_vector([quotient, ufl.SpatialCoordinate(mesh.dolfinx)[0]])
    midpoint = lagrange(mesh, 0, discontinuous=True).element.interpolation_points
    compiled = compiled_expression(mesh.comm, formula, midpoint, "solid.stress")
    cells = np.arange(mesh._owned(mesh.dim), dtype=np.int32)
    least = np.inf
    for t in times:
        data.set_time(t)
        for strain in _trial_strains(dim) if len(cells) else ():
            if mesh.axisymmetric and strain[2, :2].any():
                continue  # the rings do not twist
            first.value = strain
            second.value = 2 * strain
            quotients = compiled.eval(mesh.dolfinx, cells).reshape(-1, 2)[:, 0]
            least = np.fmin.reduce(quotients, initial=least)  # an undefined stress refutes nothing
    return smallest(mesh.comm, least)


def _trial_strains(dim: int) -> Iterator[np.ndarray]:
    """Dilation, stretch along each axis and shear in each plane: of several sizes, and either sign."""
    axes = np.eye(dim)
    modes = [axes]
    modes += [
        np.outer(axes[i], axes[j]) + np.outer(axes[j], axes[i]) for i in range(dim) for j in range(i + 1)
    ]
    for mode, size, sign in product(modes, _STRAIN_SIZES, (1, -1)):
        yield sign * size * mode
