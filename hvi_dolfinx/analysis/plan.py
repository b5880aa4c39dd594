"""Which runs a convergence study makes."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, is_dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from hvi_dolfinx.analysis.norms import NORMS
from hvi_dolfinx.errors import InputError, resolve, under
from hvi_dolfinx.problem.model import Model

TIME_NORMS = ("l2", "max")


@dataclass(frozen=True)
class Plan:
    """`meshes` run with `fine_steps`, and `steps` on `fine_mesh`. A mesh is a change to the model's own."""

    meshes: list[dict[str, Any]]
    steps: list[int]
    fine_mesh: dict[str, Any]
    fine_steps: int | None
    exact: Any
    norm: str
    time_norm: str


def plan_study(
    model: Model,
    *,
    cells: Sequence[Any] | None = None,
    refine: Sequence[int] | None = None,
    steps: Sequence[int] | None = None,
    reference: Mapping[str, Any] | None = None,
    exact: Any = None,
    norm: str | None = None,
    time_norm: str | None = None,
) -> Plan:
    with under("study"):
        if not is_dataclass(model):
            raise InputError("a problem made of your own forms cannot be made again on another mesh")
        recipe = model.mesh._recipe
        dim = model.mesh.dim
        in_space, in_time = model._norms
        with under("norm"):
            norm = resolve("norm", norm or in_space, NORMS if in_space == NORMS[-1] else NORMS[:-1])
        with under("time_norm"):
            time_norm = resolve("norm in time", time_norm or in_time, TIME_NORMS)
        with under("reference"):
            fine = {
                resolve("key", key, ("cells", "refine", "steps")): value
                for key, value in (reference or {}).items()
            }
        if cells and refine:
            raise InputError("give `cells` or `refine`, not both", "refine")
        if not (cells or refine or steps):
            refine = [recipe.get("refine", 0) + k for k in range(3 if dim < 3 else 2)]
        if (cells or "cells" in fine) and recipe.get("corners") is None:
            raise InputError("this mesh is not made from `cells`: list `refine` instead", "cells")
        if (refine or "refine" in fine) and not recipe:
            raise InputError("only a built-in shape or a mesh file can be refined", "refine")
        if (steps or "steps" in fine) and model.time is None:
            raise InputError("a stationary problem has no steps", "steps")

        factor = 4 if dim < 3 else 2  # of a reference that is not given, over the finest run
        if exact is None and not {"cells", "refine"} & set(fine) and (cells or refine):
            fine |= (
                {"cells": (factor * np.asarray(cells[-1])).tolist()}
                if cells
                else {"refine": max(refine or []) + factor // 2}
            )
        if exact is None and steps:
            fine.setdefault("steps", 4 * max(steps))
        for key, sizes in (("cells", cells), ("refine", refine), ("steps", steps)):
            _require_increasing(key, list(sizes or []), fine.get(key), strict=exact is None)
        meshes = [{"cells": each} for each in cells or []] + [{"refine": each} for each in refine or []]
        fine_steps = fine.pop("steps", model.time._count if model.time else None)
        return Plan(meshes, list(steps or []), fine, fine_steps, exact, norm, time_norm)


def _require_increasing(key: str, sizes: list[Any], reference: Any, strict: bool) -> None:
    for each in (*sizes, *([] if reference is None else [reference])):
        parts = each if key == "cells" and isinstance(each, list | tuple) else [each]
        if not parts or not all(
            isinstance(n, numbers.Integral) and int(n) >= (key != "refine") for n in parts
        ):
            raise InputError(f"expected positive whole numbers, not {each!r}", key)
    if any(np.max(a) >= np.max(b) for a, b in pairwise(sizes)):
        raise InputError("the list must increase", key)
    if strict and sizes and reference is not None and np.max(reference) <= np.max(sizes[-1]):
        raise InputError(
            f"the reference ({reference}) must be finer than the finest run ({sizes[-1]})", f"reference.{key}"
        )
