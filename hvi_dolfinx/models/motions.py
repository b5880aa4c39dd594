"""The motions that may cost a model no energy."""

from itertools import combinations

import numpy as np

from hvi_dolfinx.expressions.tree import COORDINATES
from hvi_dolfinx.models.space import Space
from hvi_dolfinx.parallel import total


def free_motions(space: Space) -> dict[str, np.ndarray]:
    """A shift of each component; for a displacement, the rotations too. On the unknowns. Collective."""
    block, dim = space.block, space.V.mesh.geometry.dim
    if block == 1:
        return {"uniform shift of u": np.ones(space.size)}
    count = space.owned // block
    axes = COORDINATES if block == dim else [f"component {i}" for i in range(block)]
    motions = {
        f"translation along {axis}": np.tile(unit, (count, 1))
        for axis, unit in zip(axes, np.eye(block), strict=False)
    }
    if block == dim:
        arms = space.points - total(space.comm, space.points.sum(axis=0)) / total(space.comm, count)
        for i, j in combinations(range(dim), 2):
            motion = motions[f"rotation about {COORDINATES[3 - i - j]}"] = np.zeros((count, dim))
            motion[:, i], motion[:, j] = -arms[:, j], arms[:, i]
    return {name: space.unknowns(motion.ravel()) for name, motion in motions.items()}
