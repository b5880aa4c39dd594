"""Running a model into an output folder."""

import signal
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem

from hvi_dolfinx.analysis.norms import ExactError
from hvi_dolfinx.atomic import to_json, write_text
from hvi_dolfinx.errors import ConvergenceError, InputError, OutputError, under
from hvi_dolfinx.expressions import constant
from hvi_dolfinx.models.run import Model, Result, as_points
from hvi_dolfinx.models.sampling import Probes
from hvi_dolfinx.parallel import agreed, largest, on_root, warn
from hvi_dolfinx.results.checkpoint import Checkpoint, write_checkpoint
from hvi_dolfinx.results.folder import SOLVE_FILES, claimed, existing, occupied, read_json, remove
from hvi_dolfinx.results.history import History
from hvi_dolfinx.results.identity import Source, described, differences
from hvi_dolfinx.results.output import Output
from hvi_dolfinx.results.progress import progress as progress_display
from hvi_dolfinx.results.stopping import Stopped, stop_requests
from hvi_dolfinx.results.traces import write_traces
from hvi_dolfinx.results.vtk import FieldWriter, write_index
from hvi_dolfinx.stack import versions

FORMAT = 1


def solve(
    model: Model,
    folder: str | Path,
    *,
    output: Output | None = None,
    exact: Any = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = False,
) -> Result:
    """Solve as `hvi solve` does, with summary, history, fields and checkpoints in `folder`. Collective.

    A solve that fails, or is stopped by SIGTERM or Ctrl-C, keeps what it had finished and then raises.

    Args:
        exact: A known solution to measure the errors against.
        resume: Continue from the folder's checkpoint.
        overwrite: Replace other results that the folder holds.
    """
    output = output or Output()
    source = Source(
        type(model).__name__, described(model) | {"output": described(output), "exact": described(exact)}
    )
    recorder = Recorder(model, output, exact, source)
    recorder.record(Path(folder), resume=resume, overwrite=overwrite, progress=progress)
    return recorder.run.result()


