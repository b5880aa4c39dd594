"""The panels of history.csv."""

import numpy as np
import pytest

from hvi_dolfinx.figures.histories import grouped_columns, history_figure
from hvi_dolfinx.figures.reading import FieldRoles

pytestmark = pytest.mark.serial


def test_each_block_and_each_state_variable_has_its_own_panels():
    expected = {
        "u_0 at the probes": ["probe_1_0_x", "probe_1_0_y", "probe_2_0_x"],
        "u_1 at the probes": ["probe_1_1"],
        "wear_x at the probes": ["probe_1_wear_x"],
        "extremes of u_0": ["u_0_min", "u_0_max"],
        "extremes of u_1": ["u_1_min"],
        "reaction force": ["reaction_top_max"],
        "plug_measure": ["plug_measure"],
        "Newton steps": ["iterations"],
    }
    names = [name for columns in reversed(expected.values()) for name in columns]
    groups = grouped_columns(names, FieldRoles(["u_0", "u_1"], ["wear_x"], None))
    assert list(groups.items()) == list(expected.items())


def test_the_components_of_a_lone_vector_share_a_panel():
    groups = grouped_columns(
        ["probe_1_x", "probe_1_y", "probe_1_damage"], FieldRoles(["u"], ["damage"], None)
    )
    assert groups == {
        "u at the probes": ["probe_1_x", "probe_1_y"],
        "damage at the probes": ["probe_1_damage"],
    }


def test_columns_that_are_left_out_are_counted():
    time = np.array([1.0, 2.0])
    history = {"time": time} | {f"probe_{i}": i * time for i in range(1, 36)}
    named = history_figure(history, FieldRoles(["u"], [], None))
    assert [len(axes.lines) for axes in named.figure.axes] == [10, 10, 10]
    assert named.figure.axes[1].lines[0].get_xydata().tolist() == [[1, 11], [2, 22]]
    assert "5 more" in named.caption
