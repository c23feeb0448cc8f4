"""Mesh files as programs write them, each against a value that is known without it."""

import sys
from pathlib import Path

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest
from helpers import gmsh_text, grid, sample_file
from scipy.spatial import ConvexHull

from qmc_dolfinx import (
    Boundary,
    Field,
    FiniteElementModel,
    Functional,
    InputError,
    Problem,
    estimate,
)
from qmc_dolfinx.mesh.loading import from_file

HERE = Path(__file__).parent
# A square of four triangles about its centre, on which −Δu = 1 has the mean 1/36
POINTS = np.array([(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0.5, 0.5, 0)])
FAN = np.array([(0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4)])


def solved(mesh, *functionals, **keys):
    settings = {"epsilon": 1, "source": 1, "field": Field(modes=["0"]), **keys}
    functionals = functionals or [Functional("mean", kind="average")]
    return FiniteElementModel(Problem(mesh=mesh, functionals=functionals, **settings))([0])


def length(mesh, boundary, **keys):
    side = Functional("length", kind="integral", boundary=boundary)
    return solved(mesh, side, source=0, boundaries=[Boundary("all", value=1)], **keys)[0]


def measures(path, *labels):
    domain = from_file(path)
    facets = [domain.boundary, *(domain.facet_groups[label] for label in labels)]
    return [domain.volumes.sum(), *(domain.facet_areas(each).sum() for each in facets)]


def tagged(tag=7, name="cell_tags"):
    blocks = [("triangle", FAN), ("line", [(0, 1), (1, 2)])]
    return meshio.Mesh(POINTS, blocks, cell_data={name: [np.full(4, 2), np.array([tag, 1])]})


@pytest.mark.parametrize("path", sorted((HERE / "gmsh").glob("*.*")), ids=lambda path: path.name)
def test_what_gmsh_writes(path):
    """A unit square of quads or a unit cube of prisms, written by gmsh 4.15 with a side tagged."""
    label = {".bdf": "4", ".mesh": "4"}.get(path.suffix, "left")
    perimeter = 6 if path.name.startswith("cube") else 4
    np.testing.assert_allclose(measures(path, label), [1, perimeter, 1], rtol=1e-5)


@pytest.mark.parametrize(
    "name", ["m.xdmf", "m.vtu", "m.vtk", "m.mesh", "m.meshb", "m.med", "m.avs"]
)
def test_tags_survive_each_format(tmp_path, name):
    tagged().write(tmp_path / name)
    assert length(tmp_path / name, 7) == pytest.approx(1)


@pytest.mark.parametrize(
    "name",
    ["m.msh", "m.xml", "m.inp", "m.bdf", "m.obj", "m.off", "m.ply", "m.stl", "m.vol", "m.dat"],
)
def test_formats_without_tags(tmp_path, name):
    meshio.Mesh(POINTS, [("triangle", FAN)]).write(tmp_path / name)  # .msh is ANSYS's here
    assert solved(tmp_path / name)[0] == pytest.approx(1 / 36)


def test_negative_tags_and_meds_groups(tmp_path):
    mesh = tagged(-8)
    mesh.cell_tags = {-8: ["inlet", "walls"], 1: ["walls"]}
    for name in ("m.med", "m.xdmf"):
        mesh.write(tmp_path / name)
        assert length(tmp_path / name, -8) == pytest.approx(1)
    np.testing.assert_allclose(measures(tmp_path / "m.med", "inlet", "walls"), [1, 4, 1, 2])


def test_exodus_names_its_package_and_has_side_sets(tmp_path, monkeypatch):
    import netCDF4

    meshio.Mesh(POINTS, [("triangle", FAN)]).write(tmp_path / "m.exo")
    with netCDF4.Dataset(tmp_path / "m.exo", "a") as file:
        file.createDimension("sets", 1)
        for name, value in (("ss_prop1", 12), ("elem_ss1", 2), ("side_ss1", 1)):
            file.createVariable(name, "i4", "sets")[:] = value
    domain = from_file(tmp_path / "m.exo")
    assert domain.midpoints(domain.facet_groups["12"]).tolist() == [[1, 0.5]]
    monkeypatch.setitem(sys.modules, "netCDF4", None)
    with pytest.raises(InputError, match="pip install netCDF4"):
        from_file(tmp_path / "m.exo")


