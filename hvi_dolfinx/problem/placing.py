"""A user's terms, and how they come to lie on the unknowns."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from hvi_dolfinx.errors import InputError, resolve, under
from hvi_dolfinx.fem.facets import Facets
from hvi_dolfinx.fem.nodal_quadrature import nodal_weights
from hvi_dolfinx.fem.space import Space, measure
from hvi_dolfinx.laws import Law
from hvi_dolfinx.meshing import Mesh
from hvi_dolfinx.parallel import anywhere
from hvi_dolfinx.terms.contact import ContactEntry, ContactTerms
from hvi_dolfinx.terms.contact_nodes import ContactNodes
from hvi_dolfinx.terms.nodal import NodalTerm

ACTS_ON = ("value", "normal", "slip")


@dataclass(frozen=True, eq=False)
class Term:
    """∫ ∂j(B u) B v over `measure` (`dx`, `ds` or `dS`) by nodal quadrature, with bounds at those nodes.

    Args:
        law: None for bounds alone.
        lower, upper: A number, a string or function of x and t, or a UFL expression, Function or Constant.
        component: The sub-space of a vector or mixed u that the term acts on; a tuple descends further.
        name: Its key in `Result.multipliers`; by default its place in the list of terms.
        acts_on: What B u is: the "value" of a scalar; or, for a vector on `ds`, its outward "normal"
            component, or the length of the rest, the "slip".
    """

    law: Law | None
    measure: ufl.Measure
    _: KW_ONLY
    lower: Any = None
    upper: Any = None
    component: int | tuple[int, ...] | None = None
    name: str | None = None
    acts_on: str = "value"


def placed(
    terms: Sequence[Term], mesh: Mesh, V: fem.FunctionSpace, prescribed: np.ndarray
) -> tuple[Space, list[NodalTerm], ContactTerms | None]:
    """The unknowns, the terms on nodal values, and those along normals and tangents. Collective.

    Args:
        prescribed: Flags the owned degrees of freedom that have a Dirichlet condition.
    """
    names = [i if term.name is None else term.name for i, term in enumerate(terms)]
    if len(set(names)) < len(names):
        raise InputError("two terms have the same name", "terms")
    space = Space(V)
    nodal = []
    along: list[tuple[str, Any, Term]] = []
    for i, (name, term) in enumerate(zip(names, terms, strict=True)):
        with under(f"terms[{i}].acts_on"):
            term = replace(term, acts_on=resolve("value", term.acts_on, ACTS_ON))
        if term.acts_on == "value":
            nodal.append(_on_values(term, name, f"terms[{i}]", mesh, space))
        else:
            along.append((f"terms[{i}]", name, term))
    if not along:
        return space, nodal, None
    contact = _along_sides(along, mesh, V, prescribed)
    for each in nodal:
        if anywhere(mesh.comm, np.isin(each.unknowns, contact.nodes.dofs).any()):
            raise InputError(
                "a term on a component cannot share nodes with one on the normal or the slip", each.key
            )
    return contact.nodes.space, nodal, contact


def _path(term: Term) -> list[int]:
    """The numbers of the sub-spaces that lead to the term's component."""
    return [] if term.component is None else np.atleast_1d(term.component).tolist()


def _part(V: fem.FunctionSpace, term: Term, key: str) -> tuple[fem.FunctionSpace, np.ndarray | None]:
    """The Lagrange space of the term's component, and the numbers that its degrees of freedom have in V."""
    numbers = None
    if term.component is not None:
        for i in _path(term):
            if not 0 <= i < V.num_sub_spaces:
                raise InputError(f"u has no component {term.component}", f"{key}.component")
            V = V.sub(i)
        V, parents = V.collapse()
        numbers = np.ravel(parents)
    element = V.ufl_element()
    if element.is_mixed or (V.value_shape and term.acts_on == "value"):
        wanted = "a scalar" if term.acts_on == "value" else "a vector"
        raise InputError(f"u is not {wanted}: name the component that the term acts on", f"{key}.component")
    if (
        element.family_name != "P"
        or element.discontinuous
        or (element.degree > 2 and "gll" not in element.lagrange_variant.name)
    ):
        raise InputError("laws and bounds need continuous Lagrange elements with Gauss-Lobatto nodes", key)
    return V, numbers


