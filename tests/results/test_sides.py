"""The file from which a report draws the mesh and its sides."""

import numpy as np
import pytest
from dolfinx.mesh import locate_entities

import hvi_dolfinx as hvi
from hvi_dolfinx.results import sides


def stored(mesh, folder):
    sides.write_sides(mesh, folder)
    with np.load(folder / "mesh-sides.npz") as file:
        return dict(file)


def side(arrays, name):
    facets, numbers = arrays["membership"].T
    return arrays["facets"][facets[numbers == arrays["names"].tolist().index(name)]]


def vector_areas(polygons):
    return np.cross(polygons, np.roll(polygons, -1, axis=1)).sum(axis=1) / 2


@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
def test_the_sides_of_a_box_face_outward(folder, cell):
    arrays = stored(hvi.Mesh([[0, 0, 0], [1, 2, 3]], 3, cell=cell), folder)
    assert vector_areas(side(arrays, "left")).sum(axis=0) == pytest.approx([-6, 0, 0])
    assert vector_areas(side(arrays, "right")).sum(axis=0) == pytest.approx([6, 0, 0])
    assert np.linalg.norm(vector_areas(arrays["facets"]), axis=1).sum() == pytest.approx(22)
    assert arrays["exterior"].all()
    assert not len(arrays["cells"])


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_an_inner_side_is_stored_once(folder, cell):
    square = hvi.Mesh([[0, 0], [1, 2]], 4, cell=cell).dolfinx
    seam = locate_entities(square, 1, lambda x: np.isclose(x[1], 1))
    arrays = stored(hvi.Mesh.from_dolfinx(square, sides={"seam": seam}), folder)
    assert sorted(side(arrays, "seam")[..., 0].mean(axis=1)) == pytest.approx([1 / 8, 3 / 8, 5 / 8, 7 / 8])
    assert np.bincount(arrays["exterior"]).tolist() == [4, 16]
    assert np.abs(vector_areas(arrays["cells"])).sum() == pytest.approx(2)


def test_a_large_mesh_keeps_only_its_facets(folder, monkeypatch):
    monkeypatch.setattr(sides, "MAX_CELLS", 4)
    arrays = stored(hvi.Mesh([2, 7], 5), folder)
    assert side(arrays, "right").tolist() == [[[7, 0, 0]]]
    assert arrays["cell_count"] == 5
    assert not len(arrays["cells"])


def test_the_file_goes_with_the_fields(folder):
    model = hvi.Diffusion(hvi.Mesh([0, 1], 4), reaction=1)
    hvi.solve(model, folder)
    assert (folder / "mesh-sides.npz").exists()
    hvi.solve(model, folder, output=hvi.Output(fields=False), overwrite=True)
    assert not (folder / "mesh-sides.npz").exists()