def test_abaqus_sets_and_surfaces_on_cells_of_second_order(tmp_path):
    points = [
        (0, 0),
        (2, 0),
        (2, 1),
        (0, 1),
        (1, 0),
        (2, 0.5),
        (1, 1),
        (0, 0.5),
        (4, 0.5),
        (3, 0.25),
        (3, 0.75),
    ]
    (tmp_path / "nodes.inp").write_text(
        "".join(f"{10 * i}, {x}, {y}\n" for i, (x, y) in enumerate(points, 1))
    )
    (tmp_path / "m.inp").write_text(
        "*Heading\n*Node\n*Include, input=nodes.inp\n"
        "*Element, type=DC2D8\n1, 10,20,30,40,50,60,70,80\n"
        "*Element, type=DC2D6, elset=Tip\n2, 20,90,30,100,110,60\n*Nset, nset=Left\n10, 40, 80\n"
        "*Elset, elset=body, generate\n1, 1, 1\n*Surface, name=Top\nBODY, S3\n"
    )
    np.testing.assert_allclose(measures(tmp_path / "m.inp", "Left", "Top"), [3, 5 + 17**0.5, 1, 2])
    domain = from_file(tmp_path / "m.inp")
    assert domain.volumes[domain.cell_groups["Tip"]].sum() == pytest.approx(1)


def test_dolfins_markers_beside_its_mesh(tmp_path):
    meshio.Mesh(POINTS[:, :2], [("triangle", FAN)]).write(tmp_path / "m.xml")
    entities = "".join(f'<entity index="{i}" value="{3 * (i == 1)}"/>' for i in range(8))  # (0, 3)
    markers = (
        f'<dolfin><mesh_function type="uint" dim="1" size="8">{entities}</mesh_function></dolfin>'
    )
    (tmp_path / "m_facet_region.xml").write_text(markers)
    domain = from_file(tmp_path / "m.xml")
    assert domain.midpoints(domain.facet_groups["3"]).tolist() == [[0, 0.5]]


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
@pytest.mark.parametrize("name", ["m.xdmf", "ascii.xdmf", "m.pvd", "m.vtkhdf"])
def test_meshes_and_functions_that_dolfinx_writes(tmp_path, cell, name):
    dimension = 3 if "hedron" in cell else 2
    create = dolfinx.mesh.create_unit_cube if dimension == 3 else dolfinx.mesh.create_unit_square
    mesh = create(MPI.COMM_SELF, *[2] * dimension, getattr(dolfinx.mesh.CellType, cell))
    degree = 3 if name == "m.pvd" else 1
    psi = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("Lagrange", degree)), name="psi")
    psi.interpolate(lambda x: x[0])
    if name == "m.pvd":
        with dolfinx.io.VTKFile(mesh.comm, tmp_path / name, "w") as file:
            file.write_function(psi)
    elif name == "m.vtkhdf":
        dolfinx.io.vtkhdf.write_mesh(str(tmp_path / name), mesh)
    else:
        encoding = getattr(dolfinx.io.XDMFFile.Encoding, "ASCII" if "ascii" in name else "HDF5")
        with dolfinx.io.XDMFFile(mesh.comm, tmp_path / name, "w", encoding) as file:
            file.write_mesh(mesh)
            file.write_function(psi)
    np.testing.assert_allclose(measures(tmp_path / name), [1, 2 * dimension], rtol=1e-6)
    if name != "m.vtkhdf":
        models = [
            FiniteElementModel(Problem(mesh=tmp_path / name, field=Field(modes=m)))
            for m in (tmp_path / name, ["x"])
        ]
        np.testing.assert_allclose(models[0]([0.4]), models[1]([0.4]), rtol=1e-5)


def test_a_users_own_quadrilaterals_are_split_with_their_functions():
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 2, 2, dolfinx.mesh.CellType.quadrilateral)
    source = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("Lagrange", 1)))
    source.x.array[:] = 2.0
    assert solved(mesh, source=source)[0] == pytest.approx(2 * solved(mesh)[0])
    assert solved(mesh, Functional("centre", point=[0.5, 0.5]), degree=3)[0] == pytest.approx(
        0.07367, rel=1e-2
    )


