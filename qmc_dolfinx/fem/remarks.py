"""What the user should know of a finite element model, whatever is asked of it."""

import numpy as np

from qmc_dolfinx.fem.discretisation.discretisation import Discretisation
from qmc_dolfinx.fem.discretisation.flow_warnings import flow_warnings

# A truncated field with less of its variance gets a warning.
_ENOUGH_VARIANCE = 0.95


def remarks_of(discrete: Discretisation, terms: int) -> list[str]:
    on_mesh = discrete.on_mesh
    remarks = list(on_mesh.remarks)
    vertices = on_mesh.domain.vertices
    if not on_mesh.is_box and len(np.unique(vertices, axis=0)) < len(vertices):
        remarks.append(
            "Warning: some nodes of the mesh coincide, so the facets between them are "
            "boundaries. Merge the nodes unless a wall is meant."
        )
    if discrete.options and (unused := discrete.unused_options()):
        remarks.append(f"Warning: PETSc did not use {', '.join(unused)}: check the spelling.")
    if discrete.has_clean_inflow:
        remarks.append(
            "Water that enters at a head or an inflow inside the mesh is taken as clean. To give "
            "it a value, add a [[boundary]] there."
        )
    captured = on_mesh.field.variance_captured(terms)
    if captured is not None:
        remarks.append(_on_variance(captured, terms, on_mesh.field.is_whole))
    return remarks + flow_warnings(discrete, terms)


def _on_variance(captured: float, terms: int, is_whole: bool) -> str:
    """Return the remark on how much of a covariance's variance the field has."""
    if is_whole and captured < 0.99:
        return (
            "Warning: the correlation length is too long for a periodic grid, so the covariance is "
            f"off by up to {1 - captured:.0%}. Give a number of terms instead."
        )
    if is_whole:
        return "The field has all of its variance."
    remark = f"The {terms} terms capture {captured:.2%} of the variance."
    if captured < _ENOUGH_VARIANCE:
        return f'Warning: {remark[0].lower()}{remark[1:]} For all of it, write terms = "all".'
    return remark
