"""The keywords of an Abaqus file that define parts, instances, sets and surfaces."""

import re
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from statfem_dolfinx.io.inputs import Notes
from statfem_dolfinx.io.meshes.elements import Malformed
from statfem_dolfinx.io.meshes.formats.abaqus.assembly import AbaqusSet, SetEntry, assemble
from statfem_dolfinx.io.meshes.formats.abaqus.cards import (
    AbaqusCard,
    cards,
    element_type,
    is_lumped,
)
from statfem_dolfinx.io.meshes.formats.abaqus.parts import AbaqusPart
from statfem_dolfinx.io.meshes.formats.scanning import numbers
from statfem_dolfinx.io.meshes.raw import RawMesh

# These make or move nodes and elements, so the mesh would be wrong without them.
_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "IMPORT")
# What a set of each kind adds to its name if an earlier set of another kind has that name.
_SUFFIXES = {"ELSET": ":elements", "SURFACE": ":surface", "NSET": ":nodes"}


@dataclass
class _AbaqusScope:
    """A part, an instance or the top level. Its sets are by kind and by name in capitals."""

    name: str
    part: AbaqusPart = field(default_factory=AbaqusPart)
    sets: dict[tuple[str, str], AbaqusSet] = field(default_factory=dict)

    def set(self, kind: str, name: str) -> AbaqusSet:
        return self.sets.setdefault((kind, name.upper()), AbaqusSet(kind, name))


def read_abaqus(path: Path, notes: Notes) -> RawMesh:
    """Return all instances as one mesh, with a group for each set and surface."""
    deck = _AbaqusDeck(notes)
    for card in cards(path):
        deck.take(card)
    if deck.scope is not deck.top:
        raise Malformed(f"it ends inside {deck.scope.name}")
    scopes = [deck.top, *(deck.instances or deck.parts).values()]
    if unknown := ", ".join(sorted(deck.unknown_types)):
        if not any(shape for x in scopes for shape, _ in x.part.elements):
            raise Malformed(f"its element type {unknown} is not supported")
        notes.append(f"{path} has elements of the unknown type {unknown}, which are left out.")
    bodies = [x for x in scopes[1:] if x.part.elements]
    if len(bodies) > 1:
        notes.append(
            f"{path} has {len(bodies)} parts. Ties and contact between them are not read, so they "
            "are separate bodies unless their nodes match and you pass merge_nodes=True."
        )
    sets, seen = [], set()
    for scope in scopes:
        for found in scope.sets.values():
            names = [found.name]
            if scope.name and len(bodies) > 1:
                names = [f"{scope.name}.{found.name}"]
            elif found.name in seen:
                names.append(f"{scope.name}.{found.name}")
            sets.append(([*names, names[-1] + _SUFFIXES[found.kind]], scope.part, found))
        seen |= {found.name for found in scope.sets.values()}
    return assemble([x.part for x in scopes], sets, notes)