def test_tags_in_other_files_are_matched_by_position(cli, tmp_path):
    meshio.Mesh(POINTS, [("triangle", FAN)]).write(tmp_path / "mesh.xdmf")
    facets = meshio.Mesh(POINTS[[2, 1, 3]], [("line", [(0, 1), (0, 2)])], cell_data={"f": [[1, 1]]})
    facets.write(tmp_path / "facets.xdmf")
    with pytest.raises(InputError, match=r"no facet tags.*key tags"):
        length(tmp_path / "mesh.xdmf", 1)
    with pytest.raises(InputError, match="key tags"):
        from_file(tmp_path / "facets.xdmf")
    study = '[mesh]\nfile = "mesh.xdmf"\ntags = ["facets.xdmf"]\n'
    study += '[[functional]]\nkind = "flux"\nboundary = 1'
    (tmp_path / "s.toml").write_text(study)
    assert length(tmp_path / "mesh.xdmf", 1, tags=tmp_path / "facets.xdmf") == pytest.approx(2)
    run = ("run", "s.toml", "--points", 2, "--terms", 1, "--output", "r.h5")
    assert cli(*run).status == 0
    facets.cell_data["f"][0][0] = 2
    facets.write(tmp_path / "facets.xdmf")
    assert "mesh.tags was" in cli(*run).err
    facets.points[0] += 0.1
    facets.write(tmp_path / "facets.xdmf")
    assert "where the mesh has none" in cli(*run).err


def test_a_tag_that_two_sets_share_must_be_named_with_its_set(tmp_path):
    mesh = dolfinx.mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [3, 1]], [2, 2])
    mesh.topology.create_connectivity(1, 2)
    with dolfinx.io.XDMFFile(mesh.comm, tmp_path / "m.xdmf", "w") as file:
        file.write_mesh(mesh)
        for axis, name in enumerate(["inlets", "walls"]):
            facets = dolfinx.mesh.locate_entities(mesh, 1, lambda x, i=axis: x[i] < 1e-9)
            tags = dolfinx.mesh.meshtags(mesh, 1, facets, np.ones_like(facets))
            tags.name = name
            file.write_meshtags(tags, mesh.geometry)
    with pytest.raises(InputError, match="'inlets:1' or 'walls:1'"):
        length(tmp_path / "m.xdmf", 1)
    assert length(tmp_path / "m.xdmf", "walls:1") == pytest.approx(3)


def test_values_sources_and_integrals_on_a_line_inside(tmp_path):
    nodes, cells = grid(4)
    line = [(2 + 5 * j, 7 + 5 * j) for j in range(4)]  # x = ½
    blocks, path = [("triangle", cells), ("line", line)], tmp_path / "m.vtu"
    meshio.Mesh(
        np.pad(nodes, ((0, 0), (0, 1))), blocks, cell_data={"tag": [[0] * 32, [5] * 4]}
    ).write(path)
    along, out = (
        Functional("along", kind="integral", boundary=5),
        Functional("out", kind="flux", boundary=5),
    )
    closed = Boundary("y == 0 or y == 1", flux=0)
    # u is a tent of height 1.
    for given in (Boundary(5, value=1), Boundary(5, flux=4)):
        np.testing.assert_allclose(
            solved(path, along, out, source=0, boundaries=[closed, given]), [1, -4]
        )
    with pytest.raises(InputError, match="no direction"):
        solved(path, out)
    problem = Problem(
        mesh=path,
        epsilon=1e-6,
        source=0,
        velocity=[1, 0],
        field=Field(modes=["0"]),
        boundaries=[closed, Boundary("x == 1", flux=0), Boundary(5, value=1)],
        functionals=[Functional("before", point=[0.5 - 1e-6, 0.4]), along],
    )
    np.testing.assert_allclose(
        estimate(FiniteElementModel(problem), total_tol=1e-3).mean, [np.exp(-1), 1], atol=1e-3
    )


def test_a_group_without_elements_says_why(tmp_path):
    text = gmsh_text(POINTS, FAN).replace(
        "$Nodes", '$PhysicalNames\n1\n1 1 "heater"\n$EndPhysicalNames\n$Nodes'
    )
    (tmp_path / "m.msh").write_text(text)
    with pytest.raises(InputError, match='names "heater", but no element has a physical tag'):
        solved(tmp_path / "m.msh", boundaries=[Boundary("heater", value=1)])


@pytest.mark.parametrize("version", ["2", "2.20", "2.2.0"])
def test_gmsh_with_any_numbering_spelling_and_count_of_tags(tmp_path, version):
    number = [7, 10**9, 3, 500, 1]
    lines = ["$MeshFormat", f"{version} 0 8", "$EndMeshFormat", "$Nodes", "5"]
    lines += [f"{n} {x} {y} 0" for n, (x, y, _) in zip(number, POINTS, strict=True)]
    lines += ["$EndNodes", "$Elements", "4"]
    for tags, cell in zip(["0", "1 4", "2 4 1", "4 4 1 1 2"], FAN, strict=True):
        lines.append(f"9 2 {tags} {' '.join(str(number[i]) for i in cell)}")
    (tmp_path / "m.msh").write_text("\n".join([*lines, "$EndElements"]))
    assert solved(tmp_path / "m.msh")[0] == pytest.approx(1 / 36)
    assert len(from_file(tmp_path / "m.msh").cell_groups["4"]) == 3


