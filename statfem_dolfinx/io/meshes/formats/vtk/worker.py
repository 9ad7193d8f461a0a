"""A script that reads a file with VTK and saves its mesh as NumPy arrays.

Run it as `python worker.py FILE RESULT.npz`. What VTK finds wrong goes to standard error.
It imports nothing of this package, as that would start MPI.
"""

import resource
import sys
from pathlib import Path
from typing import Any

import numpy as np
import psutil


def dataset(path: str) -> Any:
    """Return the file's data set as an unstructured grid."""
    from vtkmodules import vtkIOLegacy, vtkIOXML

    with Path(path).open("rb") as file:
        is_legacy = file.read(200).lstrip().startswith(b"#")
    reader: Any
    if is_legacy:
        reader = vtkIOLegacy.vtkDataSetReader()
        reader.ReadAllScalarsOn()
        reader.ReadAllFieldsOn()
    elif path.lower().endswith(".vtu"):
        reader = vtkIOXML.vtkXMLUnstructuredGridReader()
    else:
        reader = vtkIOXML.vtkXMLGenericDataObjectReader()
    reader.SetFileName(path)
    reader.UpdateInformation()
    if not is_legacy:
        reader.GetPointDataArraySelection().DisableAllArrays()
    reader.Update()
    grid = reader.GetOutputDataObject(0)
    if grid is None or not grid.IsA("vtkDataSet"):
        sys.exit("ERROR: it holds no single data set")
    if grid.IsA("vtkUnstructuredGrid"):
        return grid
    from vtkmodules.vtkFiltersCore import vtkAppendFilter

    converter = vtkAppendFilter()
    converter.AddInputData(grid)
    converter.Update()
    return converter.GetOutput()


def arrays(grid: Any) -> dict[str, Any]:
    """Return the points, the cells, the faces of polyhedra, and the scalar arrays on the cells."""
    from vtkmodules.util.numpy_support import vtk_to_numpy

    if not grid.GetNumberOfCells() or not grid.GetNumberOfPoints():
        return {}
    found = {"points": grid.GetPoints().GetData()}
    try:
        found["types"] = grid.GetCellTypes()
    except TypeError:  # older versions of VTK use that name for something else
        found["types"] = grid.GetCellTypesArray()
    lists = {
        "cells": grid.GetCells(),
        "faces": grid.GetPolyhedronFaces(),
        "polyhedra": grid.GetPolyhedronFaceLocations(),
    }
    for name, cells in lists.items():
        if cells is not None:
            found[name] = cells.GetConnectivityArray()
            found[f"{name} offsets"] = cells.GetOffsetsArray()
    for position in range(grid.GetCellData().GetNumberOfArrays()):
        array = grid.GetCellData().GetArray(position)
        if (
            array is not None
            and array.GetNumberOfComponents() == 1
            and not array.IsA("vtkBitArray")
        ):
            found[f"array {array.GetName()}"] = array
    return {name: vtk_to_numpy(array) for name, array in found.items()}


if __name__ == "__main__":
    # VTK believes the counts in a damaged file, and must not take the machine's memory for them.
    most = psutil.Process().memory_info().vms + psutil.virtual_memory().available
    if resource.getrlimit(resource.RLIMIT_DATA)[0] == resource.RLIM_INFINITY:
        resource.setrlimit(resource.RLIMIT_DATA, (most, resource.RLIM_INFINITY))
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    np.savez(sys.argv[2], **arrays(dataset(sys.argv[1])))
