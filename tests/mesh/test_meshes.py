from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest
from helpers import ROOT, gmsh_text, grid, sample_file, small_model
from reference import MESHES, PARAMETERS

from qmc_dolfinx import Field, FiniteElementModel, Functional, InputError, Problem
from qmc_dolfinx.mesh import domain
from qmc_dolfinx.mesh.loading import from_file

NODES, CELLS = grid(8)
Y = PARAMETERS[:, :10]


@pytest.mark.parametrize(("name", "point", "values"), MESHES)
def test_public_meshes_match_an_independent_solver(name, point, values):
    problem = Problem(
        mesh=sample_file(f"meshes/{name}"),
        epsilon=0.05,
        source="1 + x",
        stabilization="supg",
        field=Field(nu=3),
        functionals=[Functional("u", point=point)],
    )
    np.testing.assert_allclose(FiniteElementModel(problem)(PARAMETERS)[:, 0], values, rtol=1e-9)


def test_the_sample_xdmf_mesh_has_cooks_area():
    assert from_file(sample_file("meshes/cooks_tri_mesh.xdmf")).volumes.sum() == pytest.approx(1440)


def test_one_tag_may_name_a_boundary_and_a_region():
    cube = from_file(sample_file("meshes/gmsh-3d-binary-64.msh"))
    assert set(cube.facet_groups["1"]) == set(cube.facet_groups["boundary"])
    assert len(cube.facet_groups["1"]) == 160  # four of the six faces
    assert len(cube.cell_groups["1"]) == len(cube.cell_groups["domain"]) == 364


@pytest.mark.parametrize("name", ["ascii.msh", "binary.msh", "mesh.vtu", "mesh.xdmf"])
def test_every_format_gives_the_built_in_squares_values(tmp_path, name):
    # With an unused node far away, in a plane z = 2
    points = np.vstack([[9, 9, 9], np.pad(NODES, ((0, 0), (0, 1)), constant_values=2)])
    mesh = meshio.Mesh(points, [("triangle", CELLS + 1)])
    options = {"file_format": "gmsh22", "binary": name == "binary.msh"} if ".msh" in name else {}
    mesh.write(tmp_path / name, **options)
    read = small_model(mesh=tmp_path / name, cells=None)
    np.testing.assert_allclose(read(Y), small_model()(Y), rtol=1e-12)


def test_entities_may_have_no_group_or_several(tmp_path):
    (tmp_path / "m.msh").write_text(
        '$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$PhysicalNames\n2\n1 5 "in let"\n1 6 "walls"\n'
        "$EndPhysicalNames\n$Entities\n0 1 1 0\n1 0 0 0 1 0 0 2 5 6 0\n1 0 0 0 1 1 0 0 0\n"
        "$EndEntities\n$Nodes\n1 4 1 4\n2 1 0 4\n1\n2\n3\n4\n0 0 0\n1 0 0\n1 1 0\n0 1 0\n"
        "$EndNodes\n$Elements\n2 3 1 3\n1 1 1 1\n1 1 2\n2 1 2 2\n2 1 2 3\n3 1 3 4\n$EndElements\n",
        newline="\r\n",
    )
    square = from_file(tmp_path / "m.msh")
    assert set(square.facet_groups) == {"5", "6", "in let", "walls"}
    assert square.midpoints(square.facet_groups["walls"]).tolist() == [[0.5, 0.0]]


@pytest.mark.parametrize("encoding", ["HDF5", "ASCII"])
def test_tags_written_by_dolfinx_are_read(tmp_path, encoding):
    box = domain.box_domain(3, 2)
    left = box.facet_groups["left"]
    kind = getattr(dolfinx.io.XDMFFile.Encoding, encoding)
    with dolfinx.io.XDMFFile(MPI.COMM_SELF, tmp_path / "m.xdmf", "w", kind) as file:
        file.write_mesh(box.mesh)
        file.write_meshtags(
            dolfinx.mesh.meshtags(box.mesh, 2, left, 0 * left + 7), box.mesh.geometry
        )
    read = from_file(tmp_path / "m.xdmf")
    assert read.midpoints(read.facet_groups["7"])[:, 0].tolist() == [0.0] * 8


def test_refinement_keeps_the_groups():
    coarse = from_file(ROOT / "demos" / "channel.msh")
    fine = coarse.refined
    assert len(fine.facet_groups["outlet"]) == 2 * len(coarse.facet_groups["outlet"])
    assert (fine.midpoints(fine.facet_groups["outlet"])[:, 0] == fine.upper[0]).all()
    assert fine.volumes[fine.cell_groups["water"]].sum() == pytest.approx(coarse.volumes.sum())


@pytest.mark.parametrize(
    ("nodes", "cells", "message"),
    [
        ([(0, 0), (1, 0), (2, 0)], [(0, 1, 2)], "zero area"),
        ([(0, 0), (1, 0), (0, 1), (0.2, 0.2)], [(0, 1, 2), (0, 1, 3)], "cells overlap"),
        ([(0, 0), (1, 0), (0, "nan")], [(0, 1, 2)], "non-finite"),
        ([(0, 0, 0), (1, 0, 0), (0, 1, 1)], [(0, 1, 2)], "plane x, y or z"),
        ([(0, 0), (1, 0), (0, 1)], [(0, 1, 7)], "m.msh"),
    ],
)
def test_a_degenerate_mesh_is_refused(tmp_path, nodes, cells, message):
    (tmp_path / "m.msh").write_text(gmsh_text(nodes, cells))
    with pytest.raises(InputError, match=message):
        from_file(tmp_path / "m.msh")


@pytest.mark.parametrize("name", ["m.msh", "m.vtu", "m.xdmf"])
def test_a_mesh_cut_short_anywhere_is_refused(tmp_path, name):
    path, mesh = (
        tmp_path / name,
        meshio.Mesh(np.pad(NODES, ((0, 0), (0, 1))), [("triangle", CELLS)]),
    )
    mesh.write(path, "gmsh" if name == "m.msh" else None)
    whole = path.read_bytes()
    for length in np.linspace(0, len(whole) - 5, 25, dtype=int):
        path.write_bytes(whole[:length])
        with pytest.raises(InputError, match="truncated"):
            from_file(path)


@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e6])
def test_points_are_located_on_a_mesh_of_any_size(tmp_path, scale):
    (tmp_path / "m.msh").write_text(gmsh_text(scale * NODES[:, :2], CELLS[::2]))  # lower halves
    mesh = from_file(tmp_path / "m.msh")
    inside, on_edge, in_a_box_only, just_outside = (
        (0.1, 0.01),
        (1, 0.3),
        (0.01, 0.1),
        (1 + 1e-7, 0.3),
    )
    points = scale * np.array([inside, on_edge, in_a_box_only, just_outside])
    assert (mesh.locate(points)[0] >= 0).tolist() == [True, True, False, False]
    np.testing.assert_allclose(mesh.interpolate(mesh.vertices.T, points[:2]).T, points[:2])


def test_nodes_that_were_not_merged_get_a_warning(tmp_path):
    nodes, cells = np.vstack([NODES, NODES + np.array([1, 0])]), np.vstack([CELLS, CELLS + 81])
    (tmp_path / "m.msh").write_text(gmsh_text(nodes, cells))
    assert "coincide" in small_model(mesh=tmp_path / "m.msh", cells=None).remarks()[0]
