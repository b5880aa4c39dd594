"""A study's result, and its tables as text, CSV and LaTeX."""

import csv
import io
from dataclasses import asdict, dataclass
from typing import Any

_NORMS = {
    "H1": "the H1 norm",
    "L2": "the L2 norm",
    "max": "the nodal maximum",
    "strain": "the L2 norm of the strain, plus that of the bonding",
}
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
    """

    space: list[dict[str, Any]]
    time: list[dict[str, Any]]
    norm: str
    time_norm: str | None
    reference: dict[str, Any] | None

    def to_dict(self) -> dict[str, Any]:
        return {"format": 1, **asdict(self)}

    def _tables(self) -> list[list[list[str]]]:
        tables: list[list[list[str]]] = []
        for rows in filter(None, (self.space, self.time)):
            keys: list[str] = [
                key
                for key in ("refine", "cells", "steps", "h", "k", "dofs", "error", "order")
                if key in rows[0]
            ]
            keys += ["error_on_coarse_mesh", "order_on_coarse_mesh"] * (rows is self.space)
            tables.append([keys, *([_cell(key, row[key]) for key in keys] for row in rows)])
        return tables

    def _caption(self) -> str:
        in_time = {None: "", "l2": ", l2 sum over the steps", "max": ", maximum over the steps"}[
            self.time_norm
        ]
        given = ", ".join(f"{key} = {value}" for key, value in (self.reference or {}).items())
        return f"Errors in {_NORMS[self.norm]}{in_time}, against " + (
            f"a reference with {given}." if given else "the exact solution."
        )

    def __str__(self) -> str:
        blocks = [self._caption()]
        for table in self._tables():
            table[0] = ["order" if key.startswith("order") else key for key in table[0]]
            widths = [max(map(len, column)) for column in zip(*table, strict=True)]
            blocks.append(
                "\n".join(
                    "  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True))
                    for row in table
                )
            )
        u = "u_ref" if self.reference else "u"
        legend = f"error: the true error, u_h - {u}."
        return "\n\n".join(
            [
                *blocks,
                legend
                + f"\nerror_on_coarse_mesh: u_h minus the interpolant of {u} on the row's own mesh."
                * bool(self.space),
            ]
        )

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
    return format(
        value,
        ".4e"
        if key.startswith("error")
        else ".2f"
        if key.startswith("order")
        else ".6g"
        if key in ("h", "k")
        else "d",
    )
