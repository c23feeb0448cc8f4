"""The heads on the facets of a Darcy flow: their unknowns, their coupling, and their data."""

from dataclasses import dataclass

from mpi4py import MPI  # noqa: F401

import basix.ufl
import dolfinx.mesh
import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from qmc_dolfinx.core.arrays import Floats, Integers
from qmc_dolfinx.core.errors import InputError
from qmc_dolfinx.mesh.domain import Domain, measures
from qmc_dolfinx.physics.darcy import HEAD, coupling
from qmc_dolfinx.physics.stages import Condition
from qmc_dolfinx.space.coefficients.lagrange import LagrangeSpace
from qmc_dolfinx.space.coefficients.on_facets import OnFacets
from qmc_dolfinx.space.coefficients.sampled import Sampled, evaluated
from qmc_dolfinx.space.coefficients.subcells import quadrature
from qmc_dolfinx.space.compiled.ffcx_forms import compile_form
from qmc_dolfinx.space.expressions.formula import Values
from qmc_dolfinx.space.expressions.products import multiplied


@dataclass(frozen=True)
class FacetData:
    """A given head or inflow at quadrature points, and the matrix from there to the unknowns."""

    values: Sampled
    to_unknowns: sparse.csr_array


def boundary_data(
    heads: list[FacetData], inflows: list[FacetData], parameters: Values, size: int
) -> tuple[Floats, Floats]:
    """Return the given heads and inflows, each (size, samples).

    Heads are taken relative to the first of them, so that a high datum costs no digits.
    """
    given = [data.values.at(parameters) for data in heads]
    datum = given[0][0]
    zeros = np.zeros((size, 1))
    return (
        sum((data.to_unknowns @ (h - datum) for data, h in zip(heads, given, strict=True)), zeros),
        sum((data.to_unknowns @ data.values.at(parameters) for data in inflows), zeros),
    )


@dataclass(frozen=True)
class Facets:
    """The space of the heads, which lives on a mesh whose cells are the facets."""

    space: fem.FunctionSpace
    cell_of: Integers  # each facet's number in the space's own mesh


def coupled_facets(
    domain: Domain, degree: int, flux_degree: int
) -> tuple[Facets, Integers, Floats]:
    """Return the heads' space, each cell's unknowns in it, and each cell's matrix (μ, q·n)."""
    mesh = domain.mesh
    d = domain.dimension
    cells, sides = domain.cell_facets.shape
    every = np.arange(domain.cell_facets.max() + 1, dtype=np.int32)
    skeleton, links = dolfinx.mesh.create_submesh(mesh, d - 1, every)[:2]
    facets = Facets(
        fem.functionspace(skeleton, ("DG", degree)), links.sub_topology_to_topology(every, True)
    )
    component = basix.ufl.element("DG", mesh.basix_cell(), flux_degree)
    flows = fem.functionspace(mesh, basix.ufl.mixed_element([component] * d))
    around = np.indices((cells, sides), dtype=np.int32).reshape(2, -1).T.ravel()
    ds = ufl.Measure("ds", mesh, subdomain_data=[(0, around)])
    mu = ufl.TestFunction(facets.space)
    form = coupling(ufl.TrialFunction(flows), mu, ufl.FacetNormal(mesh)) * ds(0)
    assembled = fem.assemble_matrix(compile_form(form, [links]))
    rows = facets.space.dofmap.list[facets.cell_of[domain.cell_facets]].reshape(cells, -1)
    columns = flows.dofmap.list.reshape(cells, d, -1).mT.reshape(cells, -1)
    places = np.broadcast_arrays(rows[:, :, None], columns[:, None])
    entries = sparse.csr_array(assembled.to_scipy())[places[0].ravel(), places[1].ravel()]
    return facets, rows, entries.reshape(places[0].shape)


def facet_data(
    lagrange: LagrangeSpace, facets: Facets, chosen: Integers, condition: Condition
) -> tuple[FacetData, Integers]:
    """Return one boundary condition on the chosen facets, and the unknowns that it sets.

    A head is projected onto the facets' polynomials, and an inflow is integrated against them.
    """
    domain = lagrange.domain
    space = facets.space
    own = facets.cell_of[chosen]
    shares, weights = quadrature(domain.dimension - 1, 2 * lagrange.degree + 6)
    corners = space.mesh.geometry.x[space.mesh.geometry.dofmaps[0][own], : domain.dimension]
    basis = space.element.basix_element.tabulate(0, shares[:, 1:].copy())[0, :, :, 0]
    if condition.value is None:
        (inflow,) = (term.coefficient for term in condition.terms)
        key = inflow.key.name
        value = multiplied(key, *inflow.components, *inflow.factors)
        local = basis.T * weights
        scales = measures(corners)
    else:
        local = np.linalg.solve(basis.T * weights @ basis, basis.T * weights)
        key = HEAD.name
        value = condition.value
        scales = np.ones(len(own))
    unknowns = space.dofmap.list[own].ravel()
    blocks = sparse.kron(sparse.diags_array(scales), local, "coo")
    shape = space.dofmap.index_map.size_local, blocks.shape[1]
    matrix = sparse.csr_array((blocks.data, (unknowns[blocks.row], blocks.col)), shape)
    points = np.clip(shares @ corners, domain.lower, domain.upper)
    values = evaluated(lagrange, value, OnFacets(points, corners)).flat()
    if not np.isfinite(values.tables).all():
        raise InputError(f"{key} is not finite on its boundary: correct its expression", key)
    return FacetData(values, matrix), unknowns
