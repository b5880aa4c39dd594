"""A rigid obstacle: where it is, and the tangent plane of its surface that is nearest to a point."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np

from hvi_dolfinx.errors import InputError, under
from hvi_dolfinx.expressions import Expression, Value, variable
from hvi_dolfinx.expressions.calculus import derivative
from hvi_dolfinx.expressions.collective import agreed_expression
from hvi_dolfinx.expressions.convert import present_values
from hvi_dolfinx.expressions.tree import COORDINATES, live, located
from hvi_dolfinx.fem.data import position
from hvi_dolfinx.solver.algebra import EPS, lengths

_MAX_STEPS = 60  # of a projection, or of a bisection


@dataclass(frozen=True, eq=False, kw_only=True)
class Obstacle:
    """A rigid body. At the time t it fills the points p with shape(p - displacement(t)) < 0.

    Args:
        shape: A function of x, y and z. It need not be a distance, but must have a slope where it is zero.
        displacement: A vector, which may depend on t. By default the obstacle is at rest.

    Both may hold Constants, which are read anew for each step.
    """

    shape: Value
    displacement: Sequence[Value] | None = None


@dataclass
class Planes:
    """For each of some points, a tangent plane of the obstacle.

    Attributes:
        normals: Its unit normal, out of the obstacle; zero where the shape has no slope.
        distances: That of the point from it, which is negative inside.
        curvatures: The shape operator of the surface there, which is positive if the obstacle is convex.
    """

    normals: np.ndarray
    distances: np.ndarray
    curvatures: np.ndarray

    def __getitem__(self, index: np.ndarray) -> "Planes":
        return Planes(self.normals[index], self.distances[index], self.curvatures[index])

    def __setitem__(self, index: np.ndarray, other: "Planes") -> None:
        self.normals[index] = other.normals
        self.distances[index] = other.distances
        self.curvatures[index] = other.curvatures


class Surface:
    """The geometry of an obstacle. Making it is collective, and the methods are local to a rank.

    Points are given relative to the obstacle, as if it were at rest.

    Args:
        comm: The ranks.
        obstacle: The user's.
        dim: That of the mesh.
        width: That of the smallest facet that may touch it. It is the scale of all that is small here.
        key: Names it in messages.

    Attributes:
        flat: Whether it is a half-space.
        identity: Equal for obstacles with the same formulas.
    """

    def __init__(self, comm: MPI.Comm, obstacle: Obstacle, dim: int, width: float, key: str) -> None:
        self.dim = dim
        self.width = width
        self.key = key
        axes = COORDINATES[:dim]
        with under(key):
            if not isinstance(obstacle, Obstacle):
                raise InputError("expected an Obstacle")
            with under("shape"):
                self._shape = _formula(comm, obstacle.shape, COORDINATES)
                if not self._shape.variables.intersection(axes):
                    raise InputError("must depend on position: it is negative inside the obstacle")
            with under("displacement"):
                self._displacement = _vector(comm, obstacle.displacement, dim)
        self._traced = not self._shape.contains(lambda node: node.op == "call")
        self._gradient = [self._derivative(self._shape, axis) for axis in axes]
        self._hessian = [self._derivative(each, axis) for each in self._gradient for axis in axes]
        self.flat = self._traced and not any(each.variables.intersection(axes) for each in self._gradient)
        if all(each.op == "number" and not each.payload for each in self._gradient):
            raise InputError(
                "has no slope: give a function that is negative inside, such as x^2 + y^2 - 1, and not a "
                "condition",
                f"{key}.shape",
            )
        text = repr([self._shape, *self._displacement])
        self.identity: Any = id(obstacle) if "call(" in text else text

    def _derivative(self, formula: Expression, axis: str) -> Expression:
        if self._traced:
            return derivative(formula, axis)
        step = 1e-3 * self.width
        ahead = formula.substitute(**{axis: variable(axis) + step})
        behind = formula.substitute(**{axis: variable(axis) - step})
        return (ahead - behind) / (2 * step)

    def travel(self, t: float) -> np.ndarray:
        """The displacement at the time t."""
        with np.errstate(all="ignore"):
            result = np.array(
                [each({"t": t} | present_values(each.variables)) for each in self._displacement]
            )
        if not np.isfinite(result).all():
            raise InputError(f"is not finite when t = {t:g}", f"{self.key}.displacement")
        return result.astype(float)

    def _values(self, formulas: list[Expression], points: np.ndarray) -> np.ndarray:
        """A column for each formula."""
        given = located(points) | present_values(self._shape.variables)
        with np.errstate(all="ignore"):
            return np.column_stack([np.broadcast_to(each(given), len(points)) for each in formulas])

    def level(self, points: np.ndarray) -> np.ndarray:
        """The shape's values."""
        return self._values([self._shape], points)[:, 0]

    def _linearised(self, points: np.ndarray) -> Planes:
        """The planes on which the shape's first-order expansions vanish. They are exact on the surface."""
        gradients = self._values(self._gradient, points)
        hessians = self._values(self._hessian, points).reshape(-1, self.dim, self.dim)
        levels = self.level(points)
        with np.errstate(all="ignore"):
            slopes = lengths(gradients)
            sloping = np.isfinite(levels / slopes) & np.isfinite(slopes)
            slopes = np.where(sloping, slopes, 1)
            normals = np.where(sloping[:, None], gradients, 0) / slopes[:, None]
            tangential = _projections(normals)
            curvatures = np.nan_to_num(tangential @ hessians @ tangential, posinf=0, neginf=0)
            distances = np.where(sloping, levels / slopes, np.sign(levels) * 1e3 * self.width)
        return Planes(normals, distances, curvatures / slopes[:, None, None])

    def nearest(self, points: np.ndarray) -> Planes:
        """The planes at the closest points of the surface, by Newton's method.

        Where that fails, as it does off an edge, the shape's first-order expansion at the point stands in.

        Raises:
            InputError: If the shape is not a number at a point.
        """
        result = self._linearised(points)
        if (undefined := np.isnan(result.distances)).any():
            place = position(points[undefined.argmax()], self.dim)
            raise InputError(f"is not a number at {place}, where a node is", f"{self.key}.shape")
        if self.flat:
            return result
        feet = points.copy()
        moves = np.full(len(points), np.inf)
        active = np.flatnonzero(result.normals.any(axis=1))
        for _ in range(_MAX_STEPS):
            if not len(active):
                break
            step = self._toward_foot(points[active], feet[active])
            feet[active] += np.nan_to_num(step)
            before = moves[active]
            moves[active] = lengths(step)
            at_rounding = (moves[active] < 1e-6 * self.width) & (2 * moves[active] > before)
            active = active[(moves[active] > 1e-12 * self.width) & ~at_rounding]
        settled = np.flatnonzero(moves < 1e-6 * self.width)
        planes = self._through(feet[settled], points[settled])
        same_side = planes.distances * result.distances[settled] > 0
        result[settled[same_side]] = planes[same_side]
        return result

    def _through(self, feet: np.ndarray, points: np.ndarray) -> Planes:
        """The planes at the `feet`, with their distances from the `points`."""
        planes = self._linearised(feet)
        planes.distances += (planes.normals * (points - feet)).sum(axis=1)
        return planes

    def _toward_foot(self, points: np.ndarray, feet: np.ndarray) -> np.ndarray:
        """Newton's step for the foot q of p: shape(q) = 0, and p - q is along the normal. NaN if none is."""
        planes = self._linearised(feet)
        arms = points - feet
        distances = np.nan_to_num(planes.distances) + (planes.normals * arms).sum(axis=1)
        bends, directions = np.linalg.eigh(distances[:, None, None] * planes.curvatures)
        along = np.einsum("nji,njk,nk->ni", directions, _projections(planes.normals), arms)
        # Near a centre of curvature, a small move of the point carries its foot far.
        sideways = np.einsum("nij,nj->ni", directions, along / (1 + bends).clip(0.1))
        step = sideways - planes.distances[:, None] * planes.normals
        return np.where(planes.normals.any(axis=1)[:, None], step, np.nan)

    def facing(self, points: np.ndarray, outward: np.ndarray, escape: bool) -> Planes:
        """The `nearest` planes, but that a point on an edge takes the face that is opposite its own side.

        Args:
            points: Of the body's boundary.
            outward: The body's unit normals there.
            escape: Points inside take the face through which they get out by retreating along that normal.
                So a punch that starts sunk into the body pushes it down, and not aside.
        """
        result = self.nearest(points)
        if self.flat:
            return result
        hair = 1e-7 * self.width
        which = np.flatnonzero((result.distances if escape else np.abs(result.distances)) <= hair)
        depths = self._depths(points[which], -outward[which]) if escape else np.zeros(len(which))
        planes = self._through(points[which] - (depths + 2 * hair)[:, None] * outward[which], points[which])
        opposition = -(planes.normals * outward[which]).sum(axis=1)
        better = opposition > 0.1 - (result.normals * outward)[which].sum(axis=1)
        better &= (opposition > 0.3) & np.isfinite(planes.distances)
        result[which[better]] = planes[better]
        return result

    def _depths(self, points: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """How far each ray goes before it is outside; 0 if it never is."""
        rounding = np.abs(self.level(points + 1e-9 * self.width * directions) - self.level(points))

        def outside(depths: np.ndarray) -> np.ndarray:
            return self.level(points + depths[:, None] * directions) > rounding

        far = np.full(len(points), 1e-3 * self.width)
        for _ in range(_MAX_STEPS // 2):
            far = np.where(outside(far), far, 2 * far)
        near = np.zeros(len(points))
        far *= outside(far)
        for _ in range(_MAX_STEPS):
            middle = (near + far) / 2
            out = outside(middle)
            far = np.where(out, middle, far)
            near = np.where(out, near, middle)
        return far

    def rounding(self, points: np.ndarray, normals: np.ndarray) -> float:
        """How much of the distance of these points, near the surface, is lost to rounding in the shape."""
        base = self._linearised(points).distances

        def second_difference(move: np.ndarray) -> np.ndarray:
            near, far = (self._linearised(points + k * move).distances for k in (1, 2))
            return np.abs((far - near) - (near - base))

        result = 4 * EPS * np.abs(points).max(initial=0)
        for shift in 1e-9 * self.width * np.array([1, 1.618, 2.718, 3.142]):
            # A kink or a jump spoils one side only.
            misses = np.fmin(second_difference(shift * normals), second_difference(-shift * normals))
            result = max(result, 4 * misses[misses < shift / 10].max(initial=0))
        return result


def _projections(normals: np.ndarray) -> np.ndarray:
    """Onto the plane of each normal."""
    return np.eye(normals.shape[1]) - normals[:, :, None] * normals[:, None, :]


def _formula(comm: MPI.Comm, value: Value, variables: Sequence[str]) -> Expression:
    formula = agreed_expression(comm, value, variables, keep_live=True)
    if len(present_values(formula.variables)) < len(live(formula.variables)):
        raise InputError("this takes no Function: give a Constant, or a formula")
    return formula


def _vector(comm: MPI.Comm, given: Any, dim: int) -> list[Expression]:
    """The components of a displacement."""
    if given is None:
        given = [0] * dim
    listed = isinstance(given, list | tuple | np.ndarray) and len(given) == dim
    if not listed and getattr(given, "ufl_shape", None) != (dim,):
        raise InputError(f"expected a list of {dim} values")
    result = []
    for i in range(dim):
        with under(f"[{i}]"):
            result.append(_formula(comm, given[i], ("t",)))
    return result
