"""A user's unknown, which may be a list of Functions, as one Function; and their forms as one form."""

from collections.abc import Sequence
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from hvi_dolfinx.errors import InputError
from hvi_dolfinx.fem.parts import cell_dofs, local_size, matching
from hvi_dolfinx.fem.sharing import kept_with, new_function


class Blocks:
    """The unknown u. A list of Functions is solved for as one Function of their mixed space. Collective.

    Attributes:
        given: What the user gave.
        listed: Whether that is a list.
        functions: Its blocks, of which a single Function has one.
        whole: The Function that the forms are written in.
        dofs: For each block, the numbers that its local degrees of freedom have in the space of `whole`.
    """

    def __init__(self, u: Any) -> None:
        self.given = u
        self.listed = isinstance(u, list | tuple)
        self.functions: list[fem.Function] = list(u) if self.listed else [u]
        _require_functions(self.functions)
        spaces = [each.function_space for each in self.functions]
        if not self.listed:
            self.whole = u
            self.dofs = [np.arange(local_size(spaces[0]))]
            return
        element = basix.ufl.mixed_element([V.ufl_element() for V in spaces])
        mixed = kept_with(spaces[0], element, lambda: fem.functionspace(spaces[0].mesh, element))
        self.whole = new_function(mixed, "u")
        self.dofs = [matching(cell_dofs(V), cell_dofs(mixed.sub(i))) for i, V in enumerate(spaces)]

    def read(self) -> None:
        """Copy the user's Functions into `whole`. Not collective."""
        if self.listed:
            for function, dofs in zip(self.functions, self.dofs, strict=True):
                self.whole.x.array[dofs] = function.x.array

    def write(self) -> None:
        """Copy `whole` into the user's Functions. Not collective."""
        if self.listed:
            for function, dofs in zip(self.functions, self.dofs, strict=True):
                function.x.array[:] = self.whole.x.array[dofs]

    def split(self, whole: fem.Function) -> list[fem.Function]:
        """A Function like `whole` as a list of new Functions in the user's spaces."""
        result = [new_function(each.function_space, each.name) for each in self.functions]
        for function, dofs in zip(result, self.dofs, strict=True):
            function.x.array[:] = whole.x.array[dofs]
        return result

    @property
    def split_names(self) -> tuple[str, ...] | None:
        """The names that DOLFINx gives the field splits of a list: the Function's, if set, and its number."""
        if not self.listed:
            return None
        return tuple(
            str(i) if each.name == "f" else f"{each.name}_{i}" for i, each in enumerate(self.functions)
        )

    def merged(self, forms: Any, rank: int) -> ufl.Form:
        """One form in `whole` and its test and trial functions. Not collective.

        Args:
            forms: For a list of unknowns: a list of linear forms, or a list of rows of bilinear forms, in
                which None stands for zero; or one form on a `ufl.MixedFunctionSpace`. Otherwise one form.
            rank: 1 for linear forms, 2 for bilinear ones.
        """
        if not self.listed:
            if isinstance(forms, list | tuple):
                raise InputError("with a list of forms, u must be a list of as many Functions")
            self._require_arguments(forms, rank, (0,) * rank)
            return forms
        V = self.whole.function_space
        unknowns = dict(zip(self.functions, self._parts(self.whole), strict=True))
        arguments = [self._parts(ufl.Argument(V, number)) for number in range(rank)]
        terms = []
        for place, form in self._entries(forms, rank, ()):
            self._require_arguments(form, rank, place)
            own = {each: arguments[each.number()][_block(each, place)] for each in form.arguments()}
            terms.append(ufl.replace(form, unknowns | own))
        if not terms:
            raise InputError("every block is zero")
        return sum(terms[1:], terms[0])

    def _entries(self, forms: Any, rank: int, place: tuple[int, ...]) -> list[tuple[tuple[int, ...], Any]]:
        """The forms that are not zero, each with its row and column."""
        if not isinstance(forms, list | tuple):
            zero = forms is None or isinstance(forms, ufl.ZeroBaseForm)
            return [] if zero or (isinstance(forms, ufl.Form) and forms.empty()) else [(place, forms)]
        if len(place) == rank or len(forms) != len(self.functions):
            count = len(self.functions)
            raise InputError(
                f"u has {count} blocks, so expected {' rows of '.join([str(count)] * rank)} forms"
            )
        return [entry for i, each in enumerate(forms) for entry in self._entries(each, rank, (*place, i))]

    def _require_arguments(self, form: Any, rank: int, place: tuple[int, ...]) -> None:
        """Raise unless it is a form whose test and trial functions are from the spaces of their blocks."""
        arguments = form.arguments() if isinstance(form, ufl.Form) else ()
        blocks = [_block(each, place) for each in arguments]
        spaces = dict(enumerate(each.function_space for each in self.functions))
        fitting = all(
            each.ufl_function_space() == spaces.get(k) for each, k in zip(arguments, blocks, strict=True)
        )
        if fitting and {each.number() for each in arguments} == set(range(rank)):
            return
        block = f"block {', '.join(map(str, place))}: " if self.listed and place else ""
        if rank == 2:
            raise InputError(f"{block}expected a bilinear form on the space of u")
        raise InputError(
            f"{block}expected a form in one test function from the space of u, with u for the trial function"
        )

    def _parts(self, mixed: Any) -> list[Any]:
        """The blocks of a coefficient or argument of the mixed space, each in the shape of its Function."""
        parts = []
        first = 0
        for function in self.functions:
            entries = np.empty(function.ufl_shape, object)
            for k in range(entries.size):
                entries.flat[k] = mixed[first + k]
            parts.append(ufl.as_tensor(entries.tolist()) if function.ufl_shape else entries.item())
            first += entries.size
        return parts


def _block(argument: ufl.Argument, place: tuple[int, ...]) -> int:
    """The block of a test or trial function, in a form at this row and column; -1 if that is not known."""
    if argument.number() < len(place):
        return place[argument.number()]
    return -1 if argument.part() is None else int(argument.part())


def _require_functions(functions: Sequence[Any]) -> None:
    if not functions or not all(
        isinstance(each, fem.Function) and each.x.array.dtype == np.float64 for each in functions
    ):
        raise InputError("u must be a real Function in double precision, or a list of them")
    if len(set(map(id, functions))) < len(functions):
        raise InputError("one Function is listed twice", "u")
    if any(each.function_space.mesh is not functions[0].function_space.mesh for each in functions):
        raise InputError("all blocks must be on one mesh, as the parts of a mixed space are", "u")
    if any(each.function_space.component() for each in functions):
        raise InputError("this is a part of another Function: collapse it, or solve for the whole", "u")
