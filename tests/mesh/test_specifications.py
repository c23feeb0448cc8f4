"""The parts of each format that change a mesh's meaning are read, or refused by name."""

import json
import re

import meshio
import netCDF4
import numpy as np
import pytest
from helpers import gmsh_text, grid
from hypothesis import given, settings
from hypothesis import strategies as st
from vtk_files import as_polyhedra, boxes, filtered, save, unstructured

from qmc_dolfinx import Boundary, Field, FiniteElementModel, Functional, InputError, Problem
from qmc_dolfinx.mesh.elements import CellBlock, Elements
from qmc_dolfinx.mesh.file_data.loading import read_array
from qmc_dolfinx.mesh.loading import from_elements, from_file

SQUARE = np.array([(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0)], dtype=float)
HALVES = np.array([(0, 1, 2), (0, 2, 3)])


def measures(domain, *labels):
    facets = [domain.boundary, *(domain.facet_groups[label] for label in labels)]
    return [domain.volumes.sum(), *(domain.facet_areas(each).sum() for each in facets)]


def written(path, text):
    path.write_text(text)
    return path


def value_of(path, name, point=(0.7, 0.2)):
    return read_array(path, name, 2).at(np.array([[point]]))[0, 0].tolist()


def triangles(path, shift=0.0, **data):
    cell_data = {name: [np.full(2, float(value))] for name, value in data.items()}
    meshio.Mesh(SQUARE + shift * np.eye(3)[0], [("triangle", HALVES)], cell_data=cell_data).write(
        path
    )


def collection(path, *entries):
    lines = "".join(f'<DataSet timestep="{time}" file="{name}"/>' for time, name in entries)
    return written(path, f'<VTKFile type="Collection"><Collection>{lines}</Collection></VTKFile>')


def test_a_step_has_all_of_its_parts_and_data_come_from_the_latest_time(tmp_path):
    triangles(tmp_path / "a.vtu", k=1, early=5)
    triangles(tmp_path / "b.vtu", 1.0, k=1)
    triangles(tmp_path / "c.vtu", k=3)
    path = collection(tmp_path / "m.pvd", (10, "c.vtu"), (9, "a.vtu"), (9, "b.vtu"))
    assert measures(from_file(path)) == pytest.approx([2, 6])
    assert value_of(path, "k") + value_of(path, "early") == [3, 5]
    files = [{"name": "c.vtu", "time": 10}, {"name": "a.vtu", "time": 9}]
    assert value_of(written(tmp_path / "m.vtu.series", json.dumps({"files": files})), "k") == [3]


def test_xdmf_parts_and_steps_on_meshes_of_their_own(tmp_path):
    def part(shift, value):
        points = " ".join(map(str, (SQUARE + shift * np.eye(3)[0]).ravel()))
        return (
            '<Grid><Topology TopologyType="Triangle"><DataItem Dimensions="2 3">0 1 2 0 2 3'
            f'</DataItem></Topology><Geometry><DataItem Dimensions="4 3" Precision="8">{points}'
            '</DataItem></Geometry><Attribute Name="k" Center="Cell"><DataItem Dimensions="2" '
            f'Precision="8">{value} {value}</DataItem></Attribute></Grid>'
        )

    def file(kind, *parts):
        grids = f'<Grid GridType="Collection" CollectionType="{kind}">{"".join(parts)}</Grid>'
        return written(tmp_path / "m.xdmf", f"<Xdmf><Domain>{grids}</Domain></Xdmf>")

    assert measures(from_file(file("Spatial", part(0, 1), part(1, 2)))) == pytest.approx([2, 6])
    assert value_of(file("Temporal", part(0, 1), part(0.1, 2)), "k") == [2]


@pytest.mark.parametrize("suffix", ["vtu", "vtk", "vtkhdf"])
def test_polyhedra_with_hanging_nodes_conform(tmp_path, suffix):
    """A cube beside four smaller boxes, as OpenFOAM refines: its faces have their nodes too."""
    path = save(as_polyhedra(boxes()), tmp_path / f"m.{suffix}")
    assert measures(from_file(path)) == pytest.approx([2, 10])


