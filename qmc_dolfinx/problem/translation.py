"""Translates a statement into its stages. All else works on those, and names no key.

A piece of physics joins the equation by one line here.
"""

from dataclasses import replace

from qmc_dolfinx.physics import darcy
from qmc_dolfinx.physics.advection import advection_terms
from qmc_dolfinx.physics.boundaries import conditions_of
from qmc_dolfinx.physics.diffusion import diffusion_terms
from qmc_dolfinx.physics.keys import parts_of
from qmc_dolfinx.physics.sources import point_source_terms, reaction_terms, source_term
from qmc_dolfinx.physics.stages import Solve, Stage, summed, uptake
from qmc_dolfinx.physics.storage import INITIAL, storage_terms
from qmc_dolfinx.physics.water import exchange_terms
from qmc_dolfinx.problem.statement import Problem, source_of
from qmc_dolfinx.space.expressions.formula import is_uniform


def flow_of(problem: Problem, dimension: int) -> Stage:
    """Return the stage that makes a flow from the field."""
    if problem.darcy:
        return darcy.flow_of(problem.darcy, dimension)
    # A field without terms still makes a flow if its mean varies.
    is_level = problem.field.kind == "none" and is_uniform(problem.field.mean)
    return Stage(solve=Solve.NOTHING if is_level else Solve.CURL)


def transport_of(problem: Problem, dimension: int) -> Stage:
    """Return the stage of u, which reads that of the flow.

    The terms' order is that of a sample's affine coefficients, which stored reduced models keep.
    A new term that is absent by default may go anywhere.
    """
    flow = flow_of(problem, dimension)
    aquifer = problem.darcy
    densities = [*point_source_terms(problem.sources)]
    if aquifer:
        densities += exchange_terms(aquifer, aquifer.wells)
    stage = Stage(
        solve=Solve.STEADY,
        reads=flow,
        terms=(
            *diffusion_terms(problem, dimension),
            *reaction_terms(problem),
            source_term(source_of(problem, dimension)),
            *advection_terms(problem, flow, dimension),
            *sorted(summed(densities), key=lambda term: term.integrand is not uptake),
            *([darcy.CLEAN_INNER_INFLOW] if aquifer else []),
        ),
        conditions=conditions_of(problem.boundaries),
        porosity=darcy.porosity_of(aquifer) if aquifer else None,
    )
    if problem.time is None:
        return stage
    (initial,) = parts_of(problem.time, INITIAL)
    storage = tuple(storage_terms(problem, problem.time))
    return replace(stage, solve=Solve.IN_TIME, storage=storage, initial=initial)