class _AbaqusDeck:
    """What the cards so far have defined, and the scope to which the next one belongs."""

    def __init__(self, notes: Notes):
        self.scope = self.top = _AbaqusScope("")
        self.parts: dict[str, _AbaqusScope] = {}
        self.instances: dict[str, _AbaqusScope] = {}
        self.unknown_types: set[str] = set()
        self._notes = notes

    def take(self, card: AbaqusCard) -> None:
        """Add what a card says of the mesh. Most cards, such as materials, say nothing of it."""
        if card.keyword == "PART":
            self.scope = self.parts[card["NAME"].upper()] = _AbaqusScope(card["NAME"])
        elif card.keyword == "INSTANCE":
            self.scope = self.instances[card["NAME"].upper()] = self._instance(card)
        elif card.keyword in ("ENDPART", "ENDINSTANCE"):
            self.scope = self.top
        elif card.keyword in _GENERATORS or (card.keyword == "SYSTEM" and card.data.strip()):
            raise Malformed(f"*{card.keyword} is not supported; list the nodes and elements")
        elif card.keyword == "NODE":
            self._add_to_set(card, "NSET", self.scope.part.add_nodes(card))
        elif card.keyword == "ELEMENT":
            if element_type(card["TYPE"]) is None and not is_lumped(card["TYPE"]):
                self.unknown_types.add(card["TYPE"].upper())
            self._add_to_set(card, "ELSET", self.scope.part.add_elements(card, self._notes))
        elif card.keyword in ("NSET", "ELSET"):
            entries = self._entries(card)
            self.scope.set(card.keyword, card[card.keyword]).entries.extend(entries)
        elif card.keyword == "SURFACE":
            self._add_surface(card)

    def _instance(self, card: AbaqusCard) -> _AbaqusScope:
        if (original := self.parts.get(card["PART"].upper())) is None:
            raise Malformed(f"part {card['PART']} is used but not defined")
        placement = [[float(cell or 0) for cell in row[:7]] for row in card.rows]
        placement = [line if len(line) == 7 else line[:3] for line in placement]
        part = AbaqusPart([*original.part.nodes], [*original.part.elements], placement)
        sets = {key: replace(x, entries=[*x.entries]) for key, x in original.sets.items()}
        return _AbaqusScope(card["NAME"], part, sets)

    def _add_to_set(self, card: AbaqusCard, kind: str, added: np.ndarray) -> None:
        if kind in card.options:
            self.scope.set(kind, card[kind]).entries.append(SetEntry(None, added))

    def _entries(self, card: AbaqusCard) -> list[SetEntry]:
        """Return what an *NSET or *ELSET card lists."""
        kind, owner = card.keyword, self.scope
        if "INSTANCE" in card.options:
            if card["INSTANCE"].upper() not in self.instances:
                raise Malformed(f"instance {card['INSTANCE']} is used but not defined")
            owner = self.instances[card["INSTANCE"].upper()]
        part = None if owner is self.scope else owner.part
        if kind == "NSET" and "ELSET" in card.options:
            return [x._replace(face="NODES") for x in self._named("ELSET", card["ELSET"], owner)]
        if re.search(rb"[^\d\s,]", card.data):
            words = (word for row in card.rows for word in row if word)
            return [x for word in words for x in self._named(kind, word, owner)]
        if "GENERATE" not in card.options:
            return [SetEntry(part, numbers(card.blank_separated, np.int64))]
        ranges = ([*(int(cell) for cell in row if cell), 1][:3] for row in card.rows)
        return [SetEntry(part, np.array([a, b, c or 1]), is_range=True) for a, b, c in ranges]

    def _add_surface(self, card: AbaqusCard) -> None:
        kind = {"ELEMENT": "ELSET", "NODE": "NSET"}.get(card.options.get("TYPE", "ELEMENT").upper())
        if kind is None or card.options.keys() & {"COMBINE", "CROP"}:
            self._notes.append(
                f"The surface {card['NAME']} is not made of faces or nodes, and is left out."
            )
            return
        for word, face, *_ in ([*row, ""] for row in card.rows):
            entries = self._named(kind, word, self.scope, for_surface=True)
            face = (face.upper() or "FREE") if kind == "ELSET" else ""
            target = self.scope.set("SURFACE" if kind == "ELSET" else kind, card["NAME"])
            target.entries.extend(x._replace(face=face or x.face) for x in entries)

    def _named(
        self, kind: str, word: str, owner: _AbaqusScope, for_surface: bool = False
    ) -> list[SetEntry]:
        """Return what a number or a set's name stands for, which may follow an instance's name."""
        prefix, _, rest = word.rpartition(".")
        if prefix.upper() in self.instances:
            owner, word = self.instances[prefix.upper()], rest
        part = None if owner is self.scope else owner.part
        if word.isdigit():
            return [SetEntry(part, np.array([int(word)], dtype=np.int64))]
        if (found := owner.sets.get((kind, word.upper()))) is None:
            self._notes.append(f"The set {word} is used but not defined, and is taken as empty.")
            return []
        found.is_helper |= for_surface and word.startswith("_")
        return [x._replace(part=x.part or part) for x in found.entries]