def _kind(term: Term, key: str) -> str:
    kind = term.measure.integral_type() if isinstance(term.measure, ufl.Measure) else None
    if kind not in ("cell", "exterior_facet", "interior_facet"):
        raise InputError("expected a measure dx, ds or dS", f"{key}.measure")
    return str(kind)


def _facets(over: ufl.Measure, mesh: Mesh, key: str) -> np.ndarray:
    """The owned facets of `ds` or `dS`. DOLFINx would need ghost cells to tell the two apart."""
    facets = np.arange(mesh._owned(mesh.dim - 1), dtype=np.int32)
    if over.subdomain_id() != "everywhere":
        tags = over.subdomain_data()
        if not hasattr(tags, "indices"):
            raise InputError("a numbered part needs MeshTags as its subdomain_data", f"{key}.measure")
        facets = np.intersect1d(facets, tags.indices[np.isin(tags.values, over.subdomain_id())])
    facets = facets[np.isin(facets, mesh._outer) == (over.integral_type() == "exterior_facet")]
    if not anywhere(mesh.comm, len(facets)):
        raise InputError("the measure selects nothing", f"{key}.measure")
    return facets


def _on_values(term: Term, name: Any, key: str, mesh: Mesh, space: Space) -> NodalTerm:
    V, numbers = _part(space.V, term, key)
    kind = _kind(term, key)
    over = term.measure
    listed = isinstance(over.subdomain_data(), list)
    if kind == "interior_facet" or (kind == "exterior_facet" and mesh.dim == 1 and not listed):
        over = measure(mesh, mesh.dim - 1, _facets(over, mesh, key))
    with under(key):
        weights = nodal_weights(V, over, for_law=term.law is not None)
    if not anywhere(mesh.comm, (weights > 0).any()):
        raise InputError("the measure selects nothing", f"{key}.measure")
    scalars = space if numbers is None else Space(V)
    return NodalTerm.of(term, name, key, scalars, mesh.dim - (kind != "cell"), weights, numbers)


def _along_sides(
    terms: list[tuple[str, Any, Term]], mesh: Mesh, whole: fem.FunctionSpace, prescribed: np.ndarray
) -> ContactTerms:
    """A term on the normal and one on the slip of the same facets make one entry."""
    first_key, _, first = terms[0]
    V, numbers = _part(whole, first, first_key)
    if V.value_shape != (mesh.dim,) or not 1 < mesh.dim == whole.mesh.geometry.dim:
        raise InputError(
            "a normal and a slip need a vector with a component for each of 2 or 3 dimensions", first_key
        )
    entries: list[ContactEntry] = []
    selections: list[np.ndarray] = []
    for key, name, term in terms:
        if _path(term) != _path(first):
            raise InputError(
                "all terms on a normal or a slip must act on the same vector", f"{key}.component"
            )
        if _kind(term, key) != "exterior_facet":
            raise InputError(
                "a normal and a slip are those of the outer boundary: expected ds", f"{key}.measure"
            )
        part = "normal" if term.acts_on == "normal" else "friction"
        if part == "friction" and (term.law is None or term.lower is not None or term.upper is not None):
            raise InputError("a slip takes a law, and no bounds", key)
        facets = _facets(term.measure, mesh, key)
        k = next(
            (
                k
                for k, each in enumerate(entries)
                if part not in each.multipliers
                and not anywhere(mesh.comm, not np.array_equal(facets, selections[k]))
            ),
            len(entries),
        )
        if k == len(entries):
            with under(key):
                entries.append(ContactEntry(str(name), {"upper": f"{key}.upper"}, Facets(mesh, V, facets)))
            selections.append(facets)
        entry = entries[k]
        entry.keys[part] = f"{key}.law"
        entry.multipliers[part] = name
        if part == "normal":
            entry.keys.update(lower=f"{key}.lower", upper=f"{key}.upper")
            entries[k] = replace(entry, normal=term.law, lower=term.lower, upper=term.upper)
        else:
            entries[k] = replace(entry, friction=term.law)
    size = Space(V).owned
    dofs = (np.arange(size) if numbers is None else numbers[:size]).reshape(-1, mesh.dim)
    facets_of, has_friction = zip(
        *((each.facets, each.friction is not None) for each in entries), strict=True
    )
    keys = [each.keys["upper"].removesuffix(".upper") for each in entries]
    return ContactTerms(
        ContactNodes(whole, V, dofs, list(facets_of), list(has_friction), prescribed, keys), entries
    )
