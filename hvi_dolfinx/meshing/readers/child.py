"""The script of the process that `isolated.run_isolated` starts.

It imports nothing from the package, and neither do the modules that it runs: this process must not start MPI.
"""

import json
import pickle
import resource
import runpy
import signal
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any


def main(request: dict[str, Any]) -> None:
    """Call `read` of the requested module within the limits, and store its result or its error."""
    signal.alarm(request["seconds"])  # ends this process even if its parent is gone
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    with suppress(ValueError, OSError):  # the limit may be lower already
        resource.setrlimit(resource.RLIMIT_DATA, (request["bytes"], request["bytes"]))
    try:
        result = runpy.run_path(request["module"])["read"](**request["arguments"])
    except MemoryError:
        result = "it unpacks to more than it declares, or than fits in the memory: export it again"
    except Exception as error:
        result = str(error) or "it is damaged: copy or export it again"
    Path(request["result"]).write_bytes(pickle.dumps(result))


if __name__ == "__main__":
    main(json.loads(sys.argv[1]))
