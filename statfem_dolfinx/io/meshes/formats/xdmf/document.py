"""The XML of an XDMF file, and the arrays that it holds or points to."""

import re
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.io.meshes.elements import Malformed
from statfem_dolfinx.io.meshes.formats.scanning import numbers
from statfem_dolfinx.linalg.layout import Array

_LONGEST_CHAIN = 20


class XdmfDocument:
    """A parsed file.

    Attributes:
        path: The file's name.
        root: Its outermost XML element.
    """

    def __init__(self, path: Path):
        self.path, self.root = path, ElementTree.parse(path).getroot()
        self._arrays: dict[Element, np.ndarray] = {}

    def child(self, parent: Element, tag: str) -> Element | None:
        """Return the parent's first child of this kind, or the element to which that refers."""
        found = parent.find(tag)
        return None if found is None else self._resolved(found)

    def array(self, holder: Element) -> np.ndarray:
        """Return the array of a Topology, Geometry or Attribute."""
        if (item := self.child(holder, "DataItem")) is None:
            raise Malformed(f"its {holder.tag} has no DataItem")
        return self._item(item)

    def points(self, geometry: Element) -> Array:
        """Return the coordinates in a Geometry, of shape (nodes, 1 to 3)."""
        layout = (geometry.get("GeometryType") or geometry.get("Type") or "XYZ").upper()
        if layout in ("X_Y", "X_Y_Z"):
            items = map(self._resolved, geometry.findall("DataItem"))
            return np.column_stack([self._item(item).ravel() for item in items])
        if layout not in ("X", "XY", "XYZ"):
            raise Malformed(f"its geometry is {layout}, which is not a list of points")
        return self.array(geometry).reshape(-1, len(layout))

    def _resolved(self, element: Element) -> Element:
        for _ in range(_LONGEST_CHAIN):
            if (target := element.get("Reference")) is None:
                return element
            target = (element.text or "").strip() if target.upper() == "XML" else target
            if (found := self.root.find("." + target.removeprefix("/Xdmf"))) is None:
                raise Malformed(f"it refers to {target}, which it does not hold")
            element = found
        raise Malformed("its references run in a circle")

    def _item(self, item: Element) -> np.ndarray:
        if item not in self._arrays:
            readers = {"XML": self._inline, "HDF": self._in_hdf5, "BINARY": self._in_binary}
            form = item.get("Format", "XML").upper()
            if len(item) or form not in readers:
                raise Malformed("it has a DataItem that is not plain XML, HDF or Binary")
            self._arrays[item] = readers[form](item, (item.text or "").strip())
        return self._arrays[item]

    def _inline(self, item: Element, text: str) -> np.ndarray:
        values, kind = _shaped(item, numbers(text)), item.get("DataType") or item.get("NumberType")
        # DOLFINx and old FEniCS state no type for their tags.
        is_whole = kind != "Float" if kind else re.search("[.a-zA-Z]", text) is None
        if not is_whole or (values != np.round(values)).any():
            return values
        # Old FEniCS writes 2⁶⁴ − 1 for no marker. It becomes 2³² − 1, which means the same.
        return np.where(values == 2.0**64, 2**32 - 1, values).astype(np.int64)

    def _in_hdf5(self, item: Element, text: str) -> np.ndarray:
        import h5py

        name, _, dataset = text.rpartition(":")
        heavy = self._heavy_file(name)
        try:
            with h5py.File(heavy, "r") as file:
                return file[dataset][()]
        except (OSError, KeyError) as error:
            raise Malformed(f"{heavy.name} does not give {dataset} ({error})") from None

    def _in_binary(self, item: Element, text: str) -> np.ndarray:
        kind = item.get("DataType") or item.get("NumberType") or "Float"
        letter = {"Float": "f", "Int": "i", "UInt": "u", "Char": "i", "UChar": "u"}[kind]
        size = 1 if "Char" in kind else int(item.get("Precision", 4))
        order = {"Big": ">", "Little": "<"}.get(item.get("Endian", ""), "=")
        values = np.fromfile(
            self._heavy_file(text), f"{order}{letter}{size}", offset=int(item.get("Seek", 0))
        )
        return _shaped(item, values[: numbers(item.get("Dimensions", ""), int).prod()])

    def _heavy_file(self, name: str) -> Path:
        if not (heavy := self.path.parent / name).is_file():
            raise InputError(
                f"{self.path} keeps its data in {heavy}, which is missing. Copy that too."
            )
        return heavy


def _shaped(item: Element, values: np.ndarray) -> np.ndarray:
    shape = numbers(item.get("Dimensions", ""), int)
    if values.size != shape.prod():
        raise Malformed("it has a DataItem with other dimensions than it states")
    return values.reshape(shape)
