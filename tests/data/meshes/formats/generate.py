"""Write the meshes of this folder with Gmsh, VTK and MEDCoupling, which the tests do not need.

plate.inp is not among them: it follows the layout of Abaqus/CAE, which did not write it.
"""

import os
from pathlib import Path

import gmsh
import medcoupling
import numpy as np
from vtkmodules.vtkCommonCore import vtkDoubleArray, vtkStringArray
from vtkmodules.vtkFiltersGeometry import vtkGeometryFilter
from vtkmodules.vtkFiltersParallel import vtkExtractUnstructuredGridPiece
from vtkmodules.vtkIOLegacy import vtkDataSetWriter, vtkUnstructuredGridReader
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter


def with_gmsh(geometry, names, **options):
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.open(geometry)
    for option, value in {"SaveElementTagType": 2, **options}.items():
        gmsh.option.setNumber(f"Mesh.{option}", value)
    gmsh.model.mesh.generate(gmsh.model.getDimension())
    for name in names.split():
        gmsh.write(name)
    gmsh.finalize()


def through(algorithm, grid):
    algorithm.SetInputData(grid)
    return algorithm


def write(writer, name, source, **options):
    writer.SetInputConnection(source.GetOutputPort())
    for option, value in {"FileName": name, **options}.items():
        getattr(writer, f"Set{option}")(value)
    writer.Write()


def with_vtk():
    """Save halves.vtk again, with data that are no tags."""
    reader = vtkUnstructuredGridReader()
    reader.SetFileName("halves.vtk")
    reader.Update()
    grid = reader.GetOutput()
    notes = vtkStringArray()
    notes.SetName("some notes")
    flow = vtkDoubleArray()
    flow.SetName("flow")
    flow.SetNumberOfComponents(2)
    flow.SetComponentName(1, "up")
    for i in range(grid.GetNumberOfCells()):
        notes.InsertNextValue("a b" * (i % 2))
        flow.InsertNextTuple2(i, 1)
    flow.GetRange(-1)
    grid.GetCellData().AddArray(notes)
    grid.GetCellData().AddArray(flow)
    write(vtkDataSetWriter(), "halves_5.1_binary.vtk", reader, FileType=2)
    write(vtkDataSetWriter(), "halves_polygons.vtk", through(vtkGeometryFilter(), grid))
    xml = vtkXMLUnstructuredGridWriter
    write(xml(), "halves_appended.vtu", reader, BlockSize=256)
    write(xml(), "halves_raw.vtu", reader, EncodeAppendedData=0, CompressorType=0, ByteOrder=0)
    pieces = through(vtkExtractUnstructuredGridPiece(), grid)
    write(xml(), "halves_pieces.vtu", pieces, NumberOfPieces=2, GhostLevel=1, DataMode=1)


def with_medcoupling():
    """Save a bar of 3 by 1 by 1 through Salome's own library."""
    grid = medcoupling.MEDCouplingCMesh("bar")
    grid.setCoords(*map(medcoupling.DataArrayDouble, ([0.0, 1, 3], [0.0, 1], [0.0, 1])))
    cells = grid.buildUnstructured()
    cells.simplexize(medcoupling.PLANAR_FACE_6)
    cells.convertLinearCellsToQuadratic()
    skin = cells.computeSkin()
    skin.setName("bar")
    file = medcoupling.MEDFileUMesh()
    file[0] = cells
    file[-1] = skin

    def group(name, places, is_member):
        x = np.reshape(places.getValues(), (-1, 3)).T
        members = medcoupling.DataArrayInt(np.flatnonzero(is_member(x)).tolist())
        members.setName(name)
        return members

    centres = cells.computeIsoBarycenterOfNodesPerCell()
    head = group("tête", centres, lambda x: x[0] < 1)
    file.setGroupsAtLevel(0, [head, group("whole bar", centres, lambda x: x[0] < 3)])
    end = group("end", skin.computeIsoBarycenterOfNodesPerCell(), lambda x: x[0] > 2.9)
    file.setGroupsAtLevel(-1, [end])
    file.setGroupsAtLevel(1, [group("floor", cells.getCoords(), lambda x: x[2] == 0)])
    file.write("bar.med", 2)
    file.setName("other")
    file.write("two_meshes.med", 2)
    file.setName("bar")
    file.write("two_meshes.med", 0)


if __name__ == "__main__":
    os.chdir(Path(__file__).parent)
    with_gmsh("../halves.geo", "halves.inp halves.med halves.mesh halves.vtk", SaveGroupsOfNodes=1)
    with_gmsh("../halves.geo", "halves_binary.vtk", Binary=1, SaveAll=1)
    with_gmsh("../halves.geo", "halves_2.inp", ElementOrder=2)
    with_gmsh("corner.geo", "corner_2.inp corner_2.med corner_2.mesh corner_2.vtk", ElementOrder=2)
    with_gmsh("corner.geo", "corner_3.mesh corner_3.vtk", ElementOrder=3)
    with_vtk()
    with_medcoupling()
