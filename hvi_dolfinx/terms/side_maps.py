"""Each side's normal component and slip, as scaled and shifted unknowns. Local to a rank.

The shift, or centre, comes from the prescribed components of the side's node. Its methods take `known`: a row
for each side with the values of its node's unknowns where they are prescribed, and zero elsewhere.
"""

import numpy as np

from hvi_dolfinx.terms.contact_nodes import ContactNodes
from hvi_dolfinx.terms.frames import PRESCRIBED


def prescribed_slots(nodes: ContactNodes) -> np.ndarray:
    """For each side, which of its node's unknowns are prescribed."""
    return nodes.frames.kinds[nodes.side_node] == PRESCRIBED


class NormalMap:
    """un = rate · (x[unknown] - centre).

    Attributes:
        rate: Zero where un is prescribed.
        plain: Where un is the unknown itself.
    """

    def __init__(self, nodes: ContactNodes) -> None:
        axes = nodes.axes
        sides = np.arange(len(nodes.side_node))
        self._nodes = nodes
        self.unknown = nodes.unknowns[sides, np.maximum(axes.normal_slot, 0)]
        self.rate = np.where(axes.normal_slot >= 0, axes.normal[sides, axes.normal_slot], 0)
        self.moves = self.rate != 0
        self.divisor = np.where(self.moves, self.rate, 1)
        self.plain = (self.rate == 1) & ~(axes.normal * prescribed_slots(nodes)).any(axis=1)

    def centre(self, known: np.ndarray) -> np.ndarray:
        """The value of the unknown at which un is zero. Where un is prescribed, -un."""
        return -(self._nodes.axes.normal * known).sum(axis=1) / self.divisor

    def values(self, x: np.ndarray) -> np.ndarray:
        """un."""
        return (self._nodes.axes.normal * x[self._nodes.unknowns]).sum(axis=1)


class SlipMap:
    """ut = |z|, with the components z = stretch · (x[unknowns] - centre) along two orthogonal `directions`.

    Attributes:
        on_disc: The sides that use both components, in 3D.
        on_line: Those that use the first alone, in 2D or along an edge.
        plain: Where that component is the unknown itself.
    """

    def __init__(self, nodes: ContactNodes) -> None:
        axes = nodes.axes
        prescribed = prescribed_slots(nodes)
        free_count = axes.moving.sum(axis=1) * nodes.has_friction
        self._nodes = nodes
        self.on_disc = (free_count > 0) & (nodes.dim == 3) & ~axes.reduced
        self.on_line = (free_count > 0) & ~self.on_disc
        # A slip with one free component and one prescribed borrows a prescribed unknown for the latter.
        self._borrowing = self.on_disc & (free_count == 1)
        preference = np.where(axes.moving, 0, np.where(prescribed, 1, 2))
        slots = np.argsort(preference, axis=1, kind="stable")[:, :2]
        self.unknowns = np.take_along_axis(nodes.unknowns, slots, axis=1)
        columns = np.take_along_axis(axes.slip, slots[:, None, :], axis=2).transpose(0, 2, 1)
        self.stretch = np.linalg.norm(columns, axis=2)
        self.directions = columns / np.maximum(self.stretch, 1e-300)[..., None]
        if (sides := self._borrowing).any():
            across = np.linalg.solve(nodes.stretch[sides], nodes.normals[sides, :, None])[..., 0]
            second = np.cross(across, self.directions[sides, 0])  # in the stretched tangent plane
            self.directions[sides, 1] = second / np.linalg.norm(second, axis=1, keepdims=True)
            self.stretch[sides, 1] = 1
        self.stretch[np.abs(self.stretch - 1) < 1e-12] = 1
        self.plain = (self.stretch[:, 0] == 1) & ~(axes.slip.any(axis=1) & prescribed).any(axis=1)

    def centre(self, known: np.ndarray, lower: np.ndarray) -> np.ndarray:
        """The values of the unknowns at which z is zero. `lower` holds all prescribed values."""
        offset = np.einsum("skd,sdr,sr->sk", self.directions, self._nodes.axes.slip, known)
        centre = -offset / np.maximum(self.stretch, 1e-300)
        centre[self._borrowing, 1] += lower[self.unknowns[self._borrowing, 1]]
        return centre

    def lengths(self, x: np.ndarray) -> np.ndarray:
        """ut, which is exactly zero where it is but for rounding."""
        y = x[self._nodes.unknowns]
        lengths = np.linalg.norm(np.einsum("sdr,sr->sd", self._nodes.axes.slip, y), axis=1)
        rounding = 1e-14 * np.abs(y).max(axis=1) * np.abs(self._nodes.stretch).max(axis=(1, 2))
        return np.where(lengths > rounding, lengths, 0)

    def tangential(self, forces: np.ndarray) -> np.ndarray:
        """The Cartesian force in the tangent plane that does the same work as these forces on z."""
        nodes = self._nodes
        force = np.einsum("sed,sk,skd->se", nodes.stretch, forces, self.directions)
        return force - nodes.normals * (force * nodes.normals).sum(axis=1, keepdims=True)
