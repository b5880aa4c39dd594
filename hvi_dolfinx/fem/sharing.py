"""Spaces and Functions that take no new MPI communicators.

DOLFINx duplicates some for each space and each Function, and MPI may have only about two thousand. So that a
user can keep any number of results, the models of one mesh share their spaces, and the Functions of one space
share their pattern of communication.
"""

import weakref
from collections.abc import Callable, Hashable
from typing import Any

from dolfinx import fem, la

_KEPT: dict[int, dict[Hashable, Any]] = {}


def kept_with[T](owner: object, key: Hashable, make: Callable[[], T]) -> T:
    """What `make` gave at the first call with this owner and key. It is kept as long as the owner lives.

    The value must not refer to the owner, which would then live for ever. Collective if `make` is.
    """
    if id(owner) not in _KEPT:  # by identity, since UFL takes two spaces of one element for equal
        _KEPT[id(owner)] = {}
        weakref.finalize(owner, _KEPT.pop, id(owner))
    values = _KEPT[id(owner)]
    if key not in values:
        values[key] = make()
    return values[key]


def new_function(V: fem.FunctionSpace, name: str = "f") -> fem.Function:
    """A Function that is zero. Collective."""
    zero = kept_with(V, "zero", lambda: la.vector(V.dofmap.index_map, V.dofmap.index_map_bs))
    result = fem.Function(V, zero).copy()  # a copy shares the original's communicators
    result.name = name
    return result
