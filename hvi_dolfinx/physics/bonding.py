"""The bonding field: one value per facet, stepped explicitly."""

from collections.abc import Callable

import numpy as np
from dolfinx import fem

from hvi_dolfinx.errors import InputError, under
from hvi_dolfinx.expressions import expression
from hvi_dolfinx.expressions.convert import SPACE_TIME
from hvi_dolfinx.expressions.tree import located
from hvi_dolfinx.fem.facets import remoteness
from hvi_dolfinx.parallel import anywhere, total, warn
from hvi_dolfinx.physics.entries import Bonding
from hvi_dolfinx.terms.contact import ContactTerms
from hvi_dolfinx.terms.state import KeyedArrays, Reader, Step, Variable

_NEAR = 0.05  # in facet widths: a point on a curved side is not quite on its facet


class BondingField(Variable[np.ndarray]):
    """βₙ = βₙ₋₁ + k · (the facet's mean rate at step n - 1), kept within [0, 1]. Collective.

    Args:
        entry: The number of the contact entry that has this glue.
    """

    def __init__(self, contact: ContactTerms, entry: int, bonding: Bonding, start: float) -> None:
        self.name = f"bonding-{entry}"
        self.key = key = f"contact[{entry}].bonding"
        self.contact = contact
        self.entry = entry
        self.facets = contact.entries[entry].facets
        self.comm = contact.comm
        self._u = fem.Function(contact.nodes.space.V)
        with under(f"{key}.rate"):
            self.rate = expression(bonding.rate, ("un", "ut", "beta", *SPACE_TIME))
        with under(f"{key}.initial"):
            values = self._mean(expression(bonding.initial)(self._located(start)))
            if anywhere(self.comm, not (np.abs(values - 0.5) <= 0.5 + 1e-12).all()):
                raise InputError("must lie between 0 and 1")
        self._initial = np.clip(values, 0, 1)
        self.areas = self.facets.weights.sum(axis=1)
        self._warned = False

    def initial(self) -> np.ndarray:
        return self._initial

    def load(self, value: np.ndarray) -> None:
        self.contact.load("beta", self.entry, value)

    def arrays(self, value: np.ndarray) -> KeyedArrays:
        return {self.name: (self.facets.keys, value[:, None])}

    def restored(self, read: Reader, number: int) -> np.ndarray:
        return read(self.name, self.facets.keys)[:, 0]

    def _located(self, t: float) -> dict:
        points = self.facets.gauss[1]
        given = located(points.reshape(-1, points.shape[2]), t)
        return {
            name: value.reshape(points.shape[:2]) if np.ndim(value) else value
            for name, value in given.items()
        }

    def _mean(self, values: np.ndarray) -> np.ndarray:
        return (self.facets.gauss[2] * values).sum(axis=1)

    def trial(self, value: np.ndarray, step: Step) -> np.ndarray:
        """An explicit step, with the rate at the old displacement."""
        if not step.length:
            return value
        t = step.start
        space = self.contact.nodes.space
        u = space.assign(self._u, step.x).x.array.reshape(-1, space.block)
        shares, _, _, normals = self.facets.gauss
        at = np.einsum("qv,fvd->fqd", shares, u[self.facets.dofs])
        un = (at * normals).sum(axis=2)
        ut = np.linalg.norm(at - un[..., None] * normals, axis=2)
        new = value + step.length * self._mean(
            self.rate(self._located(t) | {"un": un, "ut": ut, "beta": value[:, None]})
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

    def at(self, value: np.ndarray, point: np.ndarray) -> np.ndarray:
        """The sum of the values on this rank's facets through the point, and their number."""
        away = remoteness(self.facets.points, point)
        nearest = self.comm.allreduce(away.min(initial=np.inf), op=min)
        on = away <= min(nearest + 1e-9, _NEAR)
        return np.array([value[on].sum(), on.sum()])

    def measured(self, value: np.ndarray) -> np.ndarray:
        return value

    def squared_distance(self, fine: Variable) -> Callable[[np.ndarray, np.ndarray], float]:
        from scipy.spatial import KDTree

        assert isinstance(fine, BondingField)
        corners = np.concatenate(self.comm.allgather(self.facets.points))
        midpoints, count = fine.facets.points.mean(axis=1), min(12, len(corners))
        near = KDTree(corners.mean(axis=1)).query(midpoints, count)[1].reshape(-1, count)
        parents = near[np.arange(len(near)), remoteness(corners[near], midpoints[:, None]).argmin(axis=1)]
        return lambda value, values: float(
            total(
                self.comm,
                fine.areas @ (np.concatenate(self.comm.allgather(value))[parents] - values) ** 2,
            )
        )
