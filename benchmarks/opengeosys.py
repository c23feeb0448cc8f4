"""One transient realization in OpenGeoSys, for transient.py. It needs `pip install ogs`.

The process is ComponentTransport on quadrilaterals, with every shortcut that it has for a linear
problem: one assembly, one factorisation, one iteration a step, and output at one point only.
"""

import os
import shutil
import subprocess
import time
from pathlib import Path
from xml.etree import ElementTree

import meshio
import numpy as np

PROGRAM = os.environ.get("OGS") or shutil.which("ogs")
type Tree = list[tuple[str, object]]


def _xml(tag: str, content: object) -> ElementTree.Element:
    element = ElementTree.Element(tag)
    if isinstance(content, dict):
        content = list(content.items())
    if isinstance(content, list):
        element.extend(_xml(*child) for child in content)
    else:
        element.text = str(content)
    return element


def _constants(**values: float) -> Tree:
    return [("property", {"name": k, "type": "Constant", "value": v}) for k, v in values.items()]


def _variable(name: str, **sides: str) -> tuple[str, object]:
    conditions = [
        ("boundary_condition", {"mesh": side, "type": "Dirichlet", "parameter": value})
        for side, value in sides.items()
    ]
    keys = {"name": name, "components": 1, "order": 1, "initial_condition": "zero"}
    return "process_variable", keys | {"boundary_conditions": conditions}


def _project(diffusivity: float, end: float, steps: int) -> ElementTree.Element:
    solute = _constants(pore_diffusion=diffusivity, retardation_factor=1, decay_rate=0)
    liquid = {
        "type": "AqueousLiquid",
        "components": {"component": {"name": "u", "properties": solute}},
        "properties": _constants(density=1, viscosity=1),
    }
    rock = _constants(
        permeability=1, porosity=1, longitudinal_dispersivity=0, transversal_dispersivity=0
    )
    stepping = {
        "nonlinear_solver": "picard",
        "convergence_criterion": {"type": "DeltaX", "norm_type": "NORM2", "abstol": 1e9},
        "time_discretization": {"type": "BackwardEuler"},
        "time_stepping": {
            "type": "FixedTimeStepping",
            "t_initial": 0,
            "t_end": end,
            "n_steps": steps,
        },
    }
    output = {
        "type": "VTK",
        "prefix": "{:meshname}",
        "suffix": "_{:timestep}",
        "meshes": {"mesh": "well"},
        "timesteps": {"pair": {"repeat": 25, "each_steps": steps // 25}},
        "variables": {"variable": "u"},
    }
    project = _xml(
        "OpenGeoSysProject",
        {
            "meshes": [("mesh", f"{n}.vtu") for n in ("bulk", "left", "right", "banks", "well")],
            "processes": {
                "process": {
                    "name": "transport",
                    "type": "ComponentTransport",
                    "integration_order": 2,
                    "linear": "true",
                    "linear_solver_compute_only_upon_timestep_change": "true",
                    "process_variables": {"concentration": "u", "pressure": "head"},
                    "specific_body_force": "0 0",
                }
            },
            "media": {"medium": {"phases": {"phase": liquid}, "properties": rock}},
            "time_loop": {"processes": {"process": stepping}, "output": output},
            "parameters": [
                ("parameter", {"name": "zero", "type": "Constant", "value": 0}),
                ("parameter", {"name": "two", "type": "Constant", "value": 2}),
                ("parameter", {"name": "inflow", "type": "Function", "expression": "sin(pi*y)"}),
            ],
            "process_variables": [
                _variable("u", left="inflow", banks="zero"),
                _variable("head", left="two", right="zero"),
            ],
            "nonlinear_solvers": {
                "nonlinear_solver": {
                    "name": "picard",
                    "type": "Picard",
                    "max_iter": 2,
                    "linear_solver": "lu",
                }
            },
            "linear_solvers": {
                "linear_solver": {"name": "lu", "eigen": {"solver_type": "SparseLU"}}
            },
        },
    )
    project.findall("time_loop/processes/process")[0].set("ref", "transport")
    # A linear process is assembled once, so the head must be right from the start.
    project.findall("process_variables/process_variable/initial_condition")[1].text = "slope"
    project.findall("parameters")[0].append(
        _xml("parameter", {"name": "slope", "type": "Function", "expression": "2 - x"})
    )
    return project


def _write_meshes(folder: Path, across: int) -> None:
    index = np.arange((2 * across + 1) * (across + 1)).reshape(-1, across + 1)
    points = np.pad(np.indices(index.shape).reshape(2, -1).T / across, ((0, 0), (0, 1)))
    corners = index[:-1, :-1], index[1:, :-1], index[1:, 1:], index[:-1, 1:]
    quads = np.stack(corners, axis=-1).reshape(-1, 4)
    meshio.write_points_cells(folder / "bulk.vtu", points, [("quad", quads)])
    parts = {"left": index[0], "right": index[-1], "banks": index[1:, [0, -1]].ravel()}
    for name, nodes in (parts | {"well": index[across, [across // 2]]}).items():
        vertices = [("vertex", np.arange(len(nodes))[:, None])]
        numbers = {"bulk_node_ids": nodes.astype(np.uint64)}
        meshio.write_points_cells(folder / f"{name}.vtu", points[nodes], vertices, numbers)


def realization(
    folder: Path, across: int, steps: int, diffusivity: float, end: float
) -> tuple[float, np.ndarray]:
    """The seconds of a run, less the program's start, and the well's curve at 26 times."""
    _write_meshes(folder, across)
    ElementTree.ElementTree(_project(diffusivity, end, steps)).write(folder / "study.prj")
    start = time.perf_counter()
    subprocess.run([PROGRAM, "--version"], check=True, capture_output=True)
    middle = time.perf_counter()
    subprocess.run([PROGRAM, "-l", "error", "study.prj"], cwd=folder, check=True)
    seconds = time.perf_counter() - middle - (middle - start)
    files = (folder / f"well_{step}.vtu" for step in range(0, steps + 1, steps // 25))
    return seconds, np.array([meshio.read(file).point_data["u"].item() for file in files])
