"""Quasistatic, adhesive and frictional contact of a viscoelastic body."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from hvi_dolfinx.errors import InputError
from hvi_dolfinx.expressions import Value, expression
from hvi_dolfinx.meshing import Mesh
from hvi_dolfinx.models.entries import Boundary, Contact, Memory
from hvi_dolfinx.models.run import Model
from hvi_dolfinx.models.solid_run import SolidRun
from hvi_dolfinx.solver import Solver
from hvi_dolfinx.stepping import Time


@dataclass(frozen=True, eq=False)
class Solid(Model):
    """div σ + f = 0 with σ(t) = 𝒜(t, ε(u(t))) + ∫₀ᵗ ℛ(t - s) ε(u(s)) ds, in small strain.

    Moduli and loads are numbers, strings or functions in x, y, z and t, or dicts of those by region.

    Args:
        young, poisson: Hooke's law; or `lame`, the pair λ and μ.
        stress: Instead of moduli, 𝒜 as a strongly monotone UFL function of the time and the strain.
        plane: In 2D, "strain" (the default) or "stress".
        time: None for a static problem. Step 0 is the static solution at the start.
    """

    mesh: Mesh
    _: KW_ONLY
    young: Any = None
    poisson: Any = None
    lame: Any = None
    stress: Callable[[Any, Any], Any] | None = None
    plane: str | None = None
    body_force: Any = None
    memory: Sequence[Memory] = ()
    boundary: Sequence[Boundary] = ()
    contact: Sequence[Contact] = ()
    time: Time | None = None
    degree: Value = 1
    solver: Solver = field(default_factory=Solver)

    def _start(self) -> SolidRun:
        if self.mesh.dim == 1:
            raise InputError("a solid needs a 2D or a 3D mesh", "mesh")
        if not expression(self.degree).equals(1):
            raise InputError("a solid has degree 1", "element.degree")
        if self.time and self.time.scheme != "backward-euler":
            raise InputError("a solid is quasistatic and has its own scheme: leave this out", "time.scheme")
        if self.time and self.time.initial is not None:
            raise InputError("a solid starts from its static solution: leave this out", "time.initial")
        return SolidRun(self)
