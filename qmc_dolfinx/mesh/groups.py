"""Puts a file's named groups onto the domain that was made from it.

A group of cells becomes a region, and a group of facets or of boundary nodes becomes a boundary. A
group that cannot be used is remembered with the reason, which the user gets on naming it.
"""

from functools import reduce

import numpy as np
from scipy import sparse

from qmc_dolfinx.core.arrays import Integers
from qmc_dolfinx.mesh.domain import Domain, positions
from qmc_dolfinx.mesh.elements import CORNERS, FACES, Elements
from qmc_dolfinx.mesh.subdivision import columns_on

type Members = dict[str, list[Integers]]  # simplices of one dimension, by the file's nodes

_ENTITIES = ("points", "lines")


def add_groups(domain: Domain, mesh: Elements, members: list[Members], name: object) -> None:
    """Fill in the domain's groups. `members` holds the groups' simplices for each dimension."""
    dimension = domain.dimension
    domain.unusable = {"boundary": dict(mesh.empty_groups), "region": dict(mesh.empty_groups)}
    outer = domain.node_rows[domain.facet_vertices(domain.boundary)]

    def spanned(nodes: Integers) -> np.ndarray:
        """Say for each boundary facet whether all its nodes are among these, or made from them."""
        marks = np.zeros(domain.node_count)
        marks[nodes[nodes < len(marks)]] = 1.0
        return (np.abs(domain.extended(marks) - 1) < 1e-9)[outer].all(axis=1)

    for what, groups, own in (
        ("region", domain.cell_groups, members[dimension]),
        ("boundary", domain.facet_groups, members[dimension - 1]),
    ):
        for label, places in _places(domain, own, what).items():
            if (places < 0).any() and what == "boundary":
                places = _within_sides(domain, mesh, label, places, outer)
            groups[label] = np.unique(places[places >= 0]).astype(np.int32)
            if missing := int((places < 0).sum()):
                domain.remarks.append(
                    f"Warning: {missing:,} of the elements in {label!r} are no "
                    f"{'cells' if what == 'region' else 'facets'} of the mesh, and are left out."
                )
    for label, nodes in mesh.point_groups.items():
        if label not in domain.facet_groups and (inside := spanned(nodes)).any():
            domain.facet_groups[label] = domain.boundary[inside]
    lower = {label: _ENTITIES[d] for d in range(dimension - 1) for label in members[d]}
    for label, kind in (dict.fromkeys(mesh.point_groups, "nodes") | lower).items():
        if label not in domain.facet_groups:
            domain.unusable["boundary"][label] = (
                f"in {name} it is a group of {kind}, which make up no facet of the boundary: "
                "tag the facets instead"
            )
    _refuse_shared_tags(domain, mesh)


def _places(domain: Domain, members: Members, what: str) -> dict[str, Integers]:
    """Return the domain's cell or facet for each simplex of each group, or −1 where it has none."""
    if not members:
        return {}
    simplices = [np.vstack(parts) for parts in members.values()]
    if what == "region":
        found = positions(np.vstack(simplices), domain.node_rows[domain.cells])
    else:
        found = domain.find_facets(np.vstack(simplices))
    return dict(
        zip(members, np.split(found, np.cumsum(list(map(len, simplices)))[:-1]), strict=True)
    )


def _within_sides(
    domain: Domain, mesh: Elements, label: str, places: Integers, outer: Integers
) -> Integers:
    """Return a group's facets where the mesh splits its sides otherwise than the group does.

    That happens to polygons, and to sides that are given by their corners while the cells have more
    nodes. `outer` holds the file's nodes of each boundary facet. If the sides are not found either,
    `places` is returned as it is.
    """
    given = [b for b in mesh.blocks if label in b.groups and b.dimension < domain.dimension]
    sides = [row for block in given for row in block.nodes[block.groups[label]]]
    wanted = {frozenset(row.tolist()) for row in sides}
    marks = []
    found = 0
    for block in (b for b in mesh.blocks if b.dimension == domain.dimension and b.shape in FACES):
        for face in FACES[block.shape] if block.nodes.shape[1] > CORNERS[block.shape] else ():
            rows = [frozenset(row) in wanted for row in block.nodes[:, face].tolist()]
            found += sum(rows)
            marks += list(block.nodes[rows][:, columns_on(block, mesh.points, face)])
    if not found and any(block.shape == "polygon" for block in given):
        marks = sides
    elif not found or found != len(wanted):
        return places
    # A facet belongs if all of its nodes that the file has lie on one such side.
    size = max(outer.max() + 1, domain.node_count)
    columns = np.arange(len(marks)).repeat(list(map(len, marks)))
    sides_at = sparse.csr_array(
        (np.ones(len(columns)), (np.concatenate(marks), columns)), (size, len(marks))
    )
    counts = reduce(sparse.csr_array.__add__, (sides_at[column] for column in outer.T))
    is_in = counts.max(axis=1).toarray().ravel() == (outer < domain.node_count).sum(axis=1)
    return domain.boundary[is_in & ((outer < domain.node_count).sum(axis=1) >= 2)]


def _refuse_shared_tags(domain: Domain, mesh: Elements) -> None:
    """Mark as unusable each bare tag that means different things in different sets."""
    for what, groups, dimension in (
        ("region", domain.cell_groups, domain.dimension),
        ("boundary", domain.facet_groups, domain.dimension - 1),
    ):
        sets = dict.fromkeys(
            name for b in mesh.blocks if b.dimension == dimension for name in b.tags
        )
        for tag in [label for label in groups if label.lstrip("-").isdigit()]:
            full = [f"{name}:{tag}" for name in sets if f"{name}:{tag}" in groups]
            if any(len(groups[label]) < len(groups[tag]) for label in full):
                domain.unusable[what][tag] = (
                    f"tag {tag} is in more than one set: name the one that is meant, "
                    f"as {' or '.join(map(repr, full))}"
                    if len(full) > 1
                    else f"tag {tag} is both a group and in a set: name the set's as {full[0]!r}"
                )
