"""Makes a reduced model from snapshots, by Galerkin projection on one basis.

The basis is built from solutions and adjoints together. A functional's error is then the product of
the solution's error and the adjoint's, and so is much smaller than either.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from qmc_dolfinx.core.arrays import Floats, in_pairs
from qmc_dolfinx.fem.model import FiniteElementModel
from qmc_dolfinx.fem.reduced import tuning
from qmc_dolfinx.fem.reduced.interpolation import interpolate_affine
from qmc_dolfinx.fem.reduced.model import Reduction, affine_for, nominal_cost, with_reduced_flow
from qmc_dolfinx.fem.reduced.snapshots import Snapshots
from qmc_dolfinx.space.solvers.pod import orthonormal, principal_directions
from qmc_dolfinx.space.solvers.small_solves import solve_small


@dataclass(frozen=True)
class Candidate:
    """A leading part of a reduction, with its errors and the nominal seconds of a sample."""

    vectors: int
    affine: int
    errors: Floats  # (functionals, held-out samples)
    cost: float


def project(
    model: FiniteElementModel,
    snapshots: Snapshots,
    y: Floats,
    scales: Floats,
    vectors: int = tuning.MOST_VECTORS,
    odd_weight: float = 1.0,
) -> Reduction:
    """Return the largest reduction that the snapshots support, with at most so many vectors.

    The interpolation is trained at ±y. `interpolate_affine` explains `scales` and `odd_weight`.
    """
    discrete = model.discretisation
    draw = model.on_mesh.inputs.draw(in_pairs(y))
    system = discrete.system
    affine = discrete.affine(model.terms)
    flow = affine.flow.train(snapshots.flows, draw) if affine.flow else None
    found = interpolate_affine(
        discrete, with_reduced_flow(affine, flow), draw, snapshots, scales, odd_weight
    )
    basis = _basis(snapshots.states[:, system.free], snapshots, vectors)
    # Only the outputs up to the last flux take anything from the residual.
    last_flux = np.flatnonzero(np.diff(discrete.on_flux_nodes.indptr)).max(initial=-1)
    on_flux_nodes = discrete.on_flux_nodes[: last_flux + 1]

    def projected(entries: Floats) -> Floats:
        """Return a system's projection, and below it the rows that give the fluxes' residuals."""
        matrix, rhs = system.split(entries)
        own = np.column_stack([basis.T @ (matrix @ basis), rhs @ basis])
        if not len(discrete.flux_nodes):
            return own
        rows, loads = system.split_flux_equations(entries)
        return np.vstack([own, on_flux_nodes @ np.column_stack([rows @ basis, loads])])

    operators = np.stack(list(map(projected, found.systems)), axis=-1)
    operators, fluxes = np.split(operators, [basis.shape[1]])
    values = model.output_matrix @ snapshots.states.T
    is_unbounded = model.on_mesh.inputs.is_unbounded
    ranges = tuning.UNBOUNDED_MARGIN if is_unbounded else tuning.BOUNDED_MARGIN
    margin = ranges * np.ptp(values, axis=1)
    return Reduction(
        found.chosen,
        found.centre,
        found.mixing,
        operators,
        model.output_matrix[:, system.free] @ basis,
        model.output_matrix @ discrete.zero_state,
        np.array([values.min(axis=1) - margin, values.max(axis=1) + margin]),
        fluxes if len(discrete.flux_nodes) else None,
        flow,
    )


def values_of(model: FiniteElementModel, snapshots: Snapshots) -> Floats:
    """Return the functionals of the snapshots, (functionals, samples)."""
    discrete = model.discretisation
    draw = model.on_mesh.inputs.draw(snapshots.y)
    return discrete.readout.values(discrete.outputs @ snapshots.states.T, draw.values)


def candidates(
    model: FiniteElementModel, reduction: Reduction, held_out: Snapshots, *, keeps_all_vectors: bool
) -> Iterator[Candidate]:
    """Yield leading parts of a reduction, each with its errors on the held-out snapshots."""
    readout = model.discretisation.readout
    draw = model.on_mesh.inputs.draw(held_out.y)
    largest = len(reduction.operators)
    truth = values_of(model, held_out)
    affine, positions = affine_for(model, reduction)
    theta = reduction.coefficients(affine.of(draw)[positions])
    for m in _sizes_up_to(len(reduction.affine)):
        systems = reduction.operators[..., : m + 1] @ theta[: m + 1]
        for n in [largest] if keeps_all_vectors else _sizes_up_to(largest):
            coordinates = solve_small(systems[:n, [*range(n), largest]])[:, : len(draw)]
            with np.errstate(all="ignore"):
                outputs = reduction.values(coordinates, theta[: m + 1], slice(len(readout.rows)))
                errors = readout.values(outputs, draw.values) - truth
            cost = affine.flow_cost + nominal_cost(model, n, m, len(reduction.offset))
            yield Candidate(n, m, np.nan_to_num(errors, nan=1e100).clip(-1e100, 1e100), cost)


def _sizes_up_to(largest: int) -> list[int]:
    return [size for size in tuning.SIZES if size < largest] + [largest]


def _basis(solutions: Floats, snapshots: Snapshots, most: int) -> Floats:
    """Return an orthonormal basis (unknowns, vectors) for the solutions and the adjoints.

    The mean solution and the mean adjoints come first, and then the principal directions of the
    rest.
    """
    own = [snapshots.adjoints[snapshots.functionals == k] for k in np.unique(snapshots.functionals)]
    families = [
        rows * len(rows) ** 0.5 / (np.linalg.norm(rows) + 1e-300) for rows in (solutions, *own)
    ]
    means = np.array([rows.mean(axis=0) for rows in families])
    leading = orthonormal(
        np.vstack([means[0], principal_directions(means[1:], tuning.MEAN_ADJOINTS)])
    )
    # The adjoints together weigh as much as the solutions.
    rest = np.vstack(
        [families[0], *(rows / np.sqrt(snapshots.functionals.shape[1]) for rows in families[1:])]
    )
    rest -= rest @ leading.T @ leading
    return np.ascontiguousarray(
        orthonormal(np.vstack([leading, principal_directions(rest, most)])[:most]).T
    )
