"""The stress of a small-strain solid with long memory, in UFL."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from hvi_dolfinx.errors import InputError, resolve, under
from hvi_dolfinx.expressions import Expression, expression
from hvi_dolfinx.fem.data import Data, Formulas, anything
from hvi_dolfinx.physics.entries import refuse

_MODULI = ("young", "poisson", "lame")


@dataclass
class MemoryTerm:
    """One memory term: `weight` times the present displacement plus the `past`, through its tensor."""

    kernel: Expression
    weight: fem.Constant
    past: fem.Function


class Material:
    """The stress, 3 × 3 in any dimension, for the displacement u. Collective.

    Attributes:
        lame: λ and μ as they act within the plane; empty if the user gave the stress.
        instant: The same with the memory's implicit term; empty if the user gave a tensor for that too.
        degree: What the moduli add to a quadrature degree.
    """

    def __init__(self, solid: Any, data: Data, u: fem.Function) -> None:
        self.data = data
        self.u = u
        self.dim = solid.mesh.dim
        self.degree = 0
        with under("solid.plane"):
            self.plane_stress = resolve("plane", solid.plane or "strain", ("strain", "stress")) == "stress"
            if self.plane_stress and self.dim == 3:
                raise InputError("plane stress is for a 2D mesh")
        self.lame: Formulas = []
        if solid.stress is None:
            self.lame = self._moduli(solid, None, "solid")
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
            law, self.degree = self._padded(lambda strain: solid.stress(data.t, strain), "solid.stress"), 2
        self.stress = law(ufl.sym(ufl.grad(u)))
        self.memory: list[MemoryTerm] = []
        instant = self.lame
        for i, entry in enumerate(solid.memory):
            key = f"solid.memory[{i}]"
            if solid.time is None:
                raise InputError("memory needs a [time] table", key)
            with under(f"{key}.kernel"):
                term = MemoryTerm(
                    expression(entry.kernel, ("t",)),
                    fem.Constant(solid.mesh.dolfinx, 0.0),
                    fem.Function(u.function_space),
                )
            if entry.tensor is not None:
                law, instant, self.degree = (
                    self._padded(entry.tensor, f"{key}.tensor"),
                    [],
                    max(self.degree, 2),
                )
            else:
                own = self._moduli(entry, solid, key)
                data.require(own, anything, "", key)
                weight = solid.time._length * float(
                    np.nan_to_num(term.kernel({"t": 0.0}), posinf=0, neginf=0)
                )
                law, instant = self._hooke(own), [a + weight * b for a, b in zip(instant, own, strict=False)]
            self.stress += law(ufl.sym(ufl.grad(term.weight * u + term.past)))
            self.memory.append(term)
        self.instant = instant
        self.convex = bool(instant)
        if self.memory and instant:
            data.require(
                instant,
                self._stable,
                "be larger: with the memory's implicit term, a step this long "
                "leaves no positive stiffness as lambda and mu",
                "time.steps",
            )

    def _stable(self, values: np.ndarray) -> np.ndarray:
        return (values[1] > 0) & (self.dim * values[0] + 2 * values[1] > 0)

    def _moduli(self, entry: Any, default: Any, key: str) -> Formulas:
        given = {name: getattr(entry, name) for name in _MODULI if getattr(entry, name) is not None}
        if default is not None and "lame" not in given:
            inherited = {
                name: getattr(default, name) for name in _MODULI if getattr(default, name) is not None
            }
            given = inherited | given if "lame" not in inherited or not given else given
        if set(given) not in ({"young", "poisson"}, {"lame"}):
            raise InputError("give `young` and `poisson`, or `lame = [lambda, mu]`", key)
        read = {}
        for name, value in given.items():
            with under(f"{key}.{name}"):
                read[name] = self.data.read(value, (2,) if name == "lame" else ())
        if "lame" in read:
            lam, mu = read["lame"]
        else:
            if default is None:
                self.data.require(read["young"], lambda values: values[0] > 0, "be positive", f"{key}.young")
            top = 1 if self.plane_stress else 0.5
            self.data.require(
                read["poisson"],
                lambda values: (values[0] > -1) & (values[0] < top),
                f"lie strictly between -1 and {top}",
                f"{key}.poisson",
            )
            (young,), (poisson,) = read["young"], read["poisson"]
            mu = young / (2 * (1 + poisson))
            lam = 2 * mu * poisson / (1 - (1 if self.plane_stress else 2) * poisson)
        if self.plane_stress and "lame" in read:
            lam = 2 * lam * mu / (lam + 2 * mu)
        self.degree = max(self.degree, self.data.degree([lam, mu], 4))
        return [lam, mu]

    def _hooke(self, lame: Formulas) -> Callable[[Any], Any]:
        lam, mu = map(self.data.ufl, lame)
        identity = ufl.diag(ufl.as_vector([1, 1, 0 if self.plane_stress else 1]))
        return lambda strain: lam * ufl.tr(strain) * identity + 2 * mu * _in_space(strain)

    def _padded(self, law: Callable[[Any], Any], key: str) -> Callable[[Any], Any]:
        def padded(strain: Any) -> Any:
            stress = law(strain)
            if getattr(stress, "ufl_shape", None) not in (strain.ufl_shape, (3, 3)):
                raise InputError(f"expected a UFL matrix of shape {strain.ufl_shape}", key)
            return _in_space(stress)

        return padded

    def work(self, v: Any) -> Any:
        return ufl.inner(self.stress, _in_space(ufl.sym(ufl.grad(v))))

    def von_mises(self) -> Any:
        return ufl.sqrt(1.5 * ufl.inner(ufl.dev(self.stress), ufl.dev(self.stress)))


def _in_space(tensor: Any) -> Any:
    size = tensor.ufl_shape[0]
    return ufl.as_matrix([[tensor[i, j] if max(i, j) < size else 0 for j in range(3)] for i in range(3)])
