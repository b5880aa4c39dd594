"""The snapshots that a report shows, loaded, and their fields as quantities that can be drawn."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from hvi_dolfinx.figures.files import reading, require
from hvi_dolfinx.figures.grids import Grid
from hvi_dolfinx.figures.reading import FieldRoles, Snapshot, Solve
from hvi_dolfinx.figures.style import number_labels, plain
from hvi_dolfinx.figures.terms import Term, TermKey, read_terms
from hvi_dolfinx.figures.vtu import read_grid


@dataclass(frozen=True)
class Quantity:
    """A field at each snapshot of a series.

    Attributes:
        label: Its name, fit for a figure.
        values: For each snapshot, a number or a row of components for each node or each cell.
        per_cell: Whether they belong to the cells.
    """

    label: str
    values: list[np.ndarray]
    per_cell: bool

    @property
    def is_scalar(self) -> bool:
        """Whether it has one component."""
        return self.values[0].ndim == 1

    def component(self, index: int, label: str) -> "Quantity":
        """The scalar with this `index`, under a new `label`."""
        return replace(self, label=label, values=[values[:, index] for values in self.values])

    def size(self) -> "Quantity":
        """The Euclidean norm of its components."""
        sizes = [np.linalg.norm(values, axis=1) for values in self.values]
        return replace(self, label=f"|{self.label}|", values=sizes)


@dataclass(frozen=True)
class Series:
    """Some of a solve's snapshots.

    Attributes:
        roles: What the fields are.
        times: Of the snapshots. A stationary problem has one.
        titles: For each snapshot, such as "t = 0.5". That of a stationary problem is empty.
        grids: For each snapshot, its mesh and fields.
        terms: For each snapshot, the state of its terms.
    """

    roles: FieldRoles
    times: list[float]
    titles: list[str]
    grids: list[Grid]
    terms: list[dict[TermKey, Term]]

    @property
    def dim(self) -> int:
        """The dimension of the cells."""
        return self.grids[0].dim

    def having(self, name: str) -> "Series":
        """The snapshots that have the field with this `name`. An initial state may lack it."""
        return self._only([grid.field(name) is not None for grid in self.grids])

    def by_term(self) -> Iterator[tuple[list[Term], "Series"]]:
        """For each term: its state at the snapshots that have it, and those snapshots."""
        for key in self.terms[-1]:
            part = self._only([key in terms for terms in self.terms])
            yield [terms[key] for terms in part.terms], part

    def _only(self, kept: list[bool]) -> "Series":
        return replace(
            self,
            times=list(compress(self.times, kept)),
            titles=list(compress(self.titles, kept)),
            grids=list(compress(self.grids, kept)),
            terms=list(compress(self.terms, kept)),
        )

    def quantity(self, name: str) -> Quantity | None:
        """The field with this `name`, or None unless every snapshot has it, and of one kind."""
        fields = [values for grid in self.grids if (values := grid.field(name)) is not None]
        per_cell = {name not in grid.point_data for grid in self.grids}
        shapes = {values.shape[1:] for values in fields}
        if len(fields) < len(self.grids) or len(per_cell) != 1 or len(shapes) != 1:
            return None
        return Quantity(plain(name), fields, per_cell.pop())

    def scalars_and_vectors(self, name: str, split_tensors: bool) -> list[Quantity]:
        """A field as quantities that are scalars, or vectors in a space of two or three dimensions.

        Args:
            name: That of the field. If the snapshots lack it, there are no quantities.
            split_tensors: Give each of more than three components, instead of their norm.
        """
        whole = self.quantity(name)
        if whole is None:
            return []
        if whole.is_scalar:
            return [whole]
        count = whole.values[0].shape[1]
        if count == 3:
            # A shorter vector is stored with zeros after its own components.
            space = self.dim if self.grids[0].flat else 3
            while count > space and not any(values[:, count - 1].any() for values in whole.values):
                count -= 1
            if count == space:
                return [whole if count > 1 else whole.component(0, whole.label)]
        elif not split_tensors:
            return [whole.size()]
        return [whole.component(i, f"{whole.label}[{i}]") for i in range(count)]


def load_series(solve: Solve, most: int) -> Series:
    """Read at most `most` of the snapshots of a `solve`, evenly spread.

    Raises:
        InputError: If a file is damaged, or lacks a field that the summary names.
    """
    chosen = evenly_spread(solve.snapshots, most)
    times = [snapshot.time for snapshot in chosen]
    titles = [f"t = {label}" if solve.evolving else "" for label in number_labels(times)]
    grids = [_checked_grid(solve, snapshot) for snapshot in chosen]
    series = Series(solve.roles, times, titles, grids, read_terms([snapshot.laws for snapshot in chosen]))
    with reading(chosen[-1].fields):
        for name in _required_fields(solve.roles):
            require(series.quantity(name), f"its field '{name}' is unlike that of the other snapshots")
    return series


def evenly_spread[T](items: Sequence[T], count: int) -> list[T]:
    """At most `count` of the `items`, evenly spread, with the first and the last."""
    places = np.linspace(0, len(items) - 1, min(count, len(items)))
    return [items[i] for i in places.round().astype(int)]


def _required_fields(roles: FieldRoles) -> list[str]:
    return [*roles.solution, roles.deformed.field] if roles.deformed else roles.solution


def _checked_grid(solve: Solve, snapshot: Snapshot) -> Grid:
    roles = solve.roles
    grid = read_grid(snapshot.fields, roles.solution)
    with reading(snapshot.fields):
        require(grid.dim == solve.dim, "it does not fit summary.json")
        for name in _required_fields(roles):
            values = grid.field(name)
            require(values is not None, f"it has no field '{name}'")
            require(name not in roles.solution or np.isfinite(np.asarray(values)).all(), "it is not finite")
        if roles.deformed:
            moves = np.shape(grid.point_data.get(roles.solution[0], ())) == grid.points.shape
            require(moves, "its solution is no vector at the nodes")
    return grid
