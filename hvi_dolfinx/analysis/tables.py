"""A study's result, and its tables as text, CSV and LaTeX."""

import csv
import io
from dataclasses import asdict, dataclass
from typing import Any

_COLUMNS = ("refine", "cells", "steps", "h", "k", "dofs", "error", "order")
_COLUMNS_IN_SPACE = ("error_on_coarse_mesh", "order_on_coarse_mesh")
_LATEX = {
    "h": "$h$",
    "k": "$k$",
    "error": "true error",
    "error_on_coarse_mesh": "on the coarse mesh",
    "order_on_coarse_mesh": "order",
}


@dataclass(frozen=True)
class Study:
    """The rows of the tables in h (`space`) and in k (`time`), as in study.json.

    `error` is the true error. `error_on_coarse_mesh` is the distance from the interpolant, on the row's own
    mesh, of the reference or the exact solution. `reference` is None if there was an exact solution.
    `measured_in` says in words what `norm` and `time_norm` name.
    """

    space: list[dict[str, Any]]
    time: list[dict[str, Any]]
    norm: str
    time_norm: str | None
    reference: dict[str, Any] | None
    measured_in: str

    def to_dict(self) -> dict[str, Any]:
        """The content of study.json."""
        return {"format": 1, **asdict(self)}

    def _tables(self) -> list[list[list[str]]]:
        """Each table that has rows, as rows of text under a row of keys."""
        tables = []
        for rows in filter(None, (self.space, self.time)):
            keys = [key for key in (*_COLUMNS, *_COLUMNS_IN_SPACE) if key in rows[0]]
            tables.append([keys, *([_cell(key, row[key]) for key in keys] for row in rows)])
        return tables

    def _caption(self) -> str:
        given = ", ".join(f"{key} = {value}" for key, value in (self.reference or {}).items())
        against = f"a reference with {given}" if given else "the exact solution"
        return f"Errors in {self.measured_in}, against {against}."

    def __str__(self) -> str:
        blocks = [self._caption()]
        for table in self._tables():
            table[0] = ["order" if key.startswith("order") else key for key in table[0]]
            widths = [max(map(len, column)) for column in zip(*table, strict=True)]
            blocks.append("\n".join("  ".join(map(str.rjust, row, widths)) for row in table))
        u = "u_ref" if self.reference else "u"
        legend = f"error: the true error, u_h - {u}."
        if self.space:
            legend += f"\nerror_on_coarse_mesh: u_h minus the interpolant of {u} on the row's own mesh."
        return "\n\n".join([*blocks, legend])

    def _csv(self) -> str:
        rows = [{"table": name} | row for name in ("space", "time") for row in getattr(self, name)]
        text = io.StringIO()
        writer = csv.DictWriter(text, list({key: None for row in rows for key in row}), lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)
        return text.getvalue()

    def _latex(self) -> str:
        """Holds no text of the user's, and needs no package."""
        lines = [f"% {self._caption()}"]
        for head, *rows in self._tables():
            lines += [f"\\begin{{tabular}}{{{'r' * len(head)}}}", "\\hline"]
            lines += [" & ".join(_LATEX.get(key, key) for key in head) + r" \\", "\\hline"]
            lines += [" & ".join(row) + r" \\" for row in rows] + ["\\hline", "\\end{tabular}", ""]
        return "\n".join(lines)


def _cell(key: str, value: Any) -> str:
    if value is None:
        return "-"
    if isinstance(value, list):
        return "x".join(map(str, value))
    if key.startswith("error"):
        return f"{value:.4e}"
    if key.startswith("order"):
        return f"{value:.2f}"
    return f"{value:.6g}" if key in ("h", "k") else f"{value:d}"