class Recorder:
    """Making one checks all the input; nothing is written before `record`. Collective."""

    def __init__(self, model: Model, output: Output, exact: Any, source: Source) -> None:
        self.model, self.output, self.source, self.comm = model, output, source, model.mesh.comm
        self.run = run = model._start()
        self.u = fem.Function(run.space.V, name="u")
        with under("output.probes"):
            self.points = as_points(output.probes, model.mesh.dim)
            self.probes = Probes(run.space.V, self.points, exact=model.mesh._lines is not None)
        self.exact = None if exact is None else ExactError(model.mesh, run.space, exact)
        self.settings = source.settings(model.time)
        self.due, self.missed_times = output._due(model.time)
        self.snapshots: list[dict[str, Any]] = []
        self.history: History | None = None
        self.path = "none"

    def record(self, folder: Path, *, resume: bool, overwrite: bool, progress: bool) -> dict[str, Any]:
        """Returns the summary."""
        if resume and overwrite:
            raise InputError("--resume and --overwrite exclude each other")
        self.folder, self.started = folder, time.perf_counter()
        self.fields = FieldWriter(self.run.space.V, folder)
        if resume and not on_root(
            self.comm, lambda: bool(existing(folder, ("summary.json", "checkpoint.npz")))
        ):
            raise InputError(f"there is no checkpoint to resume from in {folder}")
        with claimed(self.comm, folder), stop_requests(self.model.time is not None) as requests:
            resumed = self._open(resume, overwrite)
            try:
                self._warn()
                self._steps(resumed, requests, progress)
                return self._summarise("finished")
            except (ConvergenceError, InputError, OutputError, Stopped) as error:
                with suppress(OutputError, InputError):  # the first error is the one to tell
                    self._summarise("stopped" if isinstance(error, Stopped) else "failed", str(error))
                raise
            finally:
                if self.history:
                    self.history.close()

    def _open(self, resume: bool, overwrite: bool) -> bool:
        """Clear the folder, or go back to its checkpoint. Returns whether a state was restored."""
        folder, run = self.folder, self.run
        held, old = on_root(
            self.comm, lambda: (existing(folder, SOLVE_FILES), read_json(folder / "summary.json"))
        )
        saved = (
            Checkpoint(self.comm, folder / "checkpoint.npz")
            if resume and folder / "checkpoint.npz" in held
            else None
        )
        changed = differences((saved.header if saved else old).get("settings", {}), self.settings)
        if resume and changed:
            raise InputError(
                f"cannot resume, as the case has changed in {', '.join(changed[:5])}; only a later end is allowed"
            )
        repeated = not changed and old.get("converged") and old.get("steps") == run.steps
        if held and not (resume or overwrite or repeated):
            raise occupied(folder, "" if changed or old.get("converged") else "continue them with --resume, ")
        length = 0
        if saved:
            header = saved.header
            if run.steps < header["steps"]:
                raise InputError("cannot resume to an earlier end than the run had", "time.end")
            run.restore(header["step"], saved.read)
            run.iterations, run.residual, self.path = header["iterations"], header["residual"], header["path"]
            self.snapshots, length = header["snapshots"], header["history_bytes"]
            kept = {f"{each['step']:07d}" for each in self.snapshots}
            held = [
                path
                for path in held
                if path.name.startswith("step_") and path.name[5:].split(".")[0].split("_")[0] not in kept
            ]
        with agreed(self.comm):
            if self.comm.rank == 0:
                remove(held + existing(folder, ("report.html",)))
                self.history = History(folder / "history.csv", length)
                if self.source.text:
                    write_text(folder / "resolved-case.toml", self.source.text)
                if self.snapshots:
                    write_index(folder, self.snapshots)
        self._summarise("running")
        return saved is not None

    def _warn(self) -> None:
        if keys := self.run.drops:
            warn(
                self.comm,
                f"{', '.join(keys)} jumps downward, so the solution need not be unique: this is one local minimiser",
            )
        if self.missed_times:
            warn(
                self.comm,
                f"output.times: {len(self.missed_times)} of them lie outside the run, from {self.missed_times[0]:g}",
            )
        if width := self.model.solver.regularization:
            warn(
                self.comm,
                f"solver.regularization is set: this solves the laws with ramps of width {width:g}, not the true ones",
            )

    def _steps(self, resumed: bool, requests: list[int], progress: bool) -> None:
        run, saved_at = self.run, time.monotonic()
        if not resumed:
            run.begin()
            if self.due(0):
                self._snapshot()
        with progress_display(progress and self.comm.rank == 0) as report:
            while run.step < run.steps:
                before = run.iterations
                try:
                    run.advance()
                except (ConvergenceError, InputError):
                    if (
                        run.step
                        and self.output.fields
                        and run.solution
                        and (not self.snapshots or self.snapshots[-1]["step"] < run.step)
                    ):
                        self._snapshot()
                    self._checkpoint()
                    raise
                self.path = run.path
                self._row(run.iterations - before)
                if self.due(run.step):
                    self._snapshot()
                report(run.step, run.steps, f"t = {run.time:<9.4g} {run.iterations} Newton steps")
                overdue = time.monotonic() - saved_at >= constant(self.output.checkpoint_seconds)
                # One reduction settles both questions: signal numbers are above 1.
                urge = int(largest(self.comm, [overdue, *requests]))
                if urge or run.step == run.steps:
                    self._checkpoint()
                    saved_at = time.monotonic()
                if urge > 1 and run.step < run.steps:
                    name = signal.Signals(urge).name
                    raise Stopped(
                        f"stopped by {name} after step {run.step} of {run.steps}; continue with --resume",
                        urge,
                    )

    def _values(self) -> np.ndarray:
        return self.probes(self.run.space.assign(self.u, self.run.x))

    def _row(self, iterations: int) -> None:
        run = self.run
        assert run.solution is not None
        row: dict[str, Any] = {
            "step": run.step,
            "time": run.time,
            "iterations": iterations,
            "residual": run.solution.residual,
        }
        row |= run.totals()
        for i, values in enumerate(self._values().tolist() if len(self.points) else [], start=1):
            row |= {
                f"probe_{i}{'_' + axis if self.u.ufl_shape else ''}": value
                for axis, value in zip("xyz", values, strict=False)
            }
        with agreed(self.comm):
            if self.history:
                self.history.append(row)

    def _snapshot(self) -> None:
        run = self.run
        functions = [run.space.assign(self.u, run.x), *run.multipliers().values(), *run.fields().values()]
        names = {"fields": self.fields.write(run.step, functions), "laws": write_traces(run, self.folder)}
        self.snapshots.append({"step": run.step, "time": run.time, **names})
        on_root(self.comm, lambda: write_index(self.folder, self.snapshots))

    def _checkpoint(self) -> None:
        run = self.run
        if run.schedule is None:
            return
        on_root(self.comm, lambda: self.history and self.history.sync())
        header = {
            "step": run.step,
            "steps": run.steps,
            "iterations": run.iterations,
            "residual": run.residual,
            "path": self.path,
        }
        header |= {
            "history_bytes": self.history and self.history.length,
            "snapshots": self.snapshots,
            "settings": self.settings,
        }
        write_checkpoint(self.comm, self.folder / "checkpoint.npz", header, run.state())

    def _summarise(self, status: str, message: str = "") -> dict[str, Any]:
        run = self.run
        summary: dict[str, Any] = {
            "format": FORMAT,
            "converged": status == "finished",
            "status": status,
            "case": self.source.name,
            "model": type(self.model).__name__.lower(),
            "dim": self.model.mesh.dim,
            "dofs": self.comm.allreduce(run.space.size),
            "ranks": self.comm.size,
            "path": self.path,
            "time": run.time,
            "steps": run.step,
            "iterations": run.iterations,
            "residual": run.residual if run.step else None,
            "tolerance": self.model.solver.tolerance,
            "regularization": self.model.solver.regularization,
            "seconds": round(time.perf_counter() - self.started, 3),
            "probes": [],
        }
        if message:
            summary["message"] = message
        if run.step and status != "running":
            rows = zip(
                self.points.tolist(), self._values().tolist(), run.probe_extras(self.points), strict=True
            )
            summary["probes"] = [
                {"point": point, "u": u if self.u.ufl_shape else u[0], **more} for point, u, more in rows
            ]
            if self.exact:
                summary["errors"] = self.exact(run.x, run.time)
        summary |= {"snapshots": self.snapshots, "versions": versions(), "settings": self.settings}
        on_root(self.comm, lambda: write_text(self.folder / "summary.json", to_json(summary)))
        return summary
