"""The words and the tables of a report."""

from typing import Any

from hvi_dolfinx.figures.convergence import TABLES
from hvi_dolfinx.figures.page import Page
from hvi_dolfinx.figures.reading import Solve

# A key of summary.json or of a study's row: its label, and the format of its number.
_SUMMARY = {
    "model": ("Model", ""),
    "dim": ("Dimension", ""),
    "dofs": ("Unknowns", ","),
    "steps": ("Time steps", ","),
    "time": ("Time reached", ".6g"),
    "iterations": ("Newton steps", ","),
    "residual": ("Largest certificate", ".1e"),
    "tolerance": ("Tolerance", "g"),
    "path": ("Solver path", ""),
    "ranks": ("Ranks", ""),
    "seconds": ("Seconds", ".3g"),
}
_COLUMNS = {
    "refine": ("refine", ""),
    "cells": ("cells", ""),
    "steps": ("steps", ""),
    "h": ("h", ".6g"),
    "k": ("k", ".6g"),
    "dofs": ("unknowns", ","),
    "error": ("true error", ".4e"),
    "order": ("order", ".2f"),
    "error_on_coarse_mesh": ("error on the coarse mesh", ".4e"),
    "order_on_coarse_mesh": ("order", ".2f"),
}
_UNFINISHED = {
    "failed": "The solve failed",
    "stopped": "The solve was stopped",
    "running": "The solve is unfinished: it is still running, or it was killed",
}


def _shown(value: Any, style: str = ".8g") -> str:
    if isinstance(value, list):
        return f"({', '.join(_shown(each, style) for each in value)})"
    return "–" if value is None else format(value, style) if isinstance(value, int | float) else str(value)


def describe_solve(page: Page, solve: Solve) -> None:
    summary = solve.summary
    if summary["status"] == "finished":
        page.banner(
            "good", f"The solve finished, with a certificate of {_shown(summary['residual'], '.1e')}."
        )
    else:
        reason = f": {summary['message']}" if summary.get("message") else ""
        page.banner("bad", f"{_UNFINISHED[summary['status']]}{reason}. Only the steps before that are shown.")
    if width := summary.get("regularization"):
        page.banner(
            "note", f"The laws were solved with ramps of width {_shown(width)} in place of their jumps."
        )
    page.section("Summary")
    hidden = set() if solve.evolving else {"steps", "time"}
    if summary["status"] == "running":  # these date from its start
        hidden = {"steps", "time", "iterations", "residual", "path", "seconds"}
    rows = [
        (label, _shown(summary.get(key), style))
        for key, (label, style) in _SUMMARY.items()
        if key not in hidden
    ]
    page.table(
        rows + [(f"Error, {name}", _shown(error, ".4e")) for name, error in summary.get("errors", {}).items()]
    )
    if probes := summary.get("probes"):
        keys = list({key: None for probe in probes for key in probe})
        page.table(
            [[i, *(_shown(probe.get(key)) for key in keys)] for i, probe in enumerate(probes, 1)],
            ["probe", *keys],
        )
    if solve.history and len(solve.history["time"]) == 1:
        told = ("step", "time", "iterations", "residual", "probe_")
        totals = [
            (name, _shown(values[0])) for name, values in solve.history.items() if not name.startswith(told)
        ]
        page.table(totals, ["quantity", "value"])


def describe_study(page: Page, study: dict[str, Any]) -> None:
    given = ", ".join(f"{key} = {value}" for key, value in (study.get("reference") or {}).items())
    norm = {"max": "nodal maximum"}.get(study["norm"], study["norm"])
    in_time = {"l2": ", as an l2 sum over the steps", "max": ", at the worst step"}.get(
        study["time_norm"], ""
    )
    page.section("Convergence")
    truth = f"a reference with {given}" if given else "the exact solution"
    coarse = " The error on the coarse mesh is the distance from its interpolant on the row's own mesh."
    page.paragraph(f"Errors in the {norm} norm{in_time}, against {truth}." + coarse * bool(study["space"]))
    for rows in filter(None, map(study.get, TABLES)):
        keys = [key for key in _COLUMNS if key in rows[0]]
        cells = [[_shown(row.get(key), _COLUMNS[key][1]) for key in keys] for row in rows]
        page.table(cells, [_COLUMNS[key][0] for key in keys])
