"""Expected values, risks and posteriors, with error bars, for transport in a random flow.

The names in ``__all__`` are the public interface, and every submodule is internal. Those submodules
share one notation, which is that of the paper by Ko, Li and Yu that docs/method.md cites:

    y       the inputs in [−½, ½]: first one for each parameter, then one for each term of the field
    a       the random field, mean + Σ y_j ψ_j, with the modes ψ_j
    φ       exp(a): the stream function or vector potential, or with Darcy flow the conductivity
    b, K    the velocity and the diffusion tensor; ε is the default diffusivity
    u, G    the concentration, and a functional of it
    τ       the parameter of the SUPG stabilization
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from qmc_dolfinx.cli.study_file import load_problem
    from qmc_dolfinx.core.errors import InputError, RunError
    from qmc_dolfinx.core.models.function import FunctionModel
    from qmc_dolfinx.core.records.observations import Observation
    from qmc_dolfinx.fem.model import FiniteElementModel
    from qmc_dolfinx.jobs.job import estimate
    from qmc_dolfinx.jobs.result_file import load_result
    from qmc_dolfinx.physics.boundaries import Boundary
    from qmc_dolfinx.physics.darcy import Darcy, DarcyBoundary
    from qmc_dolfinx.physics.sources import Source
    from qmc_dolfinx.physics.storage import Time
    from qmc_dolfinx.physics.water import Well
    from qmc_dolfinx.problem.fields.kinds import Field
    from qmc_dolfinx.problem.functionals import Functional
    from qmc_dolfinx.problem.named_data import Data
    from qmc_dolfinx.problem.parameters import Parameter
    from qmc_dolfinx.problem.statement import Problem
    from qmc_dolfinx.results.result import Result

__version__ = "0.4.0"

__all__ = [
    "Boundary",
    "Darcy",
    "DarcyBoundary",
    "Data",
    "Field",
    "FiniteElementModel",
    "FunctionModel",
    "Functional",
    "InputError",
    "Observation",
    "Parameter",
    "Problem",
    "Result",
    "RunError",
    "Source",
    "Time",
    "Well",
    "estimate",
    "load_problem",
    "load_result",
]

# Loaded on first use, so that `--help` is instant and `report` needs neither DOLFINx nor MPI.
_HOMES = {
    "results.result": ["Result"],
    "core.models.function": ["FunctionModel"],
    "jobs.job": ["estimate"],
    "jobs.result_file": ["load_result"],
    "core.records.observations": ["Observation"],
    "core.errors": ["InputError", "RunError"],
}
_WITH_DOLFINX = {
    "fem.model": ["FiniteElementModel"],
    "problem.fields.kinds": ["Field"],
    "physics.boundaries": ["Boundary"],
    "physics.darcy": ["Darcy", "DarcyBoundary"],
    "problem.named_data": ["Data"],
    "problem.parameters": ["Parameter"],
    "problem.functionals": ["Functional"],
    "physics.sources": ["Source"],
    "physics.water": ["Well"],
    "problem.statement": ["Problem"],
    "physics.storage": ["Time"],
    "cli.study_file": ["load_problem"],
}


def __getattr__(name: str) -> Any:
    from qmc_dolfinx.core.stack import explain_missing_stack

    for module, names in (_HOMES | _WITH_DOLFINX).items():
        if name in names:
            with explain_missing_stack():
                if module in _WITH_DOLFINX:
                    import_module(f"{__name__}.core.mpi.petsc_start").start_petsc_alone()
                return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
