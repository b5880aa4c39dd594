"""The kernel of a long memory on a mesh, and the coefficients through which it enters the stress.

A kernel has one value on each *patch*. If it is free of x, y and z, the only patch is the whole mesh.
Otherwise each cell is one, with the value at its midpoint, and a weighted sum of displacements jumps from
cell to cell. Such a sum is an array with a row for each patch, and a column for each of its nodal values.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from hvi_dolfinx.errors import InputError
from hvi_dolfinx.expressions import Expression, Value, number
from hvi_dolfinx.expressions.calculus import exponentials
from hvi_dolfinx.expressions.collective import agreed_expression
from hvi_dolfinx.expressions.tree import COORDINATES, located
from hvi_dolfinx.fem.bubbles import broken
from hvi_dolfinx.fem.data import Data, position
from hvi_dolfinx.fem.sharing import new_function
from hvi_dolfinx.fem.space import Space, lagrange
from hvi_dolfinx.parallel import agreed, anywhere
from hvi_dolfinx.physics.kernel_integrals import from_zero, over_intervals

_SAMPLES = 2**20  # of the kernel, that are held at once


class Kernel(ABC):
    """A formula in the elapsed time t and the position, on this rank's patches. The methods are collective.

    A step adds ℛ (weight · ε(u) + ε(past)) to the stress.

    Attributes:
        shape: That of a sum of displacements on the patches.
        keys: Those of its rows in a checkpoint.
        weight: The coefficient for the present displacement's weight in the quadrature rule.
        past: The one for the weighted sum of the earlier displacements.
    """

    shape: tuple[int, int]
    keys: np.ndarray
    weight: Any
    past: fem.Function

    def __init__(self, formula: Expression, data: Data, points: np.ndarray) -> None:
        self.formula = formula
        self.data = data
        self.mesh = data.mesh
        self.comm = data.comm
        self._points = points  # one in each patch

    @abstractmethod
    def coefficient(self, column: np.ndarray) -> Expression:
        """A value on each patch, as a coefficient that the model's `Data` can check."""

    @abstractmethod
    def on_patches(self, u: np.ndarray) -> np.ndarray:
        """A displacement's local values, ghosts included, as a row for each patch."""

    @abstractmethod
    def load(self, weight: np.ndarray, past: np.ndarray) -> None:
        """Give the two coefficients these values on the patches."""

    @abstractmethod
    def keyed(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The `keys`, and for each a row of these values on the patches."""

    @abstractmethod
    def _weighted_sum(self, weights: np.ndarray, block: np.ndarray) -> np.ndarray:
        """Σⱼ weights[j] · block[j] on the patches, for displacements with a column of weights each."""

    def convolution(self, weights: Callable[[slice], np.ndarray], blocks: Sequence[np.ndarray]) -> np.ndarray:
        """Σⱼ wⱼ uⱼ on the patches.

        Args:
            weights: From a range of j to their wⱼ, each a column. It must not communicate.
            blocks: Arrays whose rows, one after another, are the uⱼ.
        """
        result = np.zeros(self.shape)
        first = 0
        with agreed(self.comm):
            for block in blocks:
                steps = slice(first, first + len(block))
                result += self._weighted_sum(weights(steps), block)
                first = steps.stop
        return result

    def values(self, elapsed: np.ndarray) -> np.ndarray:
        """For each of these times, a column with the kernel's values. It does not communicate."""
        return self._values(self.formula, elapsed)

    def in_parts(self, elapsed: np.ndarray) -> list[np.ndarray]:
        """The times, in parts that are short enough to hold their `values`."""
        return np.array_split(elapsed, 1 + len(elapsed) * len(self._points) // _SAMPLES)

    def integrals(self, starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """The near and the far integral over intervals of elapsed time that start after 0, as columns.

        Raises:
            InputError: If the kernel is not finite in one of them.
        """
        with agreed(self.comm):
            result = over_intervals(self.formula, starts, lengths, self._points)
            for i, patch in np.argwhere(~np.isfinite(result).all(axis=0))[:1]:
                times = f"between the elapsed times {starts[i]:g} and {starts[i] + lengths[i]:g}"
                raise InputError(f"the kernel is not finite {times}{self._place(patch)}")
        return result[..., None]

    def integrals_from_zero(self, length: float) -> np.ndarray:
        """The near and the far integral from 0 to this time, as columns; NaN where there are none."""
        with agreed(self.comm):
            return from_zero(self.formula, length, self._points)[..., None]

    def require_integrable(self, integrals: np.ndarray, length: float) -> None:
        """Raise an InputError, which says where, unless these `integrals_from_zero` are finite."""
        with agreed(self.comm):
            for patch in np.flatnonzero(~np.isfinite(integrals).all(axis=0))[:1]:
                raise InputError(
                    f"the kernel has no finite integral from the elapsed time 0 to {length:g}"
                    f"{self._place(patch)}. It may be singular at 0 alone, and less so than 1 / t"
                )

    def prony_series(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The aᵢ and the rᵢ, each a column, if the kernel is Σ aᵢ exp(rᵢ t) on every patch; else None."""
        series = exponentials(self.formula)
        if series is None:
            return None
        with agreed(self.comm):
            amplitudes = np.array([self._values(term.amplitude, np.zeros(1))[0] for term in series])
            rates = np.array([self._values(term.rate, np.zeros(1))[0] for term in series])
        if anywhere(self.comm, not np.isfinite([amplitudes, rates]).all()):
            return None
        return amplitudes, rates

    def require_finite(self, elapsed: np.ndarray) -> None:
        """Raise an InputError, which says when and where, unless the kernel is finite at these times."""
        with agreed(self.comm):
            for times in self.in_parts(elapsed):
                for moment, patch, _ in np.argwhere(~np.isfinite(self.values(times)))[:1]:
                    message = f"the kernel is not finite at the elapsed time {times[moment]:g}"
                    cure = ': a kernel that is singular there needs rule = "linear"'
                    raise InputError(message + self._place(patch) + ("" if times[moment] else cure))

    def _place(self, patch: int) -> str:
        """Where a patch is, for the end of a message; nothing if the kernel is the same everywhere."""
        if self.formula.variables.isdisjoint(COORDINATES):
            return ""
        return f" at {position(self._points[patch], self.mesh.dim)}"

    def _values(self, formula: Expression, elapsed: np.ndarray) -> np.ndarray:
        """For each time, a column with the formula's value on each patch. It does not communicate."""
        values = formula(located(self._points) | {"t": elapsed[:, None]})
        return np.broadcast_to(values, (len(elapsed), len(self._points)))[:, :, None]


class UniformKernel(Kernel):
    """A kernel that is the same everywhere. The arguments are those of `kernel_of`."""

    def __init__(self, formula: Expression, data: Data, V: fem.FunctionSpace) -> None:
        super().__init__(formula, data, np.zeros((1, 3)))
        self._space = Space(V)
        self.shape = (1, self._space.owned)
        self.keys = self._space.node_keys
        self.weight = fem.Constant(V.mesh, 0.0)
        self.past = new_function(V)

    def coefficient(self, column: np.ndarray) -> Expression:
        """A number."""
        return number(column.item())

    def on_patches(self, u: np.ndarray) -> np.ndarray:
        """The owned values, as one row."""
        return u[None, : self._space.owned]

    def load(self, weight: np.ndarray, past: np.ndarray) -> None:
        """Set the Constant and the continuous Function."""
        self.weight.value = weight.item()
        self._space.assign(self.past, past.ravel())

    def keyed(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A row for each node."""
        return self._space.keyed(values)

    def _weighted_sum(self, weights: np.ndarray, block: np.ndarray) -> np.ndarray:
        return self.on_patches(weights.ravel() @ block)


class GradedKernel(Kernel):
    """A kernel with a value of its own in each cell. The arguments are those of `kernel_of`."""

    def __init__(self, formula: Expression, data: Data, V: fem.FunctionSpace) -> None:
        mesh = data.mesh
        count = mesh._owned(mesh.dim)
        super().__init__(formula, data, mesh._midpoints(mesh.dim, np.arange(count, dtype=np.int32)))
        self._cell_dofs = _dofs_by_cell(V, count)
        self.shape = (count, self._cell_dofs.shape[1])
        self.keys = np.asarray(mesh.dolfinx.topology.original_cell_index[:count], np.int64)
        self.weight = new_function(lagrange(mesh, 0, discontinuous=True))
        self.past = new_function(broken(mesh, V))

    def coefficient(self, column: np.ndarray) -> Expression:
        """A variable with a value in each cell."""
        return self.data.by_cell(column.ravel())

    def on_patches(self, u: np.ndarray) -> np.ndarray:
        """The values at the nodes of each owned cell."""
        return u[self._cell_dofs]

    def load(self, weight: np.ndarray, past: np.ndarray) -> None:
        """Set the two discontinuous Functions."""
        for function, values in ((self.weight, weight), (self.past, past)):
            function.x.array[_dofs_by_cell(function.function_space, len(values))] = values
            function.x.scatter_forward()

    def keyed(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A row for each cell."""
        return self.keys, values

    def _weighted_sum(self, weights: np.ndarray, block: np.ndarray) -> np.ndarray:
        result = np.zeros(self.shape)
        for weight, u in zip(weights, block, strict=True):
            result += weight * self.on_patches(u)
        return result


def kernel_of(value: Value, data: Data, V: fem.FunctionSpace) -> Kernel:
    """A user's kernel on the mesh. Collective.

    Args:
        value: A number, a text or a function, in the elapsed time t and in x, y and z.
        data: The model's coefficients.
        V: The space of the displacement.

    Raises:
        InputError: If it has other variables.
    """
    formula = agreed_expression(data.comm, value)
    kind = UniformKernel if formula.variables.isdisjoint(COORDINATES) else GradedKernel
    return kind(formula, data, V)


def _dofs_by_cell(V: fem.FunctionSpace, count: int) -> np.ndarray:
    """For each of the first `count` cells, the places of its values in a Function's array."""
    nodes = V.dofmap.list[:count]
    block = V.dofmap.index_map_bs
    return (block * nodes[:, :, None] + np.arange(block)).reshape(count, block * nodes.shape[1])
