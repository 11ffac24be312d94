"""Which conductors each bus has, and between which of them its voltage is measured."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ..data.errors import Finding
from ..inputs.tables import Table, Tables
from .branches import switched_rows
from .graph import components
from .phases import GROUND, NEUTRAL, PHASES, coils, conductor_numbers
from .transformers import grounded_windings
from .windings import SIDES, has_coils

_THREE_PHASES = np.array([True, True, True, False])


def conductor_mask(letters: np.ndarray) -> np.ndarray:
    """(row, conductor), from texts such as "bcn"."""
    masks = {text: np.isin(range(4), conductor_numbers(text.replace(" ", ""))) for text in set(letters)}
    return np.array([masks[text] for text in letters], bool).reshape(-1, 4)


def phase_letters(mask: np.ndarray) -> str:
    """Such as "b and c"."""
    return " and ".join(letter for letter, is_there in zip(PHASES, mask, strict=False) if is_there)


class Wiring:
    """It does not depend on switches, or on what is in service."""

    def __init__(self, tables: Tables) -> None:
        self._tables = tables
        line = tables["line"]
        is_by_conductor = (line["phases"] != "") & (line["phases"] != "abc")
        is_by_conductor |= line["r_matrix_ohm_per_km"].astype(bool) | (line["to_phases"] != "")
        # Whether all is given by sequence data, so that a balanced load gives balanced voltages.
        self.is_symmetrical = not (
            is_by_conductor.any()
            or has_coils(tables["trafo"]).any()
            or has_coils(tables["trafo3w"]).any()
            or not np.isin(tables["bus"]["phases"], ("", "abc")).all()
        )
        self._count = len(tables["bus"])

    def ends(self) -> Iterator[tuple[Table, str, np.ndarray]]:
        """Each column that puts a branch or the utility at a bus, with the conductors that it needs there."""
        tables = self._tables
        line = tables["line"]
        phases = np.where(line["phases"] == "", "abc", line["phases"])
        yield line, "from_bus", conductor_mask(phases)
        yield line, "to_bus", conductor_mask(np.where(line["to_phases"] == "", phases, line["to_phases"]))
        for name, sides in SIDES.items():
            rows = tables[name]
            for side in sides:
                yield (
                    rows,
                    f"{side}_bus",
                    conductor_mask(np.where(has_coils(rows), rows[f"{side}_coils"], "abc")),
                )
        for name, column in (("impedance", "from_bus"), ("impedance", "to_bus"), ("ext_grid", "bus")):
            yield tables[name], column, np.tile(_THREE_PHASES, (len(tables[name]), 1))

    @cached_property
    def _switched_pairs(self) -> np.ndarray:
        switch = self._tables["switch"]
        pairs = np.column_stack([switch["bus"], switched_rows(self._tables)])
        return pairs[(switch["et"] == "b") & (pairs >= 0).all(axis=1)]

    @cached_property
    def has_conductor(self) -> np.ndarray:
        """(bus, conductor). A bus with no `phases` of its own has those of its branches."""
        if self.is_symmetrical:
            return np.tile(_THREE_PHASES, (self._count, 1))
        given = self._tables["bus"]["phases"]
        found = conductor_mask(given)
        for rows, column, needed in self.ends():
            np.logical_or.at(found, rows[column], needed)
        group = components(self._count, self._switched_pairs.tolist())
        of_group = np.zeros((self._count, 4), bool)
        np.logical_or.at(of_group, group, found)
        found = np.where(found.any(axis=1, keepdims=True), found, of_group[group])
        found[~found.any(axis=1)] = _THREE_PHASES
        # A neutral wire is solidly grounded at a source's star point, unless the bus says otherwise.
        is_solid = np.isnan(self._tables["bus"]["rn_ohm"]) & np.isnan(self._tables["bus"]["xn_ohm"])
        found[self._has_star_point & is_solid, NEUTRAL] = False
        return np.where((given != "")[:, None], conductor_mask(given), found)

    @cached_property
    def _has_star_point(self) -> np.ndarray:
        found = np.zeros(self._count, bool)
        for buses in (self._tables["ext_grid"]["bus"], self._tables["gen"]["bus"]):
            found[buses] = True
        found[grounded_windings(self._tables)] = True
        return found

    @cached_property
    def has_neutral_wire(self) -> np.ndarray:
        """Elsewhere, a conductor "n" is only a star point that floats."""
        found = np.zeros(self._count, bool)
        if not self.is_symmetrical:
            for rows, column, needed in self.ends():
                if rows.name == "line":
                    found[rows[column][needed[:, NEUTRAL]]] = True
        return found & self.has_conductor[:, NEUTRAL]

    @cached_property
    def _systems(self) -> tuple[np.ndarray, np.ndarray]:
        """Buses that lines join belong to one system. The windings that end in it say of what kind it is."""
        if self.is_symmetrical:
            return np.zeros(self._count, bool), np.zeros(self._count, bool)
        tables = self._tables
        pairs = [
            np.column_stack([tables[name]["from_bus"], tables[name]["to_bus"]])
            for name in ("line", "impedance")
        ]
        system = components(self._count, np.concatenate([*pairs, self._switched_pairs]).tolist())
        has_delta = np.zeros(self._count, bool)
        # The phases at which a coil to the neutral or to ground starts, and those at which one ends.
        starts = np.zeros((self._count, 3), bool)
        ends = np.zeros((self._count, 3), bool)
        starts[system[self._has_star_point]] = True
        for name, sides in SIDES.items():
            rows = tables[name].take(has_coils(tables[name]))
            for side in sides:
                for number, connection in zip(
                    system[rows[f"{side}_bus"]], rows[f"{side}_coils"], strict=True
                ):
                    for start, end in coils(connection):
                        if max(start, end) < NEUTRAL:
                            has_delta[number] = True
                        elif min(start, end) < NEUTRAL:
                            (starts if start < end else ends)[number, min(start, end)] = True
        is_three_wire = has_delta & ~(starts | ends).all(axis=1)
        is_split = ~is_three_wire & (starts.sum(axis=1) == 1) & (ends.sum(axis=1) == 1)
        return is_three_wire[system], is_split[system]

    @property
    def is_three_wire(self) -> np.ndarray:
        """Which buses are fed in delta. Only their voltages from phase to phase mean anything."""
        return self._systems[0]

    @property
    def is_split_phase(self) -> np.ndarray:
        """Which buses lie behind a centre tap, so that their two phases are in opposition."""
        return self._systems[1]

    def findings(self) -> Iterator[Finding]:
        if self.is_symmetrical:
            return
        for rows, column, needed in self.ends():
            yield from self.lacking_phases(rows, column, rows[column], needed)
        switch = self._tables["switch"]
        has_impedance = (switch["et"] == "b") & (switch["z_ohm"] > 0)
        far = np.where(has_impedance, switched_rows(self._tables), switch["bus"])
        is_plain = (self.has_conductor == _THREE_PHASES).all(axis=1)
        cause = "a switch with z_ohm needs three phases and no neutral wire at both buses."
        is_wrong = has_impedance & ~(is_plain[switch["bus"]] & is_plain[far])
        yield from switch.findings(is_wrong, "z_ohm", cause, "Set z_ohm to 0, or use a line.")

    def lacking_phases(
        self, rows: Table, column: str, buses: np.ndarray, needed: np.ndarray
    ) -> Iterator[Finding]:
        """`needed` is (row, conductor). A neutral that a bus lacks is grounded there, and is no fault."""
        has_phase = self.has_conductor[buses, :NEUTRAL]
        lacking = needed[:, :NEUTRAL] & ~has_phase
        for row in np.flatnonzero(lacking.any(axis=1)).tolist():
            cause = (
                f"it needs phase {phase_letters(lacking[row])}, but {self._tables['bus'].label(buses[row])} "
                f"has only {phase_letters(has_phase[row]) or 'a neutral'}."
            )
            yield rows.finding(row, column, cause, "Correct its phases, its bus, or the phases of that bus.")

    def at_bus(self, bus: int, conductors: list[int]) -> list[int]:
        """The conductors, with ground for a neutral that the bus lacks."""
        has_neutral = self.has_conductor[bus, NEUTRAL]
        return [GROUND if k == NEUTRAL and not has_neutral else k for k in conductors]
