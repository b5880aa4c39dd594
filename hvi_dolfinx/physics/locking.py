"""The choice of a solid's element, by its degree and by how nearly incompressible it may be."""

from typing import Any

import numpy as np

from hvi_dolfinx.errors import InputError, under
from hvi_dolfinx.expressions import Expression
from hvi_dolfinx.expressions.collective import agreed_expression
from hvi_dolfinx.fem.bubbles import with_inner_nodes
from hvi_dolfinx.fem.data import Data
from hvi_dolfinx.fem.space import lagrange
from hvi_dolfinx.parallel import warn
from hvi_dolfinx.physics.strains import ProjectedStrains, Strains
from hvi_dolfinx.stepping.moments import span

# Poisson's ratios. Up to the first λ ≤ 9μ, and plain quadratic elements are as good and cheaper.
_COMPRESSIBLE = 0.45
_LOCKS_AT_DEGREE_1 = 0.49


def strains_for(solid: Any, data: Data, plane_stress: bool) -> Strains:
    """The space of a `Solid`'s displacement, and its strain. Warns if that locks. Collective."""
    mesh = solid.mesh
    with under("element.degree"):
        given = agreed_expression(mesh.comm, solid.degree)
        degree = next((each for each in (1, 2) if given.equals(each)), None)
        if degree is None:
            raise InputError("a solid has degree 1 or 2")
    if not plane_stress:  # which is free to change its thickness
        ratio = _poisson_ratio(solid, data)
        if degree == 2 and (ratio is None or _has_other_ratios(solid) or not _at_most(data, ratio)):
            V = with_inner_nodes(mesh)
            return ProjectedStrains(mesh, V, data.degree([], 0, V.ufl_element().embedded_superdegree + 2))
        if degree == 1 and ratio is not None and not _at_most(data, ratio):
            _warn_of_locking(data, -data.least(-ratio, span(solid.time)))
    return Strains(mesh, lagrange(mesh, degree, (mesh.dim,)))


def _poisson_ratio(solid: Any, data: Data) -> Expression | None:
    """That of Hooke's law; None if the solid has a stress of its own, or lacks its moduli."""
    if solid.lame is not None:
        with under("solid.lame"):
            lam, mu = data.read(solid.lame, (2,))
        return lam / (2 * (lam + mu))
    with under("solid.poisson"):
        return None if solid.poisson is None else data.read(solid.poisson)[0]


def _has_other_ratios(solid: Any) -> bool:
    """Whether a memory may relax the shear alone, and so leave the solid less compressible than it was."""
    given = (getattr(entry, key) for entry in solid.memory for key in ("poisson", "lame", "tensor"))
    return any(each is not None for each in given)


def _at_most(data: Data, ratio: Expression) -> bool:
    """Whether the ratio is proved compressible at all times, so that a longer run has the same element."""
    return data.proves(-ratio, at_least=-_COMPRESSIBLE - 1e-12)


def _warn_of_locking(data: Data, greatest: float) -> None:
    if np.isfinite(greatest) and _LOCKS_AT_DEGREE_1 + 1e-9 < greatest < 0.5:
        warn(
            data.comm,
            f"Poisson's ratio reaches {greatest:.6g}, at which elements of degree 1 lock and the solid comes "
            "out too stiff: set element.degree = 2",
        )