def test_hanging_nodes_in_3d_are_refused_with_their_place(tmp_path):
    with pytest.raises(InputError, match=r"hanging nodes.* near \(1, "):
        from_file(save(boxes(), tmp_path / "m.vtu"))


def test_pixels_voxels_strips_and_hidden_cells(tmp_path):
    cube = np.array([(x, y, z) for z in (0, 1) for y in (0, 1) for x in (0, 2)], dtype=float)
    for kind, size, expected in ((8, 4, [2, 6]), (6, 4, [2, 6]), (11, 8, [2, 10])):
        path = save(unstructured(cube, [(kind, range(size))]), tmp_path / "m.vtu")
        assert measures(from_file(path)) == pytest.approx(expected)
    ghosts = {"vtkGhostType": np.array([0, 32], dtype=np.uint8)}
    path = save(unstructured(SQUARE, [(5, c) for c in HALVES], **ghosts), tmp_path / "m.vtu")
    assert from_file(path).volumes.sum() == pytest.approx(0.5)


def test_a_cell_that_is_not_read_is_named_and_its_remedy_works(tmp_path):
    from vtkmodules.vtkFiltersGeneral import vtkDataSetTriangleFilter

    bezier = unstructured(SQUARE, [(77, range(4))])
    with pytest.raises(InputError, match=r"type 77.*Tetrahedralize"):
        from_file(save(bezier, tmp_path / "m.vtu"))
    path = save(filtered(vtkDataSetTriangleFilter(), bezier), tmp_path / "m.vtu")
    assert measures(from_file(path)) == pytest.approx([1, 4])


@pytest.mark.parametrize("suffix", ["vtu", "vtk", "vtkhdf"])
def test_a_cut_or_garbled_vtk_file_never_gives_a_raw_error_or_other_values(tmp_path, suffix, capfd):
    nodes, cells = grid(6)
    mesh = unstructured(
        np.pad(nodes, ((0, 0), (0, 1))), [(5, c) for c in cells], k=np.full(72, 3.0)
    )
    path = save(mesh, tmp_path / f"m.{suffix}")
    whole = path.read_bytes()
    for end in np.linspace(30, len(whole) - 30, 12).astype(int):
        path.write_bytes(whole[:end])
        try:
            assert value_of(path, "k") == [3] and end > 0.95 * len(whole)  # only padding is lost
        except InputError as error:
            assert re.search("truncated|no array|no cells|export it with data", str(error))
    assert "vtk" not in capfd.readouterr().err


def test_patches_and_boundary_files_are_selections_by_their_names(tmp_path):
    mesh = as_polyhedra(boxes())
    save(mesh, tmp_path / "internal.vtu")
    corners = [(0, 0, 0), (1, 0, 0), (1, 0.5, 0), (1, 1, 0), (0, 1, 0)]
    save(unstructured(np.array(corners), [(7, range(5))]), tmp_path / "floor.vtp")
    save(unstructured(SQUARE + 9, [(9, range(4))]), tmp_path / "slice.vtp")
    entries = "".join(
        f'<DataSet name="{name.partition(".")[0]}" file="{name}"/>'
        for name in ("internal.vtu", "floor.vtp", "slice.vtp", "lost.vtp")
    )
    path = written(tmp_path / "m.vtm", f'<VTKFile type="vtkMultiBlockDataSet">{entries}</VTKFile>')
    assert measures(from_file(path), "floor") == pytest.approx([2, 10, 1])
    for name, why in (("slice", "where the mesh has none"), ("lost", "lost.vtp, which is missing")):
        with pytest.raises(InputError, match=why):
            FiniteElementModel(Problem(mesh=path, boundaries=[Boundary(name, value=1)]))

    triangles(tmp_path / "m.vtu")
    bulk = {"bulk_element_ids": [np.array([7])]}
    meshio.Mesh(SQUARE[1:3], [("line", [(0, 1)])], cell_data=bulk).write(tmp_path / "east.vtu")
    domain = from_file(tmp_path / "m.vtu", [tmp_path / "east.vtu"])
    assert list(domain.facet_groups) == ["east"]
    assert domain.midpoints(domain.facet_groups["east"]).tolist() == [[1, 0.5]]


