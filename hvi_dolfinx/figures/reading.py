"""An output folder as checked data, so that damage is named here and not met while drawing."""

import csv
import json
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from hvi_dolfinx.errors import InputError

FORMAT = 1
STATUSES = ("finished", "failed", "stopped", "running")


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever goes wrong with the file into a message that names it."""
    try:
        yield
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from None
    except KeyError as error:
        raise InputError(f"{path} is damaged, or was not written by hvi: it lacks {error}") from None
    except (
        ValueError,
        TypeError,
        IndexError,
        AttributeError,
        OverflowError,
        SyntaxError,
        csv.Error,
    ) as error:
        raise InputError(f"{path} is damaged, or was not written by hvi: {error}") from None


def require(condition: object, complaint: str) -> None:
    if not condition:
        raise ValueError(complaint)


def thinned[T](items: Sequence[T], count: int) -> list[T]:
    """At most `count` of the items, evenly spread, with the first and the last."""
    return [items[i] for i in np.linspace(0, len(items) - 1, min(count, len(items))).round().astype(int)]


@dataclass(frozen=True)
class Graph:
    """A law at one of its nodes. A jump is a repeated argument; `pairs` holds values and j(values)."""

    argument: np.ndarray
    subgradient: np.ndarray
    potential: np.ndarray
    pairs: np.ndarray
    node: int
    varies: list[str]


@dataclass(frozen=True)
class Term:
    """A wall, a region or a contact law at one time. NaN stands for an absent bound or multiplier."""

    name: str
    argument: str
    dim: int
    points: np.ndarray
    values: np.ndarray
    multipliers: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    graph: Graph | None

    @property
    def bounded(self) -> bool:
        return bool(np.isfinite([self.lower, self.upper]).any())

    @property
    def on_bound(self) -> np.ndarray:
        # A solid's un is rebuilt from the displacement, so it meets its gap only up to rounding.
        slack = 1e-13 * np.abs(self.values).max()
        return (self.values <= self.lower + slack) | (self.values >= self.upper - slack)


@dataclass(frozen=True)
class Snapshot:
    time: float
    fields: Path
    laws: Path


@dataclass(frozen=True)
class Solve:
    summary: dict[str, Any]
    snapshots: list[Snapshot]
    history: dict[str, np.ndarray]

    @property
    def dim(self) -> int:
        return self.summary["dim"]

    @property
    def solid(self) -> bool:
        return self.summary["model"] == "solid"

    @property
    def evolving(self) -> bool:
        return "the length of a step" in self.summary["settings"] or len(self.snapshots) > 1


def _content(path: Path) -> dict[str, Any]:
    content = json.loads(path.read_bytes())
    require(isinstance(content, dict) and isinstance(content["format"], int), "it has no format number")
    if content["format"] > FORMAT:
        raise InputError(f"{path} has format {content['format']}, and this hvi reads {FORMAT}: upgrade it")
    return content


def read_solve(folder: Path) -> Solve:
    path = folder / "summary.json"
    with reading(path):
        summary = _content(path)
        require(summary["status"] in STATUSES, "its status is unknown")
        require(summary["model"] in ("diffusion", "solid", "form"), "its model is unknown")
        require(type(summary["dim"]) is int and 1 <= summary["dim"] <= 3, "its dim is not 1, 2 or 3")
        for key in ("settings", "versions"):
            require(isinstance(summary[key], dict), f"its {key} are not a table")
        snapshots = [_snapshot(folder, each["time"], each["fields"]) for each in summary["snapshots"]]
    running, index = summary["status"] == "running", folder / "fields.pvd"
    if running and index.exists():  # the summary of a killed run dates from its start
        with reading(index):
            listed = ElementTree.parse(index).iter("DataSet")
            snapshots = [_snapshot(folder, each.attrib["timestep"], each.attrib["file"]) for each in listed]
    return Solve(summary, snapshots, _history(folder / "history.csv", running))


def _snapshot(folder: Path, time: Any, fields: str) -> Snapshot:
    require(re.fullmatch(r"fields/step_\d+\.p?vtu", fields), "a snapshot lies outside fields/")
    require(np.isfinite(float(time)), "a snapshot has no time")
    return Snapshot(float(time), folder / fields, folder / "laws" / f"{Path(fields).stem}.json")


def _history(path: Path, running: bool) -> dict[str, np.ndarray]:
    with reading(path):
        with path.open(encoding="utf-8-sig", newline="") as file:
            lines = file.readlines()
        if running and lines and not lines[-1].endswith("\n"):
            lines.pop()
        rows = [row for row in csv.reader(lines) if row]
        if len(rows) < 2:
            return {}
        require(all(len(row) == len(rows[0]) for row in rows), "its rows differ in length")
        require("time" in rows[0], "it has no column of times")
        return dict(zip(rows[0], np.array(rows[1:], float).T, strict=True))


def read_terms(snapshots: Sequence[Snapshot]) -> list[list[Term]]:
    """For each term, its state at each of the snapshots."""
    states: list[list[Term]] = []
    for snapshot in snapshots:
        with reading(snapshot.laws):
            states.append([_term(each) for each in _content(snapshot.laws)["terms"] if each["values"]])
            first, last = ([term.name for term in states[i]] for i in (0, -1))
            require(first == last, "its terms are not those of the other snapshots")
    return [list(each) for each in zip(*states, strict=True)]


def _term(stored: dict[str, Any]) -> Term:
    points, graph = np.array(stored["points"], float), None
    values, multipliers, lower, upper = np.array(
        [stored[key] for key in ("values", "multipliers", "lower", "upper")], float
    )
    require(
        points.shape == (*values.shape, 3) and np.isfinite(points).all(), "points and values do not match"
    )
    require(np.isfinite(values).all(), "a value is not a number")
    require(stored["argument"] in ("u", "un", "ut"), "a law's argument is unknown")
    if law := stored["graph"]:
        x, slope, j = np.array([law[key] for key in ("argument", "subgradient", "potential")], float)
        pairs, node = np.array(law["pairs"], float).reshape(2, -1), int(law["node"])
        require(len(x) > 1 and np.isfinite(x).all() and 0 <= node < len(values), "a graph is incomplete")
        graph = Graph(x, slope, j, pairs, node, [str(name) for name in law["varies"]])
    name, dim = str(stored["name"]), int(stored["dim"])
    return Term(name, stored["argument"], dim, points, values, multipliers, lower, upper, graph)


def read_study(folder: Path) -> dict[str, Any]:
    path = folder / "study.json"
    with reading(path):
        study = _content(path)
        require(study["space"] or study["time"], "it has no rows")
        for name, size in (("space", "h"), ("time", "k")):
            for row in study[name]:
                require(0 < row[size] < np.inf, f"{size} is not positive")
                for error in (row["error"], row.get("error_on_coarse_mesh")):
                    require(isinstance(error, int | float | None), "an error is not a number")
    return study


def read_text(path: Path) -> str:
    """Empty if there is no such file."""
    with reading(path):
        return path.read_text(encoding="utf-8", errors="replace") if path.exists() else ""
