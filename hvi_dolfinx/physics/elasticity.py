"""The stress of a small-strain solid with long memory, in UFL.

    σ(t) = 𝒞 ε(u(t)) + Σ ∫ kernel(x, t - s) ℛ ε(u(s)) ds

𝒞 and each ℛ is Hooke's tensor, ε ↦ λ tr(ε) I + 2μ ε, or a user's own function.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from hvi_dolfinx.errors import InputError, resolve, under
from hvi_dolfinx.fem.data import Data, Formulas, anything
from hvi_dolfinx.parallel import called
from hvi_dolfinx.physics.entries import Memory, refuse
from hvi_dolfinx.physics.kernels import Kernel, kernel_of

_MODULI = ("young", "poisson", "lame")
_OWN_LAW_DEGREE = 2  # what a user's own function is taken to add to a quadrature degree

type _StressLaw = Callable[[Any], Any]  # from a strain to a 3 × 3 stress, in UFL


class Material:
    """The constitutive law of a solid. Collective.

    Args:
        solid: The `Solid` whose moduli, `stress` and `memory` are read.
        data: Turns its coefficients into UFL.
        u: The displacement.

    Attributes:
        stress: σ in UFL, 3 × 3 in any dimension.
        memory: The kernels of its memory.
        lame: λ and μ as they act within the plane; empty if the user gave the stress.
        instant: The same with the memory's implicit term; empty if the user gave a tensor for that too.
        convex: Whether the energy of a step is known to be convex.
        degree: What the moduli add to a quadrature degree.
    """

    def __init__(self, solid: Any, data: Data, u: fem.Function) -> None:
        self.data = data
        self.u = u
        self.dim = solid.mesh.dim
        self.degree = 0
        with under("solid.plane"):
            plane = resolve("plane", solid.plane or "strain", ("strain", "stress"))
            self.plane_stress = plane == "stress"
            if self.plane_stress and self.dim == 3:
                raise InputError("plane stress is for a 2D mesh")

        self.lame: Formulas = []
        if solid.stress is None:
            self.lame = self._lame_parameters(_moduli_of(solid), "solid", must_be_stiff=True)
            data.require(
                self.lame,
                self._stable,
                "give a stable solid (mu > 0 and a positive bulk modulus) as lambda and mu",
                "solid.lame" if solid.lame is not None else "solid",
            )
            law = self._hooke(self.lame)
        else:
            with under("solid"):
                refuse(solid, _MODULI, "give moduli or a `stress`, not both")
            law = self._own_law(lambda strain: solid.stress(data.t, strain), "solid.stress")
        self.stress = law(_strain(u))

        self.memory: list[Kernel] = []
        self.instant = self.lame
        for i, entry in enumerate(solid.memory):
            self._add_memory(solid, entry, f"solid.memory[{i}]")
        self.convex = bool(self.instant)
        if self.memory and self.instant:
            data.require(
                self.instant,
                self._stable,
                "be larger: with the memory's implicit term, a step this long "
                "leaves no positive stiffness as lambda and mu",
                "time.steps",
            )

    def work(self, v: Any) -> Any:
        """σ : ε(v), the density of the virtual work for the test function v."""
        return ufl.inner(self.stress, _as_3_by_3(_strain(v)))

    def von_mises(self) -> Any:
        """The equivalent stress √(3/2 s : s), with s the deviator of σ."""
        deviator = ufl.dev(self.stress)
        return ufl.sqrt(1.5 * ufl.inner(deviator, deviator))

    def _add_memory(self, solid: Any, entry: Memory, key: str) -> None:
        """Add one integral to the stress, and its implicit term to the instantaneous moduli."""
        if solid.time is None:
            raise InputError("memory needs a [time] table", key)
        with under(f"{key}.kernel"):
            kernel = kernel_of(entry.kernel, self.data, self.u.function_space)
        if entry.tensor is not None:
            law = self._own_law(entry.tensor, f"{key}.tensor")
            self.instant = []
        else:
            moduli = _completed(_moduli_of(entry), _moduli_of(solid))
            lame = self._lame_parameters(moduli, key, must_be_stiff=False)
            self.data.require(lame, anything, "", key)
            law = self._hooke(lame)
            weight = solid.time._length * kernel.initial
            self.instant = [old + weight * own for old, own in zip(self.instant, lame, strict=False)]
        self.stress += law(kernel.weight * _strain(self.u) + _strain(kernel.past))
        self.memory.append(kernel)

    def _stable(self, values: np.ndarray) -> np.ndarray:
        """Where the shear modulus and the bulk modulus are both positive."""
        lam, mu = values
        return (mu > 0) & (self.dim * lam + 2 * mu > 0)

    def _lame_parameters(self, moduli: dict[str, Any], key: str, must_be_stiff: bool) -> Formulas:
        """λ and μ as they act within the plane. A memory's Young's modulus need not be positive."""
        if set(moduli) not in ({"young", "poisson"}, {"lame"}):
            raise InputError("give `young` and `poisson`, or `lame = [lambda, mu]`", key)
        formulas = {}
        for name, value in moduli.items():
            with under(f"{key}.{name}"):
                formulas[name] = self.data.read(value, (2,) if name == "lame" else ())
        if "lame" in formulas:
            lam, mu = formulas["lame"]
            if self.plane_stress:
                lam = 2 * lam * mu / (lam + 2 * mu)
        else:
            (young,) = formulas["young"]
            (poisson,) = formulas["poisson"]
            if must_be_stiff:
                self.data.require([young], lambda values: values[0] > 0, "be positive", f"{key}.young")
            incompressible = 1 if self.plane_stress else 0.5  # the ratio at which λ is infinite
            self.data.require(
                [poisson],
                lambda values: (values[0] > -1) & (values[0] < incompressible),
                f"lie strictly between -1 and {incompressible}",
                f"{key}.poisson",
            )
            mu = young / (2 * (1 + poisson))
            denominator = 1 - poisson if self.plane_stress else 1 - 2 * poisson
            lam = 2 * mu * poisson / denominator
        self.degree = max(self.degree, self.data.degree([lam, mu], 4))
        return [lam, mu]

    def _hooke(self, lame: Formulas) -> _StressLaw:
        """ε ↦ λ tr(ε) I + 2μ ε. In plane stress, I has no entry across the plane."""
        lam = self.data.ufl(lame[0])
        mu = self.data.ufl(lame[1])
        identity = ufl.diag(ufl.as_vector([1, 1, 0 if self.plane_stress else 1]))
        return lambda strain: lam * ufl.tr(strain) * identity + 2 * mu * _as_3_by_3(strain)

    def _own_law(self, function: Callable[[Any], Any], key: str) -> _StressLaw:
        """A user's function of the strain, whose result is checked and padded."""
        self.degree = max(self.degree, _OWN_LAW_DEGREE)

        def law(strain: Any) -> Any:
            stress = called(self.data.comm, function, strain)
            if getattr(stress, "ufl_shape", None) not in (strain.ufl_shape, (3, 3)):
                raise InputError(f"expected a UFL matrix of shape {strain.ufl_shape}", key)
            return _as_3_by_3(stress)

        return law


def _moduli_of(entry: Any) -> dict[str, Any]:
    """The moduli that a solid or a memory gives."""
    return {name: getattr(entry, name) for name in _MODULI if getattr(entry, name) is not None}


def _completed(own: dict[str, Any], of_solid: dict[str, Any]) -> dict[str, Any]:
    """A memory's moduli, with the solid's for those it lacks. Lamé's pair does not mix with the others."""
    if not own:
        return of_solid
    if "lame" in own or "lame" in of_solid:
        return own
    return of_solid | own


def _strain(u: Any) -> Any:
    return ufl.sym(ufl.grad(u))


def _as_3_by_3(tensor: Any) -> Any:
    """A square matrix, padded with zeros."""
    size = tensor.ufl_shape[0]
    return ufl.as_matrix([[tensor[i, j] if max(i, j) < size else 0 for j in range(3)] for i in range(3)])
