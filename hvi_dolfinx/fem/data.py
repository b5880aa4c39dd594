"""A model's coefficients: read once, put into forms, and sampled to check them."""

import math
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives

from hvi_dolfinx.errors import InputError, under
from hvi_dolfinx.expressions import Expression, apply, number, variable
from hvi_dolfinx.expressions.collective import agreed_expression
from hvi_dolfinx.expressions.enclosures import enclose
from hvi_dolfinx.expressions.extremes import upper_bound
from hvi_dolfinx.expressions.forms import to_ufl
from hvi_dolfinx.expressions.intervals import Interval
from hvi_dolfinx.expressions.tree import CONDITIONS, COORDINATES, located
from hvi_dolfinx.meshing import Mesh
from hvi_dolfinx.parallel import agreed, anywhere, largest, smallest

type Formulas = list[Expression]  # a scalar, or a vector's or a matrix's entries by rows

# Some rules on tetrahedra have negative weights, or points on a face, where data that jumps is the
# neighbour's. For each such degree, the next one without those flaws.
_SAFE_TETRAHEDRON_DEGREE = {3: 6, 4: 6, 5: 6, 7: 9, 8: 9}
_REMEMBERED_TIMES = 6  # at which the data have been checked: the stages of a step take turns


class Data:
    """The coefficients of one model on a mesh. The methods are collective.

    Every coefficient is read as formulas. A table by region, and a user's own UFL expression, each become
    one more variable of those.

    Attributes:
        t: The time in the forms, which `set_time` changes.
    """

    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh
        self.comm = mesh.comm
        self.t = fem.Constant(mesh.dolfinx, 0.0)
        x = ufl.SpatialCoordinate(mesh.dolfinx)
        self._symbols = {axis: x[i] if i < mesh.dim else 0.0 for i, axis in enumerate(COORDINATES)}
        self._symbols["t"] = self.t
        self._markers: dict[str, np.ndarray] = {}  # the variables with a value for each owned cell
        self._checks: list[Callable[[float], None]] = []
        self._checked_times: deque[float] = deque(maxlen=_REMEMBERED_TIMES)

    def read(self, value: Any, shape: tuple[int, ...] = ()) -> Formulas:
        """The formulas of a coefficient's entries.

        Args:
            value: Anything that `expression` takes, a UFL expression, nested lists of those, or a dict of
                those by region. A scalar given for a matrix stands for that multiple of the identity.
            shape: () for a scalar, (n,) for a vector, (n, n) for a matrix.

        Raises:
            InputError: If the value has another shape, or its regions overlap or leave cells out.
        """
        if isinstance(value, Mapping):
            return self._by_region(value, shape)
        rows = _rows(value)
        if rows is None and shape in ((), (1,)):
            return [self._scalar(value)]
        if rows is None and len(shape) == 2:
            scalar = self._scalar(value)
            return [scalar if on_diagonal else number(0) for on_diagonal in np.eye(shape[0]).ravel()]
        if not shape:
            raise InputError("expected one value")
        count = shape[0]
        if rows is None or len(rows) != count:
            wanted = (
                f"a list of {count} values" if len(shape) == 1 else f"one value or {count} rows of {count}"
            )
            raise InputError(f"expected {wanted} on a {self.mesh.dim}D mesh")
        return [entry for row in rows for entry in self.read(row, shape[1:])]

    def _scalar(self, value: Any) -> Expression:
        if not hasattr(value, "ufl_shape"):
            return agreed_expression(self.comm, value)
        name = f"ufl {len(self._symbols)}"
        self._symbols[name] = value
        return variable(name)

    def _by_region(self, table: Mapping, shape: tuple[int, ...]) -> Formulas:
        """Formulas that choose their branch by a new variable: the row of the table that a cell is in."""
        mesh = self.mesh
        name = f"region {len(self._symbols)}"
        marker = fem.Function(fem.functionspace(mesh.dolfinx, ("DG", 0)))
        self._symbols[name] = marker
        row_of_cell = np.full(mesh._owned(mesh.dim), -1.0)
        result: Formulas = []
        for row, (region, value) in enumerate(table.items()):
            try:
                cells = mesh._select(mesh.dim, region)
            except InputError as error:
                raise InputError(error.message) from None  # a table has no key `on`
            if anywhere(self.comm, (row_of_cell[cells] >= 0).any()):
                raise InputError(
                    f"region '{region}' overlaps an earlier one, so some cells would have two values"
                )
            row_of_cell[cells] = row
            with under(str(region)):
                inside = self.read(value, shape)
            outside = result or inside
            in_region = variable(name) == row
            result = [apply("where", in_region, a, b) for a, b in zip(inside, outside, strict=True)]
        if anywhere(self.comm, (row_of_cell < 0).any()):
            absent = ", ".join(self._regions_not_in(table)) or "none"
            raise InputError(f"some cells get no value; regions not in the table: {absent}")
        owned_dofs = marker.function_space.dofmap.list[: len(row_of_cell), 0]
        marker.x.array[owned_dofs] = row_of_cell
        marker.x.scatter_forward()
        self._markers[name] = row_of_cell
        return result

    def by_cell(self, values: np.ndarray) -> Expression:
        """A variable with these values in the owned cells, for `require` and `least`. It enters no form."""
        name = f"cells {len(self._markers)}"
        self._markers[name] = values
        return variable(name)

    def at_midpoints(self, formulas: Formulas, t: float) -> np.ndarray | None:
        """For each formula, a row of its values in the owned cells; None if any is given in UFL."""
        if any(name.startswith("ufl ") for each in formulas for name in each.variables):
            return None
        points = self._midpoints
        with agreed(self.comm):
            given = located(points, t) | self._markers
            return np.array([np.broadcast_to(each(given), len(points)) for each in formulas])

    def _regions_not_in(self, table: Mapping) -> list[str]:
        keys = {str(key) for key in table}
        regions = self.mesh._grouped.regions
        absent = [each for each in regions if each.name not in table and str(each.tag) not in keys]
        return [str(each.name or each.tag) for each in absent]

    def ufl(self, formula: Expression) -> Any:
        """A formula in UFL. Its numbers are Constants, so cases that differ in them share compiled forms."""
        return to_ufl(formula, self._symbols, lambda value: fem.Constant(self.mesh.dolfinx, value))

    def tensor(self, formulas: Formulas, shape: tuple[int, ...]) -> Any:
        """The UFL vector or matrix of this shape whose entries, row by row, are the formulas."""
        entries = np.empty(len(formulas), object)
        for i, each in enumerate(formulas):
            entries[i] = self.ufl(each)
        return ufl.as_tensor(entries.reshape(shape).tolist())

    def degree(self, formulas: Formulas, cap: int, base: int = 0) -> int:
        """The quadrature degree for an integral of the formulas times a polynomial.

        Args:
            formulas: The coefficients in the integrand.
            cap: The most that they may add, which is what one that is not smooth does.
            base: The degree of the polynomial.
        """

        def estimate(formula: Expression) -> int:
            if formula.variables <= {"t"}:
                return 0
            if _is_rough(formula):
                return cap
            return min(estimate_total_polynomial_degree(expand_derivatives(self.ufl(formula))), cap)

        degree = base + max(map(estimate, formulas), default=0)
        if self.mesh.axisymmetric:
            degree += 1  # for the circumference
        domain = self.mesh.dolfinx
        is_grid = self.mesh._lines is not None
        if not is_grid and not domain.ufl_domain().is_piecewise_linear_simplex_domain():
            degree += 2  # the cells' maps are not affine
        if domain.topology.cell_type.name == "tetrahedron" and any(map(_is_rough, formulas)):
            return _SAFE_TETRAHEDRON_DEGREE.get(degree, degree)
        return degree

    def require(
        self, formulas: Formulas, holds: Callable[[np.ndarray], np.ndarray], what: str, key: str
    ) -> None:
        """Check at sample points of every cell that some coefficients are finite and meet a condition.

        Those that depend on t are checked by each `set_time`. Those given in UFL are not checked.

        Args:
            formulas: The coefficients.
            holds: From their values, a row per formula and a column per point, to where the condition holds.
            what: The condition, in words that follow "must".
            key: Their place in the case.

        Raises:
            InputError: Naming the first point at which the check fails.
        """
        names = frozenset().union(*(each.variables for each in formulas))
        if any(name.startswith("ufl ") for name in names):
            return

        def refusal(demand: str, values: np.ndarray, point: np.ndarray, t: float) -> InputError:
            message = f"must {demand}, but is " + ", ".join(f"{value:g}" for value in values)
            if names - {"t"}:
                message += f" at {position(point, self.mesh.dim)}"
            if "t" in names:
                message += f" when t = {t:g}"
            return InputError(message, key)

        def check(t: float) -> None:
            with agreed(self.comm):
                for points in self._samples(names):
                    given = located(points, t) | self._markers
                    values = np.array([np.broadcast_to(each(given), len(points)) for each in formulas])
                    for demand, test in (("be finite", _finite), (what, holds)):
                        good = test(values)
                        if not good.all():
                            first = np.argmin(good)
                            raise refusal(demand, values[:, first], points[first], t)

        if "t" in names:
            self._checks.append(check)
        else:
            check(0.0)

    def least(self, formula: Expression, times: Interval) -> float:
        """A proven lower bound on a formula over all cells and these times. It is -∞ for one given in UFL."""
        geometry = self.mesh.dolfinx.geometry
        nodes = geometry.x[geometry.dofmaps[0][: self.mesh._owned(self.mesh.dim)]]  # by cell, node and axis
        curved = geometry.cmaps[0].degree > 1
        bulge = np.ptp(nodes, axis=1) / 4 if curved else 0  # how far a cell may reach beyond its nodes
        low = nodes.min(axis=1) - bulge
        high = nodes.max(axis=1) + bulge
        ranges = {name: Interval.point(values) for name, values in self._markers.items()}
        ranges["t"] = times
        for i, axis in enumerate(COORDINATES):
            ranges[axis] = Interval(low[:, i], high[:, i])
        boxes = {name: each for name, each in ranges.items() if name in formula.variables or name == "t"}
        negated_bound = -np.inf
        if len(nodes):
            with np.errstate(all="ignore"):
                negated_bound = upper_bound(lambda box: -enclose(formula, box).value, boxes)
        return -largest(self.comm, negated_bound, -np.inf)

    def proves(self, formula: Expression, at_least: float) -> bool:
        """Whether one enclosure, over the whole mesh and all times, shows that formula ≥ at_least."""
        box = {name: Interval(0.0, 1e9) for name in self._markers}
        box["t"] = Interval(-1e100, 1e100)
        if not formula.variables.isdisjoint(COORDINATES):
            for axis, values in zip(COORDINATES, self.mesh.dolfinx.geometry.x.T, strict=True):
                box[axis] = Interval(smallest(self.comm, values), largest(self.comm, values, -np.inf))
        return bool(enclose(formula, box).value.low >= at_least)

    def set_time(self, t: float) -> None:
        """Put the time t into the forms, and check the coefficients that depend on it."""
        self.t.value = t
        if t not in self._checked_times:
            for check in self._checks:
                check(t)
            self._checked_times.append(t)

    def _samples(self, names: frozenset[str]) -> Iterator[np.ndarray]:
        """Sets of points, one in each cell: its midpoint, then one near each of its corners.

        Formulas in these variables get only as many as can tell them apart.
        """
        if not names - {"t"}:
            yield np.zeros((1, 3))
            return
        yield self._midpoints
        if names.isdisjoint(COORDINATES):
            return
        geometry = self.mesh.dolfinx.geometry
        cells = geometry.dofmaps[0][: len(self._midpoints)]
        for corner in range(self.mesh.dolfinx.ufl_cell().num_vertices):
            yield 0.9 * geometry.x[cells[:, corner]] + 0.1 * self._midpoints

    @cached_property
    def _midpoints(self) -> np.ndarray:
        cells = np.arange(self.mesh._owned(self.mesh.dim), dtype=np.int32)
        return self.mesh._midpoints(self.mesh.dim, cells)


