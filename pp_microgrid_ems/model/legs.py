"""How each load or unit is connected to the conductors of its bus."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from ..data.errors import Finding
from ..inputs.tables import Column, Table
from ..network.branches import EACH_ONCE, SQRT3
from ..network.phases import GROUND, NEUTRAL, ROTATION
from ..network.wiring import Wiring, conductor_mask

PHASES_COLUMN = Column("phases", "", pattern=(EACH_ONCE + "[abc]{1,3}[ng]?", '"abc", "b" or "ab"'))


@dataclass(frozen=True)
class Legs:
    """A leg runs from a phase to the neutral or to ground. In delta, it runs to the next phase.

    Arrays with a second axis have a value for the leg that starts at each of the three phases.
    """

    bus: np.ndarray
    is_there: np.ndarray
    ends: np.ndarray  # The conductor at which each leg ends.
    nominal_pu: np.ndarray  # The phasor across each leg, when phase a is at 1 pu.

    @classmethod
    def of(cls, wiring: Wiring, bus: np.ndarray, phases: np.ndarray, is_delta: np.ndarray) -> Legs:
        """Without `phases`, a row has all those of its bus."""
        has_conductor = wiring.has_conductor[bus]
        has_phase = np.where((phases != "")[:, None], conductor_mask(phases), has_conductor)[:, :NEUTRAL]
        last_letter = np.array([text[-1:] for text in phases], object)
        is_to_neutral = np.where(last_letter == "n", has_conductor[:, NEUTRAL], wiring.has_neutral_wire[bus])
        star_point = np.where(is_to_neutral & (last_letter != "g"), NEUTRAL, GROUND)
        ends = np.where(is_delta[:, None], [1, 2, 0], star_point[:, None])
        is_there = has_phase & (np.roll(has_phase, -1, axis=1) | ~is_delta[:, None])

        # Behind a centre tap, the second phase is opposite to the first.
        opposed = np.where(np.cumsum(has_conductor[:, :NEUTRAL], axis=1) > 1, -1.0, 1.0)
        phasors = np.where(wiring.is_split_phase[bus, None], opposed, ROTATION)
        across = phasors - np.roll(phasors, -1, axis=1) * is_delta[:, None]
        return cls(bus, is_there, ends, np.where(is_there & (across != 0), across, 1.0))

    @classmethod
    def join(cls, parts: Sequence[Legs]) -> Legs:
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))

    @cached_property
    def count(self) -> np.ndarray:
        return self.is_there.sum(axis=1)

    @cached_property
    def are_three_phase(self) -> bool:
        return bool(self.is_there.all())

    @cached_property
    def share(self) -> np.ndarray:
        """Of a power that is spread evenly."""
        return self.is_there / self.count.clip(1)[:, None]

    @cached_property
    def needed(self) -> np.ndarray:
        """The phases that each row is connected to."""
        return self.is_there | np.roll(self.is_there & (self.ends < NEUTRAL), 1, axis=1)

    def voltages_pu(self, bus_voltages: np.ndarray) -> np.ndarray:
        """Across each leg, in per unit of its nominal value. `bus_voltages` is (bus, conductor)."""
        *steps, _, width = bus_voltages.shape
        at_rows = np.zeros((*steps, len(self.bus), GROUND + 1), complex)
        at_rows[..., :width] = bus_voltages[..., self.bus, :]
        across = at_rows[..., :NEUTRAL] - at_rows[..., np.arange(len(self.bus))[:, None], self.ends]
        return np.where(self.is_there, across / np.abs(self.nominal_pu), np.nan)

    def conjugate_currents_mva(self, leg_mva: np.ndarray, bus_voltages: np.ndarray) -> np.ndarray:
        """By conductor, for powers given as (..., row, leg). Times its voltage, it is a conductor's power."""
        with np.errstate(all="ignore"):
            in_legs = np.nan_to_num(leg_mva / (self.voltages_pu(bus_voltages) * np.abs(self.nominal_pu)))
        found = -np.einsum("...rl,rlc->...rc", in_legs, np.eye(GROUND + 1)[self.ends])
        found[..., :NEUTRAL] += in_legs
        return found[..., : bus_voltages.shape[-1]]

    def conductor_mva(self, leg_mva: np.ndarray, bus_voltages: np.ndarray) -> np.ndarray:
        """The powers of the legs as those of the conductors."""
        if bus_voltages.shape[-1] == NEUTRAL and (self.ends == GROUND).all():
            return leg_mva
        at_rows = np.nan_to_num(bus_voltages[..., self.bus, :])
        return at_rows * self.conjugate_currents_mva(leg_mva, bus_voltages)

    def rated_pu(self, rated_kv: np.ndarray, bus_kv: np.ndarray) -> np.ndarray:
        """A rated voltage in per unit of the legs' nominal one, and 1 where it is NaN.

        It is that from phase to phase, unless the row has a single leg.
        """
        is_wye = (self.count > 1) & (self.ends[:, 0] >= NEUTRAL)
        nominal_kv = np.abs(self.nominal_pu).max(axis=1) * bus_kv[self.bus] / SQRT3
        return np.nan_to_num(rated_kv / np.where(is_wye, SQRT3, 1) / nominal_kv, nan=1.0)

    def findings(self, wiring: Wiring, rows: Table, part: slice | np.ndarray) -> Iterator[Finding]:
        """For the rows of one table, which are this `part` of all."""
        yield from wiring.lacking_phases(rows, "phases", self.bus[part], self.needed[part])
        cause = 'its type is "delta", but it has only one phase.'
        yield from rows.findings((self.count == 0)[part], "phases", cause, 'Give two, or make it "wye".')
