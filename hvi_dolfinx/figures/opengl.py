"""The process in which PyVista paints. Without OpenGL, VTK may crash or hang instead of raising.

It runs as a script, and imports nothing of this package. Its argument is the file descriptor of a pipe. On
that it first sends whether painting works, and then answers each job, a dict of `_paint`'s keyword
arguments, with an image.
"""

import resource
import sys
from multiprocessing.connection import Connection
from typing import Any

import numpy as np


def _paint(
    plotter: Any,
    *,
    points: np.ndarray,
    triangles: np.ndarray,
    values: np.ndarray,
    per_cell: bool,
    size: tuple[int, int],
    colours: str,
    shaded: bool,
) -> np.ndarray:
    """An RGBA image of triangles in pixel coordinates, with values from 0 to 1, on a transparent ground."""
    import pyvista

    mesh = pyvista.PolyData.from_regular_faces(points, triangles)
    data = mesh.cell_data if per_cell else mesh.point_data
    data["values"] = values
    actor = plotter.add_mesh(
        mesh,
        scalars="values",
        cmap=colours,
        clim=(0, 1),
        lighting=shaded,
        ambient=0.55,
        diffuse=0.5,
        show_scalar_bar=False,
        reset_camera=False,
    )
    width, height = size
    plotter.window_size = [width, height]
    centre = np.array([width / 2, height / 2, points[:, 2].max()])
    eye = centre + np.array([0, 0, width + height])
    plotter.camera_position = [eye, centre, (0, 1, 0)]
    plotter.camera.parallel_projection = True
    plotter.camera.parallel_scale = height / 2
    plotter.reset_camera_clipping_range()
    plotter.render()
    image = np.array(plotter.screenshot(transparent_background=True, return_img=True))
    plotter.remove_actor(actor, reset_camera=False, render=False)
    return image


def _paints(plotter: Any) -> bool:
    """Whether a yellow triangle comes out in its place. Some drivers raise nothing and paint nothing."""
    image = _paint(
        plotter,
        points=np.array([[0.0, 0, 0], [32, 0, 0], [0, 32, 0]]),
        triangles=np.array([[0, 1, 2]]),
        values=np.ones(3),
        per_cell=False,
        size=(32, 32),
        colours="viridis",
        shaded=False,
    )
    red, _, _, opacity = image[28, 4]
    opacity_outside = image[4, 28, 3]
    return bool(opacity and red > 128 and not opacity_outside)


def _serve(connection: Connection) -> None:
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))  # a crash is expected, and must leave no file
    import pyvista

    pyvista.global_theme.multi_samples = 0  # the picture is painted large and scaled down instead
    plotter = pyvista.Plotter(off_screen=True, lighting="none")
    plotter.add_light(pyvista.Light(position=(-0.3, 0.6, 1), light_type="camera light"))
    connection.send(_paints(plotter))
    while True:
        connection.send(_paint(plotter, **connection.recv()))


if __name__ == "__main__":
    _serve(Connection(int(sys.argv[1])))
