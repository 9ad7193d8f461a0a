"""Abaqus input files: parts, their instances, sets and surfaces.

meshio lacks common types such as CPE3, and keeps only the last part's nodes.
"""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from statfem_dolfinx.io.inputs import Notes
from statfem_dolfinx.io.meshes.abaqus_cards import Card, cards
from statfem_dolfinx.io.meshes.abaqus_mesh import Entry, Set, assemble
from statfem_dolfinx.io.meshes.abaqus_part import Part
from statfem_dolfinx.io.meshes.elements import Malformed, RawMesh
from statfem_dolfinx.io.meshes.scanning import numbers
from statfem_dolfinx.linalg.layout import Indices

# These make or move nodes and elements, so the mesh would be wrong without them.
_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "IMPORT")


@dataclass
class _Scope:
    """A part, an instance or the top level. Its sets are by kind and by name in capitals."""

    name: str
    part: Part = field(default_factory=Part)
    sets: dict[tuple[str, str], Set] = field(default_factory=dict)

    def set(self, kind: str, name: str) -> Set:
        return self.sets.setdefault((kind, name.upper()), Set(kind, name))


def read_abaqus(path: Path, notes: Notes) -> RawMesh:
    """All instances as one mesh, with a group for each set and surface."""
    scope = top = _Scope("")
    parts: dict[str, _Scope] = {}
    instances: dict[str, _Scope] = {}
    for card in cards(path):
        if card.keyword == "PART":
            scope = parts[card["NAME"].upper()] = _Scope(card["NAME"])
        elif card.keyword == "INSTANCE":
            scope = instances[card["NAME"].upper()] = _instance(card, parts)
        elif card.keyword in ("END PART", "END INSTANCE"):
            scope = top
        elif card.keyword in _GENERATORS or (card.keyword == "SYSTEM" and card.data.strip()):
            raise Malformed(f"*{card.keyword} is not supported; list the nodes and elements")
        else:
            _take(card, scope, instances, notes)
    if scope is not top:
        raise Malformed(f"it ends inside {scope.name}")
    bodies = [x for x in (instances or parts).values() if x.part.elements]
    if len(bodies) > 1:
        notes.append(
            f"{path} has {len(bodies)} parts. Ties and contact between them are not read, so they "
            "are separate bodies unless their nodes match and you pass merge_nodes=True."
        )
    scopes = [top, *(instances or parts).values()]
    sets = [
        (f"{x.name}.{found.name}" if x.name and len(bodies) > 1 else found.name, x.part, found)
        for x in scopes
        for found in x.sets.values()
    ]
    return assemble([x.part for x in scopes], sets, notes)


def _instance(card: Card, parts: dict[str, _Scope]) -> _Scope:
    if card["PART"].upper() not in parts:
        raise Malformed(f"part {card['PART']} is used but not defined")
    original = parts[card["PART"].upper()]
    placement = [[float(cell or 0) for cell in row[:7]] for row in card.rows]
    placement = [line if len(line) == 7 else line[:3] for line in placement]
    part = Part([*original.part.nodes], [*original.part.elements], placement)
    sets = {key: Set(x.kind, x.name, [*x.entries], x.is_helper) for key, x in original.sets.items()}
    return _Scope(card["NAME"], part, sets)


def _take(card: Card, scope: _Scope, instances: dict[str, _Scope], notes: Notes) -> None:
    """Add a card's nodes, elements or set to the scope. Other cards say nothing of the mesh."""
    if card.keyword in ("NODE", "ELEMENT"):
        is_node = card.keyword == "NODE"
        added = scope.part.add_nodes(card) if is_node else scope.part.add_elements(card)
        if (kind := "NSET" if is_node else "ELSET") in card.options:
            scope.set(kind, card[kind]).entries.append(Entry(None, added))
    elif card.keyword in ("NSET", "ELSET"):
        kind, owner = card.keyword, scope
        if "INSTANCE" in card.options:
            owner = instances[card["INSTANCE"].upper()]
        if kind == "NSET" and "ELSET" in card.options:
            entries = _named("ELSET", card["ELSET"], owner, scope, instances)
            entries = [x._replace(face="NODES") for x in entries]
        elif re.search(rb"[^\d\s,]", card.data):
            words = (word for row in card.rows for word in row if word)
            entries = [x for word in words for x in _named(kind, word, owner, scope, instances)]
        else:
            entries = [
                Entry(
                    None if owner is scope else owner.part,
                    _listed(card),
                    is_range="GENERATE" in card.options,
                )
            ]
        scope.set(kind, card[kind]).entries.extend(entries)
    elif card.keyword == "SURFACE":
        kind = {"ELEMENT": "ELSET", "NODE": "NSET"}.get(
            card.options.get("TYPE", "ELEMENT").upper(), ""
        )
        if not kind or card.options.keys() & {"COMBINE", "CROP"}:
            notes.append(
                f"The surface {card['NAME']} is not made of faces or nodes, and is left out."
            )
            return
        for word, face, *_ in (row + [""] for row in card.rows):  # noqa: RUF005
            entries = _named(kind, word, scope, scope, instances, for_surface=True)
            face = (face.upper() or "FREE") if kind == "ELSET" else ""
            target = scope.set("SURFACE" if kind == "ELSET" else kind, card["NAME"])
            target.entries.extend(x._replace(face=face or x.face) for x in entries)


def _listed(card: Card) -> Indices:
    if "GENERATE" not in card.options:
        return numbers(card.blank_separated, np.int64)
    ranges = ([*(int(cell) for cell in row if cell), 1] for row in card.rows)
    return np.concatenate([np.arange(first, last + 1, step) for first, last, step, *_ in ranges])


def _named(
    kind: str, word: str, owner: _Scope, scope: _Scope, instances: dict[str, _Scope],
    for_surface: bool = False,
) -> list[Entry]:  # fmt: skip
    """What a number or a set's name stands for, with or without an instance's name before it."""
    prefix, _, rest = word.rpartition(".")
    if prefix.upper() in instances:
        owner, word = instances[prefix.upper()], rest
    part = None if owner is scope else owner.part
    if word.isdigit():
        return [Entry(part, np.array([int(word)]))]
    if (found := owner.sets.get((kind, word.upper()))) is None:
        raise Malformed(f"the set {word} is used but not defined")
    found.is_helper |= for_surface and word.startswith("_")
    return [x._replace(part=x.part or part) for x in found.entries]
