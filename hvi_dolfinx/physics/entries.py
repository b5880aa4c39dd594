"""The entries of a model, in the words of a case file."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from hvi_dolfinx.errors import InputError
from hvi_dolfinx.expressions import Value
from hvi_dolfinx.laws import Law
from hvi_dolfinx.meshing import On


@dataclass(frozen=True, eq=False)
class Boundary:
    """Conditions on the sides `on`, or on those of their facets whose midpoint meets `within`.

    Diffusion takes a prescribed `value`; or an `inflow`, a `law` for the outflow, and the bounds `lower`
    and `upper`. A solid takes a `displacement`, whose components may be "free", and a `traction`.
    `name` labels the entry's results; by default the sides do.
    """

    on: On
    _: KW_ONLY
    within: Value | None = None
    value: Value | None = None
    inflow: Any = None
    law: Law | None = None
    lower: Value | None = None
    upper: Value | None = None
    displacement: Sequence[Value] | None = None
    traction: Sequence[Value] | None = None
    name: str | None = None


@dataclass(frozen=True, eq=False)
class Interior:
    """A law and bounds in the regions `on`, or in those of their cells whose midpoint meets `within`."""

    on: On = "all"
    _: KW_ONLY
    within: Value | None = None
    law: Law | None = None
    lower: Value | None = None
    upper: Value | None = None
    name: str | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Bonding:
    """The share β of glue that is intact: β' = `rate`, a function of `un`, `ut` and `beta`."""

    initial: Value = 1
    rate: Value = 0


@dataclass(frozen=True, eq=False)
class Contact:
    """Contact of the sides `on` with a foundation.

    Args:
        gap: The rigid limit on the outward displacement `un`. None means that there is none.
        normal: The pressure as a law in `un` and `beta`. Negative values are glue.
        friction: The size of the tangential stress as a law in `ut`, `beta` and `pressure`.
    """

    on: On
    _: KW_ONLY
    within: Value | None = None
    gap: Value | None = None
    normal: Law | None = None
    friction: Law | None = None
    bonding: Bonding | None = None
    name: str | None = None


@dataclass(frozen=True, eq=False)
class Memory:
    """A term ∫ kernel(t - s) ℛ ε(u(s)) ds in the stress.

    ℛ is Hooke's tensor for the moduli given, by default the solid's own; or `tensor`, a linear UFL function
    from strain to stress.
    """

    kernel: Value
    _: KW_ONLY
    young: Any = None
    poisson: Any = None
    lame: Any = None
    tensor: Callable[[Any], Any] | None = None


def labels(entries: Iterable[Boundary | Interior | Contact]) -> list[str]:
    """A distinct name for each entry."""
    result: list[str] = []
    for entry in entries:
        parts = entry.on if isinstance(entry.on, list | tuple) else [entry.on]
        whole = isinstance(entry, Interior) and entry.on == "all"
        name = stem = entry.name or ("interior" if whole else "+".join(map(str, parts)))
        while name in result:
            name = f"{stem}_{sum(each.startswith(stem) for each in result) + 1}"
        result.append(name)
    return result


def refuse(entry: object, keys: Iterable[str], reason: str) -> None:
    for key in keys:
        if getattr(entry, key) is not None:
            raise InputError(reason, key)
