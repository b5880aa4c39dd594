"""Each law's graph with the computed pairs on it, so that a report needs nothing but the folder."""

import math
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from hvi_dolfinx.atomic import to_json, write_text, writing
from hvi_dolfinx.expressions.tree import restricted
from hvi_dolfinx.parallel import on_root
from hvi_dolfinx.problem.run import Run
from hvi_dolfinx.terms.traces import Trace

MAX_POINTS = 3000  # of one term; more are thinned evenly
_MAX_PAIRS = 500  # on the graph of the potential
_ARRAYS = ("points", "values", "multipliers", "lower", "upper")


def write_traces(run: Run, folder: Path) -> str:
    """Write those of the run's present state, and return the file's name. Collective."""
    comm = run.comm
    name = f"laws/step_{run.step:07d}.json"
    gathered = [(trace, _gathered(comm, trace)) for trace in run.outputs().traces(run.state)]

    def write() -> None:
        terms = [_term(trace, *parts) for trace, parts in gathered]
        with writing(folder / "laws"):
            (folder / "laws").mkdir(exist_ok=True)
        content = {"format": 1, "step": run.step, "time": run.time, "terms": terms}
        write_text(folder / name, to_json(content, None))

    on_root(comm, write)
    return name


def _gathered(comm: MPI.Comm, trace: Trace) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """The trace's arrays and the law's variables, thinned and joined on rank 0."""
    stride = math.ceil(comm.allreduce(len(trace.values)) / MAX_POINTS) or 1
    kept = np.arange(0, len(trace.values), stride)

    def join(array: Any) -> Any:
        return np.concatenate(comm.gather(array[kept]) or [array[:0]]) if np.ndim(array) else array

    arrays = {name: join(getattr(trace, name)) for name in _ARRAYS}
    return arrays, {name: join(trace.variables[name]) for name in sorted(trace.variables)}


def _term(trace: Trace, arrays: dict[str, np.ndarray], variables: dict[str, Any]) -> dict[str, Any]:
    """One term as the file holds it."""
    term: dict[str, Any] = {
        "name": trace.name,
        "argument": trace.argument,
        "dim": trace.dim,
        **arrays,
        "graph": None,
    }
    values = arrays["values"]
    if trace.law is None or not len(values):
        return term
    # A law that differs from node to node is drawn at the one nearest to the middle.
    node = int(np.argmin(np.linalg.norm(arrays["points"] - arrays["points"].mean(axis=0), axis=1)))
    given = restricted(variables, np.array(node))
    breaks = trace.law._breaks_at(given)[:, 0]
    marks = np.r_[values, breaks if len(breaks) <= 12 else [], arrays["lower"][node], arrays["upper"][node]]
    marks = marks[np.isfinite(marks)]
    low = marks.min()
    high = marks.max()
    of_length = trace.argument in ("ut", "size", "sliding")
    margin = 0.15 * (high - low) if high - low > 1e-9 * abs(high) else abs(high) or 1.0
    grid = np.linspace(0 if of_length else low - margin, high + margin, 301)
    grid = np.union1d(grid, breaks[(breaks >= grid[0]) & (breaks <= grid[-1])])
    left, right = trace.law.limits(grid, **given)
    if of_length:
        left[0] = 0
    stride = math.ceil(len(values) / _MAX_PAIRS)
    term["graph"] = {
        "argument": np.repeat(grid, 2),
        "subgradient": np.c_[left, right].ravel(),
        "potential": np.repeat(trace.law.potential(grid, **given), 2),
        "node": node,
        "varies": sorted(name for name, value in variables.items() if np.ndim(value) and np.ptp(value)),
        "pairs": [
            values[::stride],
            trace.law.potential(values[::stride], **restricted(variables, np.arange(0, len(values), stride))),
        ],
    }
    return term
