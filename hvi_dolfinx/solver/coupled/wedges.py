"""Finding the nodes that large friction has wedged. Local to a rank.

Let W be the compliance of a node. If μ |W_nt| > W_nn, its pressure falls as it slides one way, and the
friction falls faster than the body's own force: Painlevé's paradox, most often at a corner. Sticking then
asks for more friction than there is, while sliding moves the node against its own direction. Newton's method
goes back and forth between the two. The solution lies beyond both, where the node has sprung off.
"""

import numpy as np

from hvi_dolfinx.solver.coupled.state import CoupledState

_RETURNS = 2  # from sliding to sticking, after which a node counts as wedged


class Wedges:
    """Watches the iterates of one solve.

    Args:
        count: The number of slips.
    """

    def __init__(self, count: int) -> None:
        self._sliding = np.zeros(count, bool)
        self._returns = np.zeros(count, int)

    def record(self, state: CoupledState) -> None:
        """Note which nodes stick again, after they slid under pressure."""
        pressed = state.followed.get("pressure", 0) > 0
        sticking = state.projection.sticking
        self._returns += self._sliding & sticking & pressed
        self._sliding = pressed & ~sticking

    def take(self) -> np.ndarray:
        """The slips that are wedged. Their count starts anew."""
        result = self._returns >= _RETURNS
        self._returns[result] = 0
        return result
