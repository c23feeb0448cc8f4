"""VTK's data sets, built and written by VTK itself."""

import numpy as np
from vtkmodules import vtkCommonDataModel as model
from vtkmodules import vtkIOXML
from vtkmodules.util.numpy_support import numpy_to_vtk
from vtkmodules.vtkCommonCore import vtkIdList, vtkPoints
from vtkmodules.vtkFiltersCore import vtkAppendFilter

_WRITERS = {
    ".vtu": vtkIOXML.vtkXMLUnstructuredGridWriter,
    ".vtp": vtkIOXML.vtkXMLPolyDataWriter,
    ".vti": vtkIOXML.vtkXMLImageDataWriter,
    ".vtr": vtkIOXML.vtkXMLRectilinearGridWriter,
    ".vts": vtkIOXML.vtkXMLStructuredGridWriter,
}


def save(data, path):
    if path.suffix == ".vtp":
        from vtkmodules.vtkFiltersGeometry import vtkGeometryFilter

        data = filtered(vtkGeometryFilter(), data)
    if path.suffix == ".vtkhdf":
        from vtkmodules.vtkIOHDF import vtkHDFWriter as Writer
    elif path.suffix == ".vtk":
        from vtkmodules.vtkIOLegacy import vtkDataSetWriter as Writer
    else:
        Writer = _WRITERS[path.suffix]
    writer = Writer()
    writer.SetFileName(str(path))
    writer.SetInputData(data)
    writer.Write()
    return path


def filtered(algorithm, data):
    algorithm.SetInputData(data)
    algorithm.Update()
    return algorithm.GetOutput()


def as_cells(data):
    """What ParaView's Append Datasets makes."""
    return filtered(vtkAppendFilter(), data)


def with_arrays(data, **arrays):
    """Each at the points or in the cells, as its length tells."""
    for name, values in arrays.items():
        array = numpy_to_vtk(np.ascontiguousarray(values), deep=True)
        array.SetName(name)
        in_cells = len(values) == data.GetNumberOfCells() != data.GetNumberOfPoints()
        (data.GetCellData() if in_cells else data.GetPointData()).AddArray(array)
    return data


def as_points(points):
    found = vtkPoints()
    found.SetData(numpy_to_vtk(np.array(points, dtype=float), deep=True))
    return found


def unstructured(points, cells, **arrays):
    """Each cell is VTK's number of its type, and its nodes."""
    mesh = model.vtkUnstructuredGrid()
    mesh.SetPoints(as_points(points))
    mesh.Allocate()
    for kind, nodes in cells:
        ids = vtkIdList()
        for node in nodes:
            ids.InsertNextId(int(node))
        mesh.InsertNextCell(kind, ids)
    return with_arrays(mesh, **arrays)


def image(counts, spacing, origin=(0, 0, 0), axes=None):
    data = model.vtkImageData()
    data.SetDimensions(*counts)
    data.SetSpacing(*spacing)
    data.SetOrigin(*origin)
    data.SetDirectionMatrix((np.eye(3) if axes is None else axes).ravel().tolist())
    return data


def rectilinear(*lines):
    data = model.vtkRectilinearGrid()
    data.SetDimensions(*map(len, lines))
    for axis, line in zip("XYZ", lines, strict=True):
        getattr(data, f"Set{axis}Coordinates")(numpy_to_vtk(np.array(line, float), deep=True))
    return data


def structured(counts, points):
    data = model.vtkStructuredGrid()
    data.SetDimensions(*counts)
    data.SetPoints(as_points(points))
    return data


def nodes_of(data):
    return np.array([data.GetPoint(i) for i in range(data.GetNumberOfPoints())])


def centres_of(data):
    cells = map(data.GetCell, range(data.GetNumberOfCells()))
    return np.array([nodes_of(cell.GetPoints()).mean(axis=0) for cell in cells])


def boxes():
    """The unit cube, and beside it four boxes that fill another, with hanging nodes at x = 1."""
    unit = np.array([(x, y, z) for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))])
    corners = [unit] + [unit * [1, 0.5, 0.5] + [1, y, z] for y in (0, 0.5) for z in (0, 0.5)]
    points, cells = np.unique(np.vstack(corners), axis=0, return_inverse=True)
    return unstructured(points, [(12, cell) for cell in cells.reshape(-1, 8)])


def as_polyhedra(mesh):
    """`boxes`, with the cube as a polyhedron that has the faces and nodes of its neighbours."""
    points = nodes_of(mesh)

    def face(axis, low, high):
        nodes = np.flatnonzero(((points >= low) & (points <= high)).all(axis=1))
        u, v = np.delete(points[nodes] - points[nodes].mean(axis=0), axis, axis=1).T
        return [len(nodes), *nodes[np.argsort(np.arctan2(v, u))]]

    faces = [face(0, [1, y, z], [1, y + 0.5, z + 0.5]) for y in (0, 0.5) for z in (0, 0.5)]
    for axis, end in ((0, 0), (1, 0), (1, 1), (2, 0), (2, 1)):
        faces.append(face(axis, end * np.eye(3)[axis], 1 - (1 - end) * np.eye(3)[axis]))
    others = [[mesh.GetCell(i).GetPointId(j) for j in range(8)] for i in range(1, 5)]
    cells = [(42, [len(faces), *np.concatenate(faces)]), *((12, nodes) for nodes in others)]
    return unstructured(points, cells)
