"""Progress on rank 0: a bar on a terminal, plain lines elsewhere."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

type Report = Callable[[int, int, str], None]  # steps done, steps in all, a remark


@contextmanager
def progress(shown: bool) -> Iterator[Report]:
    if not shown:
        yield lambda *_: None
    elif sys.stdout.isatty():
        from rich.progress import MofNCompleteColumn, Progress

        with Progress(
            *Progress.get_default_columns()[:2],
            MofNCompleteColumn(),
            Progress.get_default_columns()[-1],
            transient=True,
        ) as bar:
            task = bar.add_task("starting", total=None)
            yield lambda done, steps, remark: bar.update(
                task, completed=done, total=steps, description=remark
            )
    else:
        last = time.monotonic()

        def line(done: int, steps: int, remark: str) -> None:
            nonlocal last
            if steps > 1 and (10 * done // steps > 10 * (done - 1) // steps or time.monotonic() - last > 30):
                with suppress(OSError):  # a closed pipe or a full log must not end the run
                    print(f"step {done}/{steps}  {remark}", flush=True)
                last = time.monotonic()

        yield line
