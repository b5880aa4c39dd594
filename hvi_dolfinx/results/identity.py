"""What a run was made from: kept beside its results, and compared before it is resumed."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hvi_dolfinx.errors import InputError
from hvi_dolfinx.expressions import expression
from hvi_dolfinx.expressions.parser import VARIABLES
from hvi_dolfinx.meshing import Mesh
from hvi_dolfinx.parallel import total
from hvi_dolfinx.stepping import Tableau, Time

# These say how far a run goes and how often it is saved, not what it computes.
_EXEMPT = ("time.end", "time.steps", "time.step", "output.checkpoint_seconds")


@dataclass(frozen=True)
class Source:
    """`content` is compared key by key; `text` is the resolved case file, if there is one."""

    name: str
    content: dict[str, Any] = field(default_factory=dict)
    text: str = ""

    def settings(self, time: Time | None) -> dict[str, Any]:
        flat = {key: value for key, value in _flattened(self.content, "").items() if key not in _EXEMPT}
        return flat | ({"the length of a step": time._length} if time else {})


def _flattened(value: Any, key: str) -> dict[str, Any]:
    if isinstance(value, Mapping) and value:
        parts = [_flattened(each, f"{key}.{name}" if key else str(name)) for name, each in value.items()]
    elif isinstance(value, list | tuple) and value:
        parts = [_flattened(each, f"{key}[{i}]") for i, each in enumerate(value)]
    else:
        plain = isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value))
        return (
            {key: value if plain else str(value)} if value is not None and value not in ([], (), {}) else {}
        )
    return {name: each for part in parts for name, each in part.items()}


def differences(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    def same(a: Any, b: Any) -> bool:
        return math.isclose(a, b, rel_tol=1e-12) if isinstance(a, float) and isinstance(b, float) else a == b

    return [key for key in {**old, **new} if not same(old.get(key), new.get(key))]


def described(value: Any) -> Any:
    """A model built in Python, as plain data. Defaults are left out, so that new arguments change nothing.

    Collective. A function that cannot be traced is known by its name alone.
    """
    if isinstance(value, Mesh):
        own = value.dolfinx.geometry.x[: value.dolfinx.geometry.index_map().size_local]
        cells = value.dolfinx.topology.index_map(value.dim).size_global
        return {"cells": cells, "shape": float(total(value.comm, np.abs(own).sum()))}
    if isinstance(value, Tableau):
        return value.A.tolist()
    if dataclasses.is_dataclass(value):
        given = {each: getattr(value, each.name) for each in dataclasses.fields(value)}
        plain = (str, int, float, type(None))
        return {
            each.name: described(v)
            for each, v in given.items()
            if not (isinstance(v, plain) and v == each.default)
        }
    if isinstance(value, Mapping):
        return {key: described(each) for key, each in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [described(each) for each in value]
    if hasattr(value, "ufl_shape"):
        return type(value).__name__
    if callable(value) and not hasattr(value, "op"):
        try:
            return repr(expression(value, VARIABLES))
        except InputError:
            return getattr(value, "__qualname__", type(value).__name__)
    return value if isinstance(value, str | int | float | None) else repr(value)
