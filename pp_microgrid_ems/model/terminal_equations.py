"""What a device sees of the equations of one instant: nodes and terminals.

Voltages are in per unit. A current is the power that it carries on one phase at nominal voltage.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import pyomo.core as pyo

from ..algebra.modelling import Block, Expr, total
from ..network.branches import SQRT3
from ..network.phases import GROUND, NEUTRAL, ROTATION, TO_PHASES, TO_SEQUENCES
from .legs import Legs
from .phasor import Phasor, combine, phasor_sum

# The conductors at its start and its end, and the nominal voltage across it.
_Leg = tuple[int, int, complex]
_WYE = tuple((k, GROUND, complex(ROTATION[k])) for k in range(3))
_DELTA = tuple((k, (k + 1) % 3, complex(ROTATION[k] - ROTATION[(k + 1) % 3])) for k in range(3))


@dataclass(frozen=True)
class Terminal:
    """What a unit puts into each leg of its node. Currents are stated only if they are asked for."""

    powers: list[Phasor]
    currents_squared: Callable[[], list[Expr]]
    neutral: Callable[[], Phasor] | None = None
    # If they are known without dividing the powers by the voltages.
    currents: list[Phasor] | None = None
    # The voltage that a grid-forming unit holds, if that lies behind an impedance.
    emf: Phasor | None = None


@dataclass
class TerminalEquations:
    """A balanced circuit has one phase, which stands for all three."""

    model: Block
    phase_count: int
    has_network: bool
    preferences: list[Expr] = field(default_factory=list)

    def variable(self, name: str, start: float = 0.0, bounds: tuple[Any, Any] = (None, None)) -> Expr:
        variable = self._list(name, pyo.VarList).add()
        variable.value = start
        variable.bounds = bounds
        return variable

    def current(self) -> Phasor:
        return Phasor(self.variable("current_mva"), self.variable("current_mva"))

    def equate(self, name: str, left: Expr | Phasor, right: Expr | Phasor) -> None:
        equations = self._list(name, pyo.ConstraintList)
        if isinstance(left, Phasor):
            equations.add(left.real == right.real)
            equations.add(left.imag == right.imag)
        else:
            equations.add(left == right)

    def all_phases(self, per_phase: Sequence[Expr]) -> Expr:
        """The total of three phases, also where one stands for all."""
        return total(per_phase) * (3 / self.phase_count)

    def _list(self, name: str, kind: Any) -> Any:
        if self.model.component(name) is None:
            self.model.add_component(name, kind())
        return self.model.component(name)


class Conductors:
    """The voltages of a bus, by conductor, and what the devices inject into them.

    Most conductors balance their power. One that `balances_current` may be at 0 pu, or may float.
    Its injections are conjugate currents.
    """

    def __init__(
        self,
        equations: TerminalEquations,
        voltages: dict[int, Phasor],
        balances_current: Collection[int] = (),
        grounded: Expr = 1.0,
    ) -> None:
        self.equations = equations
        self.voltages = voltages
        self.balances_current = balances_current
        self.grounded = grounded
        self.injections: dict[int, list[Phasor]] = {conductor: [] for conductor in voltages}
        self._nodes: dict[tuple[_Leg, ...], Node] = {}
        self.squares: dict[tuple[int, int], Expr] = {}

    def node(self, legs: tuple[_Leg, ...] = _WYE) -> Node:
        """As a device with these legs sees it. In a balanced circuit, all devices have three phases."""
        if self.equations.phase_count == 1:
            legs = _WYE[:1]
        if legs not in self._nodes:
            self._nodes[legs] = Node(self, legs)
        return self._nodes[legs]

    def inject_current(self, conductor: int, current: Phasor) -> None:
        if conductor != GROUND:
            self.injections[conductor].append(self.as_injection(conductor, current))

    def as_injection(self, conductor: int, current: Phasor) -> Phasor:
        return (
            current.conj()
            if conductor in self.balances_current
            else self.voltages[conductor] * current.conj()
        )

    def injected_mw(self) -> list[Expr]:
        return [
            (self.voltages[k] * injection if k in self.balances_current else injection).real
            for k, injections in self.injections.items()
            for injection in injections
        ]


class Node:
    """A bus as one device sees it. `voltages` are those across its legs, in per unit of their nominal value.

    A leg's current is the power that it carries at that voltage.
    """

    def __init__(self, conductors: Conductors, legs: tuple[_Leg, ...]) -> None:
        self._conductors = conductors
        self._legs = legs
        self.equations = conductors.equations
        self.grounded = conductors.grounded
        # The phase at which each leg starts.
        self.phases = [start for start, _, _ in legs]
        # How many legs the device really has.
        self.leg_count = len(legs) if self.equations.phase_count > 1 else 3
        self.voltages = []
        for start, end, nominal in legs:
            voltage = conductors.voltages[start]
            if end != GROUND:
                voltage = (voltage - conductors.voltages[end]) * (1 / abs(nominal))
            self.voltages.append(voltage)
        self._directions = [nominal / abs(nominal) for _, _, nominal in legs]

    @cached_property
    def sequences(self) -> list[Phasor]:
        """Zero, positive and negative. Fewer than three legs have only the positive."""
        if len(self.voltages) == 3:
            return [combine(row, self.voltages) for row in TO_SEQUENCES]
        return [Phasor(), combine(np.conj(self._directions) / len(self.voltages), self.voltages), Phasor()]

    @cached_property
    def _grounding_shares(self) -> list[complex]:
        """Of the current of an ideal grounding transformer. On two legs, it is an autotransformer."""
        if len(self._directions) == 2:
            return [self._directions[0], -self._directions[1]]
        return [1.0] * len(self._directions)

    @property
    def star_point_shift(self) -> Phasor:
        """The voltage that such a transformer holds at 0. On three legs, it is the zero sequence."""
        return combine(np.conj(self._grounding_shares) / len(self.voltages), self.voltages)

    def inject_grounding_current(self, current: Phasor) -> None:
        currents = [current * share for share in self._grounding_shares]
        self.inject(self._with_currents(currents).powers, currents)

    def inject(self, powers: Sequence[Phasor], currents: Sequence[Phasor] | None = None) -> None:
        for leg, power in enumerate(powers):
            if self._takes_power(leg):
                self._conductors.injections[self.phases[leg]].append(power)
            else:
                self._inject_current(leg, currents[leg] if currents else self._current(leg, power))

    def draw(self, leg: int, terms: Sequence[tuple[Phasor, float]]) -> Phasor:
        """Let a leg draw the sum of these powers, each times its voltage to an exponent. Returns that sum."""
        power = phasor_sum([nominal * self.magnitude(leg, exponent) for nominal, exponent in terms])
        if self._takes_power(leg):
            self._conductors.injections[self.phases[leg]].append(power * -1.0)
        else:
            parts = [nominal.conj() * self.magnitude(leg, exponent - 2) for nominal, exponent in terms]
            self._inject_current(leg, phasor_sum(parts) * self.voltages[leg] * -1.0)
        return power

    def magnitude(self, leg: int, exponent: float) -> Expr:
        """The leg's voltage, to a power."""
        if exponent == 0 or not self.equations.has_network:
            return 1.0
        if exponent == 2:
            return self.voltages[leg].squared()
        squares = self._conductors.squares
        key = self._legs[leg][:2]
        if key not in squares:
            squares[key] = self.equations.variable("leg_vm_squared", 1.0, (0.01, None))
            self.equations.equate("leg_voltage", squares[key], self.voltages[leg].squared())
        return squares[key] ** (exponent / 2)

    def equal_power(self, power: Phasor, is_delta: bool = False) -> Terminal:
        """A terminal that puts the same power into each leg. With `is_delta`, three legs are put in delta."""
        legs = [power * (1 / self.leg_count)] * len(self.voltages)
        if is_delta and len(legs) == 3:
            delta = self._conductors.node(_DELTA)
            in_legs = [delta._current(k, leg) * (1 / SQRT3) for k, leg in enumerate(legs)]
            return self._with_currents([in_legs[k] - in_legs[k - 1] for k in range(3)])

        def currents_squared() -> list[Expr]:
            return [leg.squared() * self.magnitude(k, -2) for k, leg in enumerate(legs)]

        def neutral() -> Phasor:
            inverses = [voltage * self.magnitude(k, -2) for k, voltage in enumerate(self.voltages)]
            return phasor_sum(inverses) * legs[0].conj() * self.grounded

        has_neutral = self.equations.phase_count > 1 and self._legs[0][1] >= NEUTRAL
        return Terminal(legs, currents_squared, neutral if has_neutral else None)

    def sequence_currents(self, power: Phasor, zero: Phasor, positive: Phasor, negative: Phasor) -> Terminal:
        """A terminal with these currents, which together must carry the power.

        With fewer than three legs, only the positive sequence counts.
        """
        if self.leg_count < 3:
            return self._carrying(power, [positive * direction for direction in self._directions])
        sequences = [zero, positive, negative]
        currents = [combine(row, sequences) for row in TO_PHASES[: len(self.voltages)]]
        carried = phasor_sum([v * i.conj() for v, i in zip(self.sequences, sequences, strict=True)]) * 3
        self.equations.equate("terminal_power", carried, power)
        return self._with_currents(currents, (lambda: zero * 3) if len(currents) == 3 else None)

    def voltage_source(self, power: Phasor, on: Expr, y0_mva: complex, y2_mva: complex) -> Terminal:
        """A positive-sequence source, which to the other sequences is an admittance (of all its legs)."""
        if len(self.voltages) == 1:
            return self.equal_power(power)
        positive = self.equations.current()
        if self.leg_count == 2:
            currents = []
            for voltage, direction in zip(self.voltages, self._directions, strict=True):
                unbalance = voltage - self.sequences[1] * direction
                currents.append(positive * direction + unbalance * complex(-y2_mva / 2) * on)
            return self._carrying(power, currents)
        zero = self.sequences[0] * complex(-y0_mva / 3) * on
        negative = self.sequences[2] * complex(-y2_mva / 3) * on
        return self.sequence_currents(power, zero, positive, negative)

    def source_behind(self, power: Phasor, on: Expr, z0_per_mva: complex, z1_per_mva: complex) -> Terminal:
        """A balanced source that holds its voltage behind an impedance, which may be as small as you like."""
        if not self.equations.has_network:
            return self.equal_power(power)
        currents = [Phasor(), self.equations.current(), Phasor()]
        for k, z_per_mva in ((0, z0_per_mva), (2, z1_per_mva)) if len(self.voltages) == 3 else ():
            currents[k] = self.equations.current()
            emf = self.sequences[k] + currents[k] * complex(3 * z_per_mva)
            self.equations.equate("source_impedance", emf * on + currents[k] * (1 - on), Phasor())
        terminal = self.sequence_currents(power, *currents)
        return replace(terminal, emf=self.sequences[1] + currents[1] * complex(3 * z1_per_mva))

    def _carrying(self, power: Phasor, currents: list[Phasor]) -> Terminal:
        has_neutral = self._legs[0][1] >= NEUTRAL
        terminal = self._with_currents(currents, (lambda: phasor_sum(currents)) if has_neutral else None)
        self.equations.equate("terminal_power", phasor_sum(terminal.powers), power)
        return terminal

    def _with_currents(self, currents: list[Phasor], neutral: Callable[[], Phasor] | None = None) -> Terminal:
        powers = [v * i.conj() for v, i in zip(self.voltages, currents, strict=True)]
        return Terminal(powers, lambda: [current.squared() for current in currents], neutral, currents)

    def _takes_power(self, leg: int) -> bool:
        start, end, _ = self._legs[leg]
        return end == GROUND and start not in self._conductors.balances_current

    def _current(self, leg: int, power: Phasor) -> Phasor:
        return power.conj() * self.voltages[leg] * self.magnitude(leg, -2)

    def _inject_current(self, leg: int, current: Phasor) -> None:
        start, end, nominal = self._legs[leg]
        self._conductors.inject_current(start, current * (1 / abs(nominal)))
        self._conductors.inject_current(end, current * (-1 / abs(nominal)))


def node_of_row(conductors: Conductors, legs: Legs, row: int) -> Node:
    own = zip(range(3), legs.ends[row].tolist(), legs.nominal_pu[row].tolist(), strict=True)
    return conductors.node(tuple(compress(own, legs.is_there[row])))


def add_leg_output(
    block: Any, name: str, powers: Mapping[int, tuple[Node, list[Phasor]]], rows: int, phases: range
) -> None:
    """An expression (row, leg, real or imaginary part), to be read from a solution."""

    def part(_: Any, row: int, phase: int, imaginary: int) -> Any:
        if row not in powers or phase not in powers[row][0].phases:
            return 0.0
        node, legs = powers[row]
        power = legs[node.phases.index(phase)]
        return power.imag if imaginary else power.real

    block.add_component(name, pyo.Expression(range(rows), phases, range(2), rule=part))
