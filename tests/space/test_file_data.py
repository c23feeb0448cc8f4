from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest
from helpers import grid

from qmc_dolfinx import Field, FiniteElementModel, Functional, InputError, Problem, estimate

NONE = Field(kind="none")


def solved(**keys):
    return FiniteElementModel(Problem(cells=4, field=NONE, stabilization="supg", **keys))([0])


def velocity(x):
    return np.array([1 + x[1], 0.5 * x[0], 0 * x[0]])


def diffusivity(x):
    return np.where(x[0] < 0.5, 0.02, 0.3)


def as_meshio(path, cells=6, scale=1.0):
    nodes, triangles = grid(cells)
    centres = nodes[triangles].mean(axis=1).T
    data = {"U": velocity(nodes.T).T}, {"nut": [diffusivity(centres)]}
    meshio.write(
        path, meshio.Mesh(np.pad(scale * nodes, ((0, 0), (0, 1))), [("triangle", triangles)], *data)
    )
    return path


def as_openfoam(path):
    """One layer of hexahedra, with each array at the points and in the cells, under a .vtm."""
    nodes, triangles = grid(2)
    quads = np.column_stack([triangles[::2], triangles[1::2, 1]])
    points = np.vstack([np.column_stack([nodes, np.full(9, z)]) for z in (0.1, 0.2)])
    centres = nodes[quads].mean(axis=1).T
    cell_data = {"nut": [diffusivity(centres)], "U": [velocity(centres).T]}
    mesh = meshio.Mesh(
        points,
        [("hexahedron", np.hstack([quads, quads + 9]))],
        {"U": velocity(points.T).T},
        cell_data,
    )
    meshio.write(grid_file := path.with_name("internal.vtu"), mesh, binary=False)
    time = (
        "<FieldData><DataArray type='Float32' Name='TimeValue' NumberOfTuples='1' format='ascii'>"
    )
    text = grid_file.read_text().replace("<Piece", f"{time}5</DataArray></FieldData><Piece")
    grid_file.write_text(text.replace('"', "'"))
    path.write_text(
        "<VTKFile type='vtkMultiBlockDataSet'><vtkMultiBlockDataSet>"
        "<DataSet name='internal' file='internal.vtu'/><Block name='boundary'>"
        "<DataSet name='inlet' file='boundary/inlet.vtp'/></Block></vtkMultiBlockDataSet></VTKFile>"
    )
    return path


def as_dolfinx(path):
    """Two time steps, of which the last counts."""
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 2, 3, dolfinx.mesh.CellType.quadrilateral)
    b = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("Lagrange", 1, (2,))), name="U")
    k = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)), name="nut")
    is_xdmf = path.suffix == ".xdmf"
    with (dolfinx.io.XDMFFile if is_xdmf else dolfinx.io.VTKFile)(MPI.COMM_SELF, path, "w") as file:
        if is_xdmf:
            file.write_mesh(mesh)
        for time in (0.0, 1.0):
            for functions in [b, k] if is_xdmf else [[b, k]]:
                file.write_function(functions, time)
            b.interpolate(lambda x: velocity(x)[:2])
            k.interpolate(diffusivity)
    return path


@pytest.mark.parametrize(
    ("write", "name"),
    [
        (as_meshio, "a.vtu"),
        (as_meshio, "a.vtk"),
        (as_meshio, "a.xdmf"),
        (as_openfoam, "a.vtm"),
        (as_dolfinx, "a.xdmf"),
        (as_dolfinx, "a.pvd"),
    ],
)
def test_point_and_cell_data_on_another_mesh_act_as_their_expressions(write, name, tmp_path):
    path = write(tmp_path / name)
    from_file = solved(
        velocity={"file": path, "name": "U"}, diffusivity={"file": path, "name": "NUT"}
    )
    np.testing.assert_allclose(
        from_file,
        solved(velocity=["1 + y", "x/2"], diffusivity="0.02 if x < 0.5 else 0.3"),
        rtol=1e-10,
    )


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"velocity": {"name": "V"}}, "no array 'V'; it has 'U', 'nut'"),
        ({"velocity": {}}, "name one of its arrays"),
        ({"velocity": {"name": "nut"}}, "velocity is a vector"),
        ({"source": {"name": "U"}}, "source is a scalar"),
        ({"source": {"column": "nut"}}, "write { file"),
    ],
)
def test_a_wrong_array_is_refused_with_those_that_there_are(keys, message, tmp_path):
    path = as_meshio(tmp_path / "a.vtu")
    with pytest.raises(InputError, match=message):
        solved(**{key: {"file": path, **table} for key, table in keys.items()})


def test_a_file_must_cover_the_mesh_but_for_a_sliver(tmp_path):
    def with_size(scale):
        return solved(velocity={"file": as_meshio(tmp_path / "a.vtu", scale=scale), "name": "U"})

    np.testing.assert_allclose(with_size(0.999), with_size(1), rtol=2e-3)
    with pytest.raises(InputError, match=r"does not cover the mesh at \(1, 1\)"):
        with_size(0.9)


def test_a_velocitys_divergence_is_reported_when_it_matters():
    def remarks(*velocity):
        return " ".join(
            FiniteElementModel(Problem(cells=8, field=NONE, velocity=velocity)).remarks()
        )

    assert "sources and sinks come to 6" in remarks("1 + x", 0)
    assert not remarks("sin(6*x) * cos(6*y)", "-cos(6*x) * sin(6*y)") + remarks("1 + x/100", 0)


def test_a_source_far_finer_than_the_mesh_is_found(tmp_path):
    nodes, triangles = grid(100)
    is_hot = np.arange(len(triangles)) == 2 * (100 * 37 + 61)
    meshio.write(
        tmp_path / "f.vtu",
        meshio.Mesh(
            np.pad(nodes, ((0, 0), (0, 1))), [("triangle", triangles)], {}, {"f": [2e4 * is_hot]}
        ),
    )
    functionals = [Functional("out", kind="flux")]
    model = FiniteElementModel(
        Problem(cells=4, field=NONE, source={"file": tmp_path / "f.vtu"}, functionals=functionals)
    )
    assert "too coarse to see the source" in model.mesh.warnings()[0]
    result = estimate(model, total_tol=0.05)
    assert result.converged and abs(result.mean[0] - 1) < 0.05


def test_a_study_finds_its_file_beside_itself_and_notices_a_change(cli, tmp_path):
    (tmp_path / "case").mkdir()
    as_meshio(tmp_path / "case/flow.vtu")
    (tmp_path / "case/s.toml").write_text(
        '[mesh]\ncells = 4\n[equation]\nvelocity = { File = "flow.vtu", name = "U" }\n'
    )
    assert (
        'velocity = { file = "case/flow.vtu", name = "U" }'
        in cli("run", "case/s.toml", "--dry-run").out
    )
    run = ["run", "case/s.toml", "--points", 2, "--shifts", 2, "--output", "r.h5"]
    assert cli(*run).status == 0
    as_meshio(tmp_path / "case/flow.vtu", cells=4)
    assert "equation.velocity.file was" in cli(*run).err
