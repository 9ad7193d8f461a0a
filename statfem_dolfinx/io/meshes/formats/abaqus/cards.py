"""The keywords of an Abaqus input file, and its types of element."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.io.meshes.elements import Malformed
from statfem_dolfinx.io.meshes.formats.scanning import as_word, included_file, plain_text

_PLANE = {3: "triangle", 4: "quadrilateral", 6: "triangle", 8: "quadrilateral", 9: "quadrilateral"}
_SOLID = {4: "tetrahedron", 10: "tetrahedron", 8: "hexahedron", 20: "hexahedron",
          27: "hexahedron", 6: "prism", 15: "prism", 5: "pyramid", 13: "pyramid"}  # fmt: skip
# The start of a type's name, which the number of nodes follows, and the shapes by that number.
_FAMILIES = (
    (r"(?:[AD]|DC|EM|Q)?C3D|(?:COH|GK|F)3D|SC|CSS", _SOLID),
    (r"CPS|CPEG?|CG?AX|(?:[AD]|DC|EM)C(?:2D|AX)|COH2D|COHAX|WARP2D", _PLANE),
    (r"(?:SF)?M3D|R3D|D?S", _PLANE),
    (r"T[23]D|(?:[AD]|DC)C1D|R2D|RAX|RB[23]D", {2: "interval", 3: "interval"}),
)
_IRREGULAR = {"STRI3": ("triangle", 3), "STRI65": ("triangle", 6), "SAX1": ("interval", 2),
              "SAX2": ("interval", 3), "FRAME2D": ("interval", 2),
              "FRAME3D": ("interval", 2)}  # fmt: skip
# Masses, springs, connectors and the elements of fluid networks, which are no part of a mesh.
_LUMPED = re.compile(
    r"MASS|ROTARYI|SPRING|DASHPOT|CONN[23]D|DCOUP|HEATCAP|D?GAP|JOINT|D$|FPC?[23]D",
)
_DEEPEST_INCLUDE = 20


@dataclass(frozen=True)
class AbaqusCard:
    """A keyword in capitals and without blanks, its options, and the lines of data below it."""

    keyword: str
    options: dict[str, str]
    data: bytes

    def __getitem__(self, option: str) -> str:
        if option not in self.options:
            raise Malformed(f"*{self.keyword} lacks {option}=")
        return self.options[option]

    @property
    def blank_separated(self) -> bytes:
        """The data with blanks for commas, and E for Fortran's exponent D."""
        return self.data.replace(b",", b" ").upper().replace(b"D", b"E")

    @property
    def rows(self) -> list[list[str]]:
        """The words on each line of the data."""
        lines = filter(str.strip, as_word(self.data).split("\n"))
        return [[cell.strip().replace('"', "") for cell in line.split(",")] for line in lines]


def cards(path: Path) -> Iterator[AbaqusCard]:
    """Yield the cards, with included files in their places."""
    _, *parts = re.split(
        rb"\n[ \t]*\*((?:.*,[ \t]*\n(?=[ \t]*[A-Za-z][^,\n]*=))*.*)", _text(path, 0)
    )
    for line, data in zip(parts[::2], parts[1::2], strict=True):
        keyword, options = _keyword(line)
        if "INPUT" in options and keyword in ("NODE", "ELEMENT", "NSET", "ELSET"):
            data = _text(included_file(path, options["INPUT"]), 1)
        yield AbaqusCard(keyword, options, data)


def element_type(name: str) -> tuple[str, int] | None:
    """Return the shape and number of nodes of a type, or `None` if it is not one of a mesh."""
    name = name.upper()
    if name in _IRREGULAR:
        return _IRREGULAR[name]
    if beam := re.match(r"(?:B|PIPE|ELBOW)[23]([123])", name):
        return "interval", 3 if beam[1] == "2" else 2
    for start, shapes in _FAMILIES:
        if (match := re.match(rf"(?:{start})(\d+)", name)) and int(match[1]) in shapes:
            return shapes[int(match[1])], int(match[1])
    return None


def is_lumped(name: str) -> bool:
    """Return whether a type of element is a spring, a mass or their like."""
    return _LUMPED.match(name.upper()) is not None


def _keyword(line: bytes) -> tuple[str, dict[str, str]]:
    keyword, *rest = re.findall(r'(?:"[^"]*"|[^,])+', as_word(line)) or [""]
    pairs = (option.partition("=") for option in rest)
    options = {key.strip().upper(): value.strip().strip('"') for key, _, value in pairs}
    return "".join(keyword.upper().split()), options


def _text(path: Path, depth: int) -> bytes:
    if depth > _DEEPEST_INCLUDE:
        raise InputError(f"{path} includes itself. Remove that *INCLUDE.")

    def included(line: re.Match[bytes]) -> bytes:
        return _text(included_file(path, AbaqusCard(*_keyword(line[1]), b"")["INPUT"]), depth + 1)

    text = re.sub(rb"\n[ \t]*\*\*.*", b"", b"\n" + plain_text(path))
    return re.sub(rb"(?i)\n[ \t]*\*(include\b.*)", included, text)