def test_loose_cells_are_merged_and_points_in_a_mixed_topology_are_passed_over(tmp_path):
    meshio.Mesh(POINTS[FAN.ravel()], [("triangle", np.arange(12).reshape(4, 3))]).write(
        tmp_path / "m.vtu"
    )
    meshio.Mesh(POINTS, [("vertex", [[0]]), ("triangle", FAN)]).write(tmp_path / "m.xdmf")
    assert "merged" in from_file(tmp_path / "m.vtu").remarks[0]
    assert solved(tmp_path / "m.vtu")[0] == solved(tmp_path / "m.xdmf")[0] == pytest.approx(1 / 36)


def test_conditions_and_points_allow_for_single_precision(tmp_path):
    points = (0.1 + 0.6 * POINTS).astype(np.float32)
    meshio.Mesh(points, [("triangle", FAN)]).write(tmp_path / "m.vtu")
    assert length(tmp_path / "m.vtu", "x == 0.7 or y <= 0.1") == pytest.approx(1.2)
    assert solved(tmp_path / "m.vtu", Functional("edge", point=[0.7, 0.3]))[0] == pytest.approx(
        0, abs=1e-7
    )


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("m.msh", "version https://git-lfs.github.com/spec/v1", "git lfs pull"),
        ("m.mesh", "MFEM mesh v1.0", "MFEM"),
        ("m.msh", "4 2 4\n0 0 1", "FreeFEM"),
        ("m.geo", "Point(1) = {0, 0, 0};", "gmsh -2"),
        ("m.abc", "words", "no known format"),
        ("m.xdmf", None, r"m\.h5, which is missing"),
    ],
)
def test_a_whole_file_is_never_called_damaged(tmp_path, name, text, message):
    if text:
        (tmp_path / name).write_text(text)
    else:
        tagged().write(tmp_path / name)
        (tmp_path / "m.h5").unlink()
    with pytest.raises(InputError, match=message) as refusal:
        from_file(tmp_path / name)
    assert "damaged" not in str(refusal.value).replace(str(tmp_path), "")


def by_hulls(path):
    """The volume and the boundary's measure from meshio's reading. In 2D each cell is the polygon
    through its outer nodes; in 3D these meshes are convex, and so the hull of their nodes.
    """
    mesh = meshio.read(path)
    if any(block.dim == 3 for block in mesh.cells):
        hull = ConvexHull(mesh.points)
        return hull.volume, hull.area
    rings = {6: [0, 3, 1, 4, 2, 5], 9: [0, 4, 1, 5, 2, 6, 3, 7], 10: [0, 3, 4, 1, 5, 6, 2, 7, 8]}
    area, sides = 0.0, set()
    for cell in (cell for block in mesh.cells if block.dim == 2 for cell in block.data):
        ring = cell[rings.get(len(cell), slice(None))]
        x, y = mesh.points[ring, :2].astype(float).T
        area += abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2
        sides ^= {frozenset(pair) for pair in zip(ring, np.roll(ring, 1), strict=True)}
    return area, sum(np.linalg.norm(np.subtract(*mesh.points[list(side)])) for side in sides)


SAMPLES = """abaqus_hex.inp abaqus_quad.inp annulus.msh beam-hex.vtk box.msh circle_sym.mesh
compass.msh cooks_tri_mesh.xdmf cylinder_stokes.msh gmsh-3d-binary-64.msh mixedtriquad.msh
periodic-cube.msh periodic-annulus-sector.msh quad_append_raw_compress.vtu quadratic_quad.msh
quadratic_tri.msh quadraticsphere.msh square_bin_physnames.msh"""


@pytest.mark.parametrize("name", SAMPLES.split())
def test_public_meshes_run_and_have_the_right_measures(name):
    path = sample_file(f"meshes/{name}")
    volume, boundary = by_hulls(path)
    # The sphere's split faces are not all the hull's.
    np.testing.assert_allclose(
        measures(path), [volume, boundary], rtol=2e-3 if "sphere" in name else 1e-6
    )
    flux = solved(path, Functional("out", kind="flux"), degree=2)
    assert flux[0] == pytest.approx(measures(path)[0])
