"""The process in which PyVista paints. Without OpenGL, VTK may crash or hang instead of raising."""

import resource
import sys
from multiprocessing.connection import Connection
from typing import Any

import numpy as np


def _paint(plotter: Any, job: dict[str, Any]) -> np.ndarray:
    """Triangles in pixel coordinates, with values from 0 to 1, on a transparent ground."""
    import pyvista

    width, height = job["size"]
    mesh = pyvista.PolyData.from_regular_faces(job["points"], job["triangles"])
    (mesh.cell_data if job["per_cell"] else mesh.point_data)["values"] = job["values"]
    actor = plotter.add_mesh(
        mesh,
        scalars="values",
        cmap=job["colours"],
        clim=(0, 1),
        lighting=job["lit"],
        ambient=0.55,
        diffuse=0.5,
        show_scalar_bar=False,
        reset_camera=False,
    )
    plotter.window_size = [width, height]
    centre = np.array([width / 2, height / 2, job["points"][:, 2].max()])
    plotter.camera_position = [centre + np.array([0, 0, width + height]), centre, (0, 1, 0)]
    plotter.camera.parallel_projection, plotter.camera.parallel_scale = True, height / 2
    plotter.reset_camera_clipping_range()
    plotter.render()
    image = np.array(plotter.screenshot(transparent_background=True, return_img=True))
    plotter.remove_actor(actor, reset_camera=False, render=False)
    return image


def _serve(connection: Connection) -> None:
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    import pyvista

    pyvista.global_theme.multi_samples = 0  # the picture is painted large and scaled down instead
    plotter = pyvista.Plotter(off_screen=True, lighting="none")
    plotter.add_light(pyvista.Light(position=(-0.3, 0.6, 1), light_type="camera light"))
    trial = {"points": np.array([[0.0, 0, 0], [32, 0, 0], [0, 32, 0]]), "triangles": np.array([[0, 1, 2]])}
    trial_job = trial | {"values": np.ones(3), "size": (32, 32), "colours": "viridis", "lit": False}
    image = _paint(plotter, trial_job | {"per_cell": False})
    # Some drivers raise nothing and paint nothing.
    connection.send(bool(image[28, 4, 3] and image[28, 4, 0] > 128 and not image[4, 28, 3]))
    while True:
        connection.send(_paint(plotter, connection.recv()))


if __name__ == "__main__":
    _serve(Connection(int(sys.argv[1])))
