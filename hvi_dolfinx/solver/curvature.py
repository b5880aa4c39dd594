"""What the laws add to the Jacobian: the Hessian of Σ w j."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np


@dataclass(frozen=True)
class Curvature:
    """A symmetric matrix that is diagonal, except within the vectors that a law couples. Local to a rank.

    Attributes:
        diagonal: An entry for each unknown.
        vectors: The unknowns of each vector, of shape (n, k).
        coupling: The block of each vector, of shape (n, k, k), with zeros on its diagonal.
    """

    diagonal: np.ndarray
    vectors: np.ndarray = field(default_factory=lambda: np.empty((0, 2), int))
    coupling: np.ndarray = field(default_factory=lambda: np.empty((0, 2, 2)))

    def plus(self, diagonal: np.ndarray) -> Curvature:
        """The sum with a diagonal matrix."""
        return replace(self, diagonal=self.diagonal + diagonal)

    def with_blocks(self, vectors: np.ndarray, blocks: np.ndarray) -> Curvature:
        """The sum of this diagonal and a symmetric (k, k) block for each of the (n, k) `vectors`."""
        diagonal = self.diagonal.copy()
        diagonal[vectors] += np.einsum("nii->ni", blocks)
        return Curvature(diagonal, vectors, blocks * (1 - np.eye(vectors.shape[1])))

    def times(self, x: np.ndarray) -> np.ndarray:
        """The product with a vector."""
        result = self.diagonal * x
        if len(self.vectors):
            result[self.vectors] += np.einsum("nij,nj->ni", self.coupling, x[self.vectors])
        return result

    def off_diagonal(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows, the columns and the values of the entries off the diagonal."""
        i, j = np.nonzero(1 - np.eye(self.vectors.shape[1]))
        return self.vectors[:, i].ravel(), self.vectors[:, j].ravel(), self.coupling[:, i, j].ravel()

    def projector(self, negligible: np.ndarray | float) -> Curvature:
        """The orthogonal projector onto the directions whose curvature, of either sign, is not `negligible`.

        Args:
            negligible: One size for all the unknowns, or one for each.
        """
        threshold = np.broadcast_to(np.maximum(negligible, 1e-300), self.diagonal.shape)
        diagonal = (np.abs(self.diagonal) > threshold).astype(float)
        if not len(self.vectors):
            return Curvature(diagonal)
        blocks = self.coupling + self.diagonal[self.vectors, None] * np.eye(self.vectors.shape[1])
        values, axes = np.linalg.eigh(np.nan_to_num(blocks, posinf=0, neginf=0))
        sizes = np.abs(values)
        least = np.maximum(threshold[self.vectors], 1e-14 * sizes).max(axis=1, keepdims=True)
        diagonal[self.vectors] = 0
        projectors = np.einsum("nim,nm,njm->nij", axes, sizes > least, axes)
        return Curvature(diagonal).with_blocks(self.vectors, projectors)