def _rows(value: Any) -> list[Any] | None:
    """The entries of a list or a UFL vector, or the rows of a matrix; None for a scalar."""
    if isinstance(value, list | tuple | np.ndarray):
        return list(value)
    shape = getattr(value, "ufl_shape", ())
    if not shape:
        return None
    return [value[i, ...] if len(shape) > 1 else value[i] for i in range(shape[0])]


def _is_rough(formula: Expression) -> bool:
    """Whether there is a kink, a jump or a quotient in space: UFL takes those for polynomials."""

    def is_rough(node: Expression) -> bool:
        if node.op == "/":
            return not node.args[1].variables.isdisjoint(COORDINATES)
        kinked = node.op in (*CONDITIONS, "abs", "sign", "min", "max")
        return kinked and not node.variables.isdisjoint(COORDINATES)

    return formula.contains(is_rough)


def _finite(values: np.ndarray) -> np.ndarray:
    return np.isfinite(values).all(axis=0)


def is_scalar(matrix: Formulas) -> bool:
    """Whether the entries of a square matrix are those of one formula times the identity."""
    stride = math.isqrt(len(matrix)) + 1
    diagonal = matrix[::stride]
    others = [each for i, each in enumerate(matrix) if i % stride]
    return all(repr(each) == repr(matrix[0]) for each in diagonal) and all(each.equals(0) for each in others)


def position(point: np.ndarray, dim: int) -> str:
    """The first `dim` coordinates of a point as a message shows them, such as "(0.5, 1)"."""
    return "(" + ", ".join(f"{value:.6g}" for value in point[:dim]) + ")"


def anything(values: np.ndarray) -> np.ndarray:
    """The condition for `Data.require` that always holds, so that only finiteness is checked."""
    return np.ones(values.shape[1], bool)
