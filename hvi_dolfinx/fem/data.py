"""A model's coefficients: read once, put into forms, and sampled to check them."""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import estimate_total_polynomial_degree

from hvi_dolfinx.errors import InputError, under
from hvi_dolfinx.expressions import Expression, apply, expression, number, variable
from hvi_dolfinx.expressions.enclosures import enclose
from hvi_dolfinx.expressions.extremes import upper_bound
from hvi_dolfinx.expressions.forms import to_ufl
from hvi_dolfinx.expressions.intervals import Interval
from hvi_dolfinx.expressions.tree import CONDITIONS, COORDINATES, located
from hvi_dolfinx.meshing import Mesh
from hvi_dolfinx.parallel import agreed, anywhere, largest, smallest

type Formulas = list[Expression]  # a scalar, or a vector's or a matrix's entries by rows


class Data:
    """A table by region, and a user's own UFL expression, each become one more variable. Collective."""

    def __init__(self, mesh: Mesh) -> None:
        self.mesh, self.comm = mesh, mesh.comm
        self.t = fem.Constant(mesh.dolfinx, 0.0)
        x = ufl.SpatialCoordinate(mesh.dolfinx)
        self._symbols = {axis: x[i] if i < mesh.dim else 0.0 for i, axis in enumerate(COORDINATES)} | {
            "t": self.t
        }
        self._markers: dict[str, np.ndarray] = {}
        self._checks: list[Callable[[float], None]] = []
        self._checked: list[float] = []

    def read(self, value: Any, shape: tuple[int, ...] = ()) -> Formulas:
        """A scalar given for a matrix stands for that multiple of the identity."""
        if isinstance(value, Mapping):
            return self._by_region(value, shape)
        listed = isinstance(value, list | tuple | np.ndarray) or len(getattr(value, "ufl_shape", ())) > 0
        if not listed and (len(shape) != 1 or shape == (1,)):
            scalar = self._scalar(value)
            return [scalar if entry else number(0) for entry in np.eye(shape[0] if shape else 1).ravel()]
        if (
            not shape
            or not listed
            or len(value[:, 0] if len(getattr(value, "ufl_shape", ())) == 2 else value) != shape[0]
        ):
            wanted = ("one value", "a list of {0} values", "one value or {0} rows of {0}")[len(shape)]
            raise InputError(
                f"expected {wanted.format(*shape)}" + f" on a {self.mesh.dim}D mesh" * bool(shape)
            )
        rows = [
            value[i, :] if len(getattr(value, "ufl_shape", ())) == 2 else value[i] for i in range(shape[0])
        ]
        return [entry for row in rows for entry in self.read(row, shape[1:])]

    def _scalar(self, value: Any) -> Expression:
        if not hasattr(value, "ufl_shape"):
            return expression(value)
        name = f"ufl {len(self._symbols)}"
        self._symbols[name] = value
        return variable(name)

    def _by_region(self, table: Mapping, shape: tuple[int, ...]) -> Formulas:
        mesh, name = self.mesh, f"region {len(self._symbols)}"
        marker = self._symbols[name] = fem.Function(fem.functionspace(mesh.dolfinx, ("DG", 0)))
        which = np.full(mesh._owned(mesh.dim), -1.0)
        result: Formulas = []
        for k, (region, value) in enumerate(table.items()):
            try:
                cells = mesh._select(mesh.dim, region)
            except InputError as error:
                raise InputError(error.message) from None
            if anywhere(self.comm, (which[cells] >= 0).any()):
                raise InputError(
                    f"region '{region}' overlaps an earlier one, so some cells would have two values"
                )
            which[cells] = k
            with under(str(region)):
                own = self.read(value, shape)
            result = [
                apply("where", variable(name) == k, a, b) for a, b in zip(own, result or own, strict=True)
            ]
        if anywhere(self.comm, (which < 0).any()):
            absent = [
                g.name or g.tag
                for g in mesh._grouped.regions
                if g.name not in table and str(g.tag) not in map(str, table)
            ]
            raise InputError(
                f"some cells get no value; regions not in the table: {', '.join(map(str, absent)) or 'none'}"
            )
        marker.x.array[marker.function_space.dofmap.list[: len(which), 0]] = which
        marker.x.scatter_forward()
        self._markers[name] = which
        return result

    def ufl(self, formula: Expression) -> Any:
        """Numbers go in as constants: cases that differ only in them share their compiled forms."""
        return to_ufl(formula, self._symbols, lambda value: fem.Constant(self.mesh.dolfinx, value))

    def tensor(self, formulas: Formulas, shape: tuple[int, ...]) -> Any:
        entries = np.empty(len(formulas), object)
        for i, each in enumerate(formulas):
            entries[i] = self.ufl(each)
        return ufl.as_tensor(entries.reshape(shape).tolist())

    def degree(self, formulas: Formulas, cap: int, base: int = 0) -> int:
        """The quadrature degree for the formulas times a polynomial of the degree `base`."""

        def estimate(formula: Expression) -> int:
            if formula.variables <= {"t"}:
                return 0
            return cap if formula.fold(_rough) else estimate_total_polynomial_degree(self.ufl(formula))

        distorted = (
            self.mesh._lines is None
            and not self.mesh.dolfinx.ufl_domain().is_piecewise_linear_simplex_domain()
        )
        degree = base + min(max(map(estimate, formulas), default=0), cap) + 2 * distorted
        if self.mesh.dolfinx.topology.cell_type.name == "tetrahedron" and any(
            each.fold(_rough) for each in formulas
        ):
            # These rules have negative weights, or points on a face, where data that jumps is the
            # neighbour's.
            return {3: 6, 4: 6, 5: 6, 7: 9, 8: 9}.get(degree, degree)
        return degree

    def require(
        self, formulas: Formulas, holds: Callable[[np.ndarray], np.ndarray], what: str, key: str
    ) -> None:
        """Check, in every cell and at every time, that the values are finite and that `holds` of them.

        `holds` gets a row per formula and a column per point.
        """
        names = frozenset().union(*(each.variables for each in formulas))
        if any(name.startswith("ufl ") for name in names):
            return

        def check(t: float) -> None:
            with agreed(self.comm):
                for points in self._samples(names):
                    given = located(points, t) | self._markers
                    values = np.array([np.broadcast_to(each(given), len(points)) for each in formulas])
                    good = np.isfinite(values).all(axis=0)
                    problem = "be finite" if not good.all() else what
                    good = good if not good.all() else holds(values)
                    if not good.all():
                        i = int(np.argmin(good))
                        place = f" at {position(points[i], self.mesh.dim)}" * bool(names - {"t"})
                        shown = ", ".join(f"{value:g}" for value in values[:, i])
                        raise InputError(
                            f"must {problem}, but is {shown}{place}" + f" when t = {t:g}" * ("t" in names),
                            key,
                        )

        if "t" in names:
            self._checks.append(check)
        else:
            check(0.0)

    def least(self, formula: Expression, times: Interval) -> float:
        """A proven lower bound over all cells and these times. It is -∞ for what was given in UFL."""
        boxes = {name: Interval.point(values) for name, values in self._markers.items()} | {"t": times}
        geometry = self.mesh.dolfinx.geometry
        nodes = geometry.x[geometry.dofmaps[0][: self.mesh._owned(self.mesh.dim)]]
        bulge = 0 if geometry.cmaps[0].degree == 1 else np.ptp(nodes, axis=1) / 4  # of a curved cell
        low = nodes.min(axis=1) - bulge
        high = nodes.max(axis=1) + bulge
        boxes |= {axis: Interval(low[:, i], high[:, i]) for i, axis in enumerate(COORDINATES)}
        used = {name: each for name, each in boxes.items() if name in formula.variables or name == "t"}
        with np.errstate(all="ignore"):
            bound = upper_bound(lambda box: -enclose(formula, box).value, used) if len(nodes) else -np.inf
        return -largest(self.comm, bound, -np.inf)

    def proves(self, formula: Expression, at_least: float) -> bool:
        """Whether one evaluation in intervals, over the whole mesh and all times, shows the bound."""
        box = {"t": Interval(-1e100, 1e100), **{name: Interval(0.0, 1e9) for name in self._markers}}
        if not formula.variables.isdisjoint(COORDINATES):
            for axis, values in zip(COORDINATES, self.mesh.dolfinx.geometry.x.T, strict=True):
                box[axis] = Interval(smallest(self.comm, values), largest(self.comm, values, -np.inf))
        return bool(enclose(formula, box).value.low >= at_least)

    def set_time(self, t: float) -> None:
        self.t.value = t
        if t not in self._checked:
            for check in self._checks:
                check(t)
            self._checked = [*self._checked[-5:], t]  # the stages of a step take turns

    def _samples(self, names: frozenset[str]) -> Iterator[np.ndarray]:
        """A point in each cell: its midpoint, then one near each of its corners."""
        if not names - {"t"}:
            yield np.zeros((1, 3))
            return
        yield self._midpoints
        geometry = self.mesh.dolfinx.geometry
        corners = self.mesh.dolfinx.ufl_cell().num_vertices if names & set(COORDINATES) else 0
        for corner in range(corners):
            yield (
                0.9 * geometry.x[geometry.dofmaps[0][: len(self._midpoints), corner]] + 0.1 * self._midpoints
            )

    @cached_property
    def _midpoints(self) -> np.ndarray:
        return self.mesh._midpoints(self.mesh.dim, np.arange(self.mesh._owned(self.mesh.dim), dtype=np.int32))


def _rough(node: Expression, inner: list[bool]) -> bool:
    """Whether there is a kink, a jump or a quotient in space: UFL takes those for polynomials."""
    watched = node.args[-1] if node.op == "/" else node
    kinked = node.op in (*CONDITIONS, "abs", "sign", "min", "max", "/")
    return any(inner) or (kinked and not watched.variables.isdisjoint(COORDINATES))


def is_scalar(matrix: Formulas) -> bool:
    """Whether the entries are those of one formula times the identity."""
    step = math.isqrt(len(matrix)) + 1
    return all(
        repr(each) == repr(matrix[0]) if i % step == 0 else each.equals(0) for i, each in enumerate(matrix)
    )


def position(point: np.ndarray, dim: int) -> str:
    return "(" + ", ".join(f"{value:.6g}" for value in point[:dim]) + ")"


def anything(values: np.ndarray) -> np.ndarray:
    return np.ones(values.shape[1], bool)