def test_a_mesh_in_an_upright_plane_is_laid_flat(tmp_path):
    meshio.Mesh(SQUARE[:, [0, 2, 1]] * [3, 1, 2], [("triangle", HALVES)]).write(tmp_path / "m.vtu")
    domain = from_file(tmp_path / "m.vtu")
    assert domain.upper.tolist() == [3, 2] and "x–z plane" in domain.remarks[0]


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.integers(0, 10**6), max_size=12), st.floats(0, 1.5))
def test_any_quadtree_is_repaired_and_keeps_its_regions(splits, angle):
    leaves = [(0, 0, 4096)]
    for choice in splits:
        x, y, size = leaves.pop(choice % len(leaves))
        half = size // 2
        leaves += [(x + i * half, y + j * half, half) for i in (0, 1) for j in (0, 1)]
    corners = np.array([(x, y) + size * SQUARE[:, :2] for x, y, size in leaves]) / 4096
    nodes, cells = np.unique(corners.reshape(-1, 2), axis=0, return_inverse=True)
    turn = [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
    block = CellBlock("quad", cells.reshape(-1, 4), {"first": np.array([0])})
    domain = from_elements(Elements(nodes @ turn, [block]), "the mesh")
    assert measures(domain) == pytest.approx([1, 4])
    first = domain.volumes[domain.cell_groups["first"]].sum()
    assert first == pytest.approx((leaves[0][2] / 4096) ** 2)


def test_a_tagged_seam_stays_a_wall(tmp_path):
    points = np.vstack([SQUARE, [(2, 0, 0), (2, 1, 0), (1, 0.5, 0)]])
    cells = [*HALVES, (1, 4, 6), (4, 5, 6), (5, 2, 6)]
    blocks = [("triangle", cells), ("line", [(1, 2), (1, 6), (6, 2)])]
    meshio.Mesh(points, blocks[:1]).write(tmp_path / "m.vtu")
    assert "If a wall is meant, tag" in from_file(tmp_path / "m.vtu").remarks[0]
    meshio.Mesh(points, blocks, cell_data={"tag": [[0] * 5, [1] * 3]}).write(tmp_path / "m.vtu")
    domain = from_file(tmp_path / "m.vtu")
    assert measures(domain, "1") == pytest.approx([2, 8, 2])
    assert "taken for boundaries" in domain.remarks[0]


NODES = "*Node\n1, 0, 0\n2, 1, 0\n3, 1, 1\n4, 0, 1\n"
ELEMENTS = "*Element, type=DC2D3\n1, 1, 2, 3\n2, 1, 3, 4\n"


def test_abaqus_scopes_and_coordinate_systems(tmp_path):
    text = (
        f"*Part, name=P\n{NODES}{ELEMENTS}*Elset, elset=Set-1\n1\n*End Part\n*Assembly, name=A\n"
        "*Instance, name=P-1, part=P\n*End Instance\n*Node\n1, 9, 9\n"
        "*Elset, elset=SET-1,\n instance=P-1\n2\n"
        "*Elset, elset=both\nset-1, P-1.Set-1\n*End Assembly"
    )
    domain = from_file(written(tmp_path / "m.inp", text))
    assert domain.upper.tolist() == [1, 1]
    centres = {n: domain.midpoints()[c, 0].mean() for n, c in domain.cell_groups.items()}
    assert centres == pytest.approx({"SET-1": 1 / 3, "P-1.Set-1": 2 / 3, "both": 1 / 2})
    ring = "*Node, system=C\n1, 1, 0\n2, 2, 0\n3, 2, 90\n4, 1, 90\n"
    assert from_file(written(tmp_path / "m.inp", ring + ELEMENTS)).volumes.sum() == 1.5


def test_abaqus_surfaces_of_one_name_in_two_scopes_stay_apart(tmp_path):
    text = (
        f"*Part, name=P\n{NODES}{ELEMENTS}*Surface, name=Skin\n1, S1\n1, S2\n*End Part\n"
        "*Assembly, name=A\n*Instance, name=P-1, part=P\n*End Instance\n"
        "*Surface, name=Skin\nP-1.2, S2\n*End Assembly"
    )
    domain = from_file(written(tmp_path / "m.inp", text))
    counts = {name: len(facets) for name, facets in domain.facet_groups.items()}
    assert (counts["Skin"], counts["P-1.Skin"]) == (1, 2)


BULK = "".join(f"GRID,{i},,{x},{y},0.\n" for i, (x, y, _) in enumerate(SQUARE, 1))
ZONE = "ZONE N=4, E=1, F=FEPOINT, ET=QUADRILATERAL\n0 0\n1 0\n1 1\n0 1\n1 2 3 4\n"
SU2 = "NDIME= 2\nNELEM= 1\n9 0 1 2 3\nNPOIN= 4\n0 0\n1 0\n1 1\n0 1\nNMARK= 0\n"
CORD = "CORD2C,5,0,0.,0.,0.,0.,0.,1.\n"


@pytest.mark.parametrize(
    ("name", "refused", "message", "mended"),
    [
        ("m.inp", NODES + ELEMENTS.replace("DC2D", "CAX"), "axisymmetric", NODES + ELEMENTS),
        ("m.inp", f"*System\n5, 5, 0\n{NODES}{ELEMENTS}", "*SYSTEM", NODES + ELEMENTS),
        ("m.inp", f"{NODES}{ELEMENTS}*Elgen\n1, 4", "*ELGEN", NODES + ELEMENTS),
        ("m.bdf", f"{BULK}CQUADX,1,1,1,2,3,4", "axisymmetric", f"{BULK}CQUAD4,1,1,1,2,3,4"),
        (
            "m.bdf",
            f"{CORD}{BULK.replace(',,', ',5,')}CQUAD4,1,1,1,2,3,4",
            "local coordinate system",
            f"{CORD}{BULK}CQUAD4,1,1,1,2,3,4",
        ),
        ("m.dat", f"VARIABLES = X, Y\n{ZONE}{ZONE}", "several zones", f"VARIABLES = X, Y\n{ZONE}"),
        ("m.su2", f"NZONE= 2\nIZONE= 1\n{SU2}IZONE= 2\n{SU2}", "several zones", SU2),
    ],
)
def test_what_is_not_read_is_named_and_its_remedy_works(tmp_path, name, refused, message, mended):
    with pytest.raises(InputError, match=re.escape(message)):
        from_file(written(tmp_path / name, refused))
    assert measures(from_file(written(tmp_path / name, mended))) == pytest.approx([1, 4])


def test_nastran_follows_includes(tmp_path):
    written(tmp_path / "half.bdf", "CTRIA3,2,1,1,3,4\n")
    path = written(tmp_path / "m.bdf", f"{BULK}CTRIA3,1,1,1,2,3\nINCLUDE 'half.bdf'\n")
    assert measures(from_file(path)) == pytest.approx([1, 4])


def test_gmsh_views_in_cells_in_parts_and_over_time(tmp_path):
    def view(kind, name, step, *rows):
        head = f'${kind}\n1\n"{name}"\n1\n0.0\n3\n{step}\n1\n{len(rows)}\n'
        return "\n" + head + "".join(f"{row}\n" for row in rows) + f"$End{kind}\n"

    text = gmsh_text(SQUARE, HALVES) + view("ElementData", "k", 2, "2 8", "1 7")
    text += view("ElementData", "k", 1, "1 0", "2 0") + view("ElementNodeData", "broken", 0)
    text += view("NodeData", "h", 3, "1 2", "2 2") + view("NodeData", "h", 3, "3 2", "4 2")
    path = written(tmp_path / "m.msh", text + "$Periodic\n1\n1 2 4\n0\n$EndPeriodic\n")
    assert value_of(path, "k") + value_of(path, "k", (0.2, 0.7)) == [7, 8]
    assert value_of(path, "h") == pytest.approx([2])
    assert "periodic" in from_file(path).remarks[0]
    with pytest.raises(InputError, match=r"ElementNodeData.*save the view as"):
        value_of(path, "broken")


def exodus(path, sides=(1,)):
    """Two triangles in space, with a side set, and variables that are 1 and then 2."""
    with netCDF4.Dataset(path, "w") as file:
        sizes = {"num_dim": 3, "n": 4, "e": 2, "k": 3, "time_step": 2, "s": len(sides), "one": 1}
        for name, size in sizes.items():
            file.createDimension(name, size)
        variables = {
            "coord": ("f8", ("num_dim", "n"), SQUARE.T),
            "connect1": ("i4", ("e", "k"), HALVES + 1),
            "ss_prop1": ("i4", "one", 9),
            "elem_ss1": ("i4", "s", 1),
            "side_ss1": ("i4", "s", sides),
            "name_nod_var": ("S1", ("k", "k"), [list(f"v_{axis}") for axis in "xyz"]),
            "name_elem_var": ("S1", ("one", "one"), "k"),
            "vals_elem_var1eb1": ("f8", ("time_step", "e"), [[1, 1], [2, 2]]),
        }
        for i in (1, 2, 3):
            variables[f"vals_nod_var{i}"] = "f8", ("time_step", "n"), [[1] * 4, [2 * i] * 4]
        for name, (kind, dimensions, values) in variables.items():
            file.createVariable(name, kind, dimensions)[:] = np.array(values, dtype=kind)
        file["connect1"].elem_type = "TRI3"
    return path


def test_exodus_steps_variables_and_both_numberings_of_a_triangles_sides(tmp_path):
    path = exodus(tmp_path / "m.exo")
    assert value_of(path, "k") + value_of(path, "v") == pytest.approx([2, 2, 4, 6])
    for sides, length in (((3,), 1), ((3, 4), 2), ((1, 2), 2), ((5,), 2**0.5)):
        assert measures(from_file(exodus(path, sides)), "9")[2] == pytest.approx(length)


def test_dolfins_markers_are_taken_only_by_their_exact_name(tmp_path):
    def markers(name, tag):
        cells = "".join(f'<entity index="{i}" value="{tag}"/>' for i in range(2))
        text = f'<dolfin><mesh_function type="uint" dim="2">{cells}</mesh_function></dolfin>'
        written(tmp_path / name, text)

    for name in ("m.xml", "m_fine.xml"):
        meshio.Mesh(SQUARE[:, :2], [("triangle", HALVES)]).write(tmp_path / name)
    markers("m_physical_region.xml", 1)
    markers("m_physical_region.xml.bak", 2)
    markers("m_fine_physical_region.xml", 3)
    assert {label[-1] for label in from_file(tmp_path / "m.xml").cell_groups} == {"1"}


def test_a_seam_solves_as_the_conforming_mesh_does(tmp_path):
    """−Δu = 1 on a 2 by 1 rectangle, whose centre has u = 0.11387 by its Fourier series."""
    points = np.vstack([SQUARE, [(2, 0, 0), (2, 0.5, 0), (2, 1, 0), (1, 0.5, 0)]])
    quads = [(0, 1, 2, 3), (1, 4, 5, 7), (7, 5, 6, 2)]
    meshio.Mesh(points, [("quad", quads)]).write(tmp_path / "m.vtu")
    keys = {"epsilon": 1, "source": 1, "degree": 3, "field": Field(kind="none")}
    problem = Problem(
        mesh=tmp_path / "m.vtu", functionals=[Functional("u", point=[1, 0.5])], **keys
    )
    assert FiniteElementModel(problem)([0])[0] == pytest.approx(0.11387, rel=0.02)
