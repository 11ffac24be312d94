"""One element of an OpenDSS circuit, and the rows that the elements become."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...network.phases import GROUND, NEUTRAL
from .script import Engine

Row = dict[str, Any]
LETTERS = "abcng"


class NotModelled(Exception):
    """Says what about an element has no counterpart here."""

    def __init__(self, cause: str, remedy: str = "Remove it, or give it enabled=no.") -> None:
        super().__init__(cause)
        self.remedy = remedy


@dataclass
class Element:
    """It holds what was so in the solved circuit. Its methods read the engine, in which it must be active."""

    engine: Engine
    kind: str
    name: str
    is_enabled: bool
    # For each terminal: whether all of its phases are open, and whether any is.
    is_open: list[bool] = field(default_factory=list)
    is_partly_open: bool = False
    drawn_mva: complex = 0j
    closed_steps: int = 0

    @property
    def label(self) -> str:
        return f"{self.kind}.{self.name}"

    @property
    def in_service(self) -> bool:
        return self.is_enabled and not any(self.is_open)

    def activate(self) -> None:
        self.engine.Circuit.SetActiveElement(self.label)

    def text(self, name: str) -> str:
        return str(self.engine.Properties.Value(name)).strip().lower()

    def number(self, name: str) -> float:
        return float(self.text(name) or "nan")

    def flag(self, name: str) -> bool:
        return self.text(name)[:1] in ("y", "t")

    @property
    def phase_count(self) -> int:
        return int(self.engine.CktElement.NumPhases())

    @property
    def buses(self) -> list[str]:
        return [name.partition(".")[0].lower() for name in self.engine.CktElement.BusNames()]

    @property
    def conductors(self) -> np.ndarray:
        """Our numbers of the conductors that it is connected to, (terminal, wire)."""
        nodes = np.reshape(self.engine.CktElement.NodeOrder(), (self.engine.CktElement.NumTerminals(), -1))
        if nodes.max() > NEUTRAL + 1:
            raise NotModelled(f"it is connected to node {nodes.max()}, and a bus has only the nodes 1 to 4")
        return np.where(nodes == 0, GROUND, nodes - 1)

    @property
    def admittance_siemens(self) -> np.ndarray:
        values = np.array(self.engine.CktElement.YPrim(), float).view(complex)
        return values.reshape(-1, round(len(values) ** 0.5)).T


class Rows:
    """The rows of each table so far. Buses are known by name."""

    def __init__(self, f_hz: float, supply_mva: float) -> None:
        self.f_hz = f_hz
        self.supply_mva = supply_mva
        self.tables: defaultdict[str, list[Row]] = defaultdict(list)
        self.bus_index: dict[str, int] = {}
        # The table and the index of each element's first row.
        self.made_of: dict[str, tuple[str, int]] = {}
        self.neutral_siemens: defaultdict[int, complex] = defaultdict(complex)
        self.remarks: defaultdict[str, list[str]] = defaultdict(list)

    def add(self, table: str, element: Element, /, **columns: Any) -> int:
        index = len(self.tables[table])
        self.tables[table].append({"name": element.name} | columns)
        self.made_of.setdefault(element.label, (table, index))
        return index

    def bus(self, index: int) -> Row:
        return self.tables["bus"][index]

    def buses_of(self, element: Element) -> list[int]:
        return [self.bus_index[name] for name in element.buses]

    def ground_star_point(self, element: Element, bus: int, conductor: int) -> None:
        """By its `rneut` and `xneut`. A negative resistance leaves it open."""
        z_ohm = complex(element.number("rneut"), element.number("xneut"))
        if z_ohm.real < 0 or conductor == GROUND:
            return
        if conductor != NEUTRAL:
            raise NotModelled("its star point is grounded, and is on a phase")
        # This is OpenDSS's own value for a solid ground.
        self.neutral_siemens[bus] += 1 / z_ohm if z_ohm else 1e6


def letters(conductors: Any) -> str:
    return "".join(LETTERS[conductor] for conductor in conductors)


def connections(legs: list[tuple[int, int]], bus: Row) -> list[tuple[Row, int]]:
    """The `phases` and `type` of as few rows as can hold these equal legs, each with its number of legs."""
    legs = [(min(leg), max(leg)) for leg in legs]
    if any(start >= NEUTRAL or start == end for start, end in legs):
        raise NotModelled("one of its legs is at no phase, or is shorted")
    starts = sorted({start for start, _ in legs})
    ends = {end for _, end in legs}
    if len(ends) == 1 and min(ends) >= NEUTRAL and len(starts) == len(legs):
        star_point = LETTERS[min(ends)] * ("n" in bus["phases"])
        return [({"phases": letters(starts) + star_point, "type": "wye"}, len(legs))]
    if sorted(legs) == [(0, 1), (0, 2), (1, 2)]:
        return [({"phases": "abc", "type": "delta"}, 3)]
    if len(legs) == 1:
        return [({"phases": letters(legs[0]), "type": "delta"}, 1)]
    return [connections([leg], bus)[0] for leg in legs]
