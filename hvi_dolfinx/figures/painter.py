"""Painting a scene's triangles: by PyVista where OpenGL works, and otherwise by matplotlib."""

import subprocess
import sys
from multiprocessing import Pipe
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import TriMesh
from matplotlib.tri import Triangulation

from hvi_dolfinx.figures.scenes import Scene
from hvi_dolfinx.figures.style import DPI, FIELD_COLOURS
from hvi_dolfinx.figures.views import View

COMMAND = [sys.executable, "-P", str(Path(__file__).with_name("opengl.py"))]
PATIENCE = 120  # seconds, for one picture
_LIGHT = np.array([-0.25, 0.5, 0.83])


class Painter:
    """Starts PyVista's process when first needed; `close` ends it."""

    def __init__(self) -> None:
        self.fell_back = False
        self._process: subprocess.Popen | None = None

    def paint(self, axes: Axes, scene: Scene, view: View, span: tuple[float, float], inches: float) -> None:
        seen, values = view.project(scene.points), (scene.values - span[0]) / (span[1] - span[0])
        size = np.ceil(2 * DPI * inches * np.array([1, view.aspect])).astype(int)
        scale = size / np.ptp(view.window, axis=1)
        pixels = (seen - np.r_[view.window[:, 0], 0]) * np.r_[scale, scale[0]]
        job = {"points": pixels, "triangles": scene.triangles, "values": values, "per_cell": scene.per_cell}
        image = self._rendered(job | {"size": size.tolist(), "colours": FIELD_COLOURS.name, "lit": view.lit})
        if image is None:
            _paint_back_to_front(axes, seen, scene, values, view.lit)
        else:
            axes.imshow(image, extent=tuple(view.window.ravel()), origin="upper", aspect="auto", zorder=2)

    def close(self) -> None:
        if self._process:
            self._process.kill()
            self._process.wait()
            self._connection.close()
            self._process = None

    def _rendered(self, job: dict[str, Any]) -> np.ndarray | None:
        if self.fell_back:
            return None
        try:
            if self._process or self._start():
                self._connection.send(job)
                return self._answer()
        except (OSError, EOFError):
            pass
        self.fell_back = True
        self.close()
        return None

    def _start(self) -> bool:
        self._connection, theirs = Pipe()
        with theirs:
            nowhere, handle = subprocess.DEVNULL, theirs.fileno()
            self._process = subprocess.Popen(
                [*COMMAND, str(handle)], stdin=nowhere, stdout=nowhere, stderr=nowhere, pass_fds=[handle]
            )
        return self._answer()

    def _answer(self) -> Any:
        if not self._connection.poll(PATIENCE):
            raise TimeoutError
        return self._connection.recv()


def _paint_back_to_front(axes: Axes, seen: np.ndarray, scene: Scene, values: np.ndarray, lit: bool) -> None:
    order = np.argsort(seen[scene.triangles, 2].sum(axis=1), kind="stable")
    corners = seen[scene.triangles[order]]
    colours = FIELD_COLOURS(
        np.repeat(values[order, None], 3, 1) if scene.per_cell else values[scene.triangles[order]]
    )
    if lit:
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        facing = np.abs(normals @ _LIGHT) / np.linalg.norm(normals, axis=1).clip(1e-300)
        colours[..., :3] *= (0.55 + 0.45 * facing).clip(max=1)[:, None, None]
    x, y, _ = corners.reshape(-1, 3).T
    mesh = TriMesh(Triangulation(x, y, np.arange(len(x)).reshape(-1, 3)), zorder=2)
    mesh.set(facecolor=colours.reshape(-1, 4), in_layout=False)
    axes.add_collection(mesh, autolim=False)
