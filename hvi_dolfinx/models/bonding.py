"""The bonding field: one value per facet, stepped explicitly."""

from collections.abc import Callable

import numpy as np

from hvi_dolfinx.errors import InputError, under
from hvi_dolfinx.expressions import expression
from hvi_dolfinx.expressions.convert import SPACE_TIME
from hvi_dolfinx.expressions.tree import located
from hvi_dolfinx.models.entries import Bonding
from hvi_dolfinx.models.facets import Facets, remoteness
from hvi_dolfinx.parallel import anywhere, total, warn

_NEAR = 0.05  # in facet widths: a point on a curved side is not quite on its facet


class BondingField:
    """βₙ = βₙ₋₁ + k · (the facet's mean rate at step n - 1), kept within [0, 1]. Collective."""

    def __init__(self, facets: Facets, bonding: Bonding, start: float, key: str) -> None:
        self.facets, self.comm, self.key = facets, facets.mesh.comm, key
        with under(f"{key}.rate"):
            self.rate = expression(bonding.rate, ("un", "ut", "beta", *SPACE_TIME))
        with under(f"{key}.initial"):
            values = self._mean(expression(bonding.initial)(self._located(start)))
            if anywhere(self.comm, not (np.abs(values - 0.5) <= 0.5 + 1e-12).all()):
                raise InputError("must lie between 0 and 1")
        self.values, self.areas, self._warned = np.clip(values, 0, 1), facets.weights.sum(axis=1), False

    def _located(self, t: float) -> dict:
        points = self.facets.gauss[1]
        given = located(points.reshape(-1, points.shape[2]), t)
        return {
            name: value.reshape(points.shape[:2]) if np.ndim(value) else value
            for name, value in given.items()
        }

    def _mean(self, values: np.ndarray) -> np.ndarray:
        return (self.facets.gauss[2] * values).sum(axis=1)

    def stepped(self, u: np.ndarray, t: float, length: float) -> np.ndarray:
        """The next values, from the displacement at time t, with a row for each local node."""
        shares, _, _, normals = self.facets.gauss
        at = np.einsum("qv,fvd->fqd", shares, u[self.facets.dofs])
        un = (at * normals).sum(axis=2)
        ut = np.linalg.norm(at - un[..., None] * normals, axis=2)
        new = self.values + length * self._mean(
            self.rate(self._located(t) | {"un": un, "ut": ut, "beta": self.values[:, None]})
        )
        if anywhere(self.comm, not np.isfinite(new).all()):
            raise InputError(f"the rate is not finite when t = {t:g}", f"{self.key}.rate")
        if not self._warned and anywhere(self.comm, (np.abs(new - 0.5) > 0.5 + 1e-12).any()):
            self._warned = True
            warn(
                self.comm,
                f"{self.key} left [0, 1] in the step from t = {t:g} and was clipped: "
                "the step is too long for its rate",
            )
        return np.clip(new, 0, 1)

    def at(self, point: np.ndarray) -> np.ndarray:
        """The sum of the values on this rank's facets through the point, and their number."""
        away = remoteness(self.facets.points, point)
        nearest = self.comm.allreduce(away.min(initial=np.inf), op=min)
        on = away <= min(nearest + 1e-9, _NEAR)
        return np.array([self.values[on].sum(), on.sum()])

    def distance_from(self, fine: "BondingField") -> Callable[[np.ndarray], float]:
        """The square of the L² distance between this field and values on the facets of `fine`."""
        from scipy.spatial import KDTree

        corners = np.concatenate(self.comm.allgather(self.facets.points))
        midpoints, count = fine.facets.points.mean(axis=1), min(12, len(corners))
        near = KDTree(corners.mean(axis=1)).query(midpoints, count)[1].reshape(-1, count)
        parents = near[np.arange(len(near)), remoteness(corners[near], midpoints[:, None]).argmin(axis=1)]
        return lambda values: float(
            total(
                self.comm,
                fine.areas @ (np.concatenate(self.comm.allgather(self.values))[parents] - values) ** 2,
            )
        )
