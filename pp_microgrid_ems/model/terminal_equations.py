"""What a device sees of the equations of one instant: phasors, nodes and terminals.

Voltages are in per unit. A current is the power that it carries on one phase at nominal voltage.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import pyomo.core as pyo

from ..algebra.modelling import Block, Expr, total
from ..network.phases import TO_PHASES, TO_SEQUENCES


@dataclass(frozen=True)
class Phasor:
    """A complex quantity whose parts are Pyomo expressions. The other operand may be a number."""

    real: Expr = 0.0
    imag: Expr = 0.0

    def __add__(self, other: Phasor) -> Phasor:
        return Phasor(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: Phasor) -> Phasor:
        return Phasor(self.real - other.real, self.imag - other.imag)

    def __mul__(self, other: Any) -> Phasor:
        if not isinstance(other, Phasor | complex):
            return Phasor(self.real * other, self.imag * other)
        if isinstance(other, complex):
            other = Phasor(float(other.real), float(other.imag))
        real = self.real * other.real - self.imag * other.imag
        imag = self.real * other.imag + self.imag * other.real
        return Phasor(real, imag)

    def conj(self) -> Phasor:
        return Phasor(self.real, -self.imag)

    def squared(self) -> Expr:
        """The square of the magnitude."""
        return self.real**2 + self.imag**2


def phasor_sum(phasors: Sequence[Phasor]) -> Phasor:
    return Phasor(total(p.real for p in phasors), total(p.imag for p in phasors))


def combine(factors: Any, phasors: Sequence[Phasor]) -> Phasor:
    """The sum of the phasors, each times its complex factor."""
    return phasor_sum([phasor * complex(factor) for factor, phasor in zip(factors, phasors, strict=True)])


@dataclass(frozen=True)
class Terminal:
    """What a unit puts into each phase of its node. Currents are stated only if they are asked for."""

    powers: list[Phasor]
    currents_squared: Callable[[], list[Expr]]
    neutral: Callable[[], Phasor] | None = None


@dataclass
class TerminalEquations:
    """A balanced circuit has one phase, which stands for all three."""

    model: Block
    phase_count: int
    has_network: bool
    node_of_bus: dict[int, Node] = field(default_factory=dict)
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


class Node:
    """A leg runs from a phase to ground or, in delta, to the next phase."""

    def __init__(self, equations: TerminalEquations, voltages: list[Phasor], grounded: Expr = 1.0) -> None:
        self.equations = equations
        self.voltages = voltages
        self.grounded = grounded
        self.injections: list[list[Phasor]] = [[] for _ in voltages]
        self._squares: dict[tuple[bool, int], Expr] = {}
        if len(voltages) == 1:
            self.sequences = [Phasor(), voltages[0], Phasor()]
        else:
            self.sequences = [combine(row, voltages) for row in TO_SEQUENCES]

    def inject(self, powers: Sequence[Phasor]) -> None:
        for injections, power in zip(self.injections, powers, strict=True):
            injections.append(power)

    def magnitude(self, is_delta: bool, leg: int, exponent: int) -> Expr:
        """The leg's voltage, in per unit of its nominal value, to a power."""
        if exponent == 0 or not self.equations.has_network:
            return 1.0
        is_delta = is_delta and len(self.voltages) == 3
        square = self._across(leg).squared() / 3 if is_delta else self.voltages[leg].squared()
        if exponent == 2:
            return square
        if (is_delta, leg) not in self._squares:
            self._squares[is_delta, leg] = self.equations.variable("leg_vm_squared", 1.0, (0.01, None))
            self.equations.equate("leg_voltage", self._squares[is_delta, leg], square)
        return self._squares[is_delta, leg] ** (exponent / 2)

    def phase_powers(self, is_delta: bool, legs: list[Phasor]) -> list[Phasor]:
        if not is_delta or len(legs) == 1:
            return legs
        return [v * i.conj() for v, i in zip(self.voltages, self._line_currents(legs), strict=True)]

    def equal_power(self, power: Phasor, is_delta: bool = False) -> Terminal:
        """A terminal that puts a third of the power into each leg."""
        legs = [power * (1 / 3)] * len(self.voltages)
        if is_delta and len(legs) == 3:
            powers = self.phase_powers(True, legs)
            return Terminal(powers, lambda: [i.squared() for i in self._line_currents(legs)])

        def currents_squared() -> list[Expr]:
            return [leg.squared() * self.magnitude(False, k, -2) for k, leg in enumerate(legs)]

        def neutral() -> Phasor:
            inverses = [voltage * self.magnitude(False, k, -2) for k, voltage in enumerate(self.voltages)]
            return phasor_sum(inverses) * legs[0].conj() * self.grounded

        return Terminal(legs, currents_squared, neutral if len(legs) == 3 else None)

    def sequence_currents(self, power: Phasor, zero: Phasor, positive: Phasor, negative: Phasor) -> Terminal:
        """A terminal with these currents, which together must carry the power."""
        sequences = [zero, positive, negative]
        currents = [combine(row, sequences) for row in TO_PHASES[: len(self.voltages)]]
        carried = phasor_sum([v * i.conj() for v, i in zip(self.sequences, sequences, strict=True)]) * 3
        self.equations.equate("terminal_power", carried, power)
        powers = [v * i.conj() for v, i in zip(self.voltages, currents, strict=True)]

        def currents_squared() -> list[Expr]:
            return [current.squared() for current in currents]

        def neutral() -> Phasor:
            return zero * 3

        return Terminal(powers, currents_squared, neutral if len(currents) == 3 else None)

    def voltage_source(self, power: Phasor, on: Expr, y0_mva: complex, y2_mva: complex) -> Terminal:
        """A positive-sequence source, which to the other sequences is an admittance (of three phases)."""
        if len(self.voltages) == 1:
            return self.equal_power(power)
        zero = self.sequences[0] * complex(-y0_mva / 3) * on
        negative = self.sequences[2] * complex(-y2_mva / 3) * on
        return self.sequence_currents(power, zero, self.equations.current(), negative)

    def _across(self, leg: int) -> Phasor:
        return self.voltages[leg] - self.voltages[(leg + 1) % 3]

    def _line_currents(self, legs: list[Phasor]) -> list[Phasor]:
        leg_currents = []
        for leg, power in enumerate(legs):
            leg_currents.append(power.conj() * self._across(leg) * (self.magnitude(True, leg, -2) / 3))
        return [leg_currents[k] - leg_currents[k - 1] for k in range(3)]


def add_phasor_output(block: Any, name: str, phasors: list[list[Phasor]], phases: range) -> None:
    """An expression (row, phase, real or imaginary part), to be read from a solution."""

    def part(_: Any, row: int, phase: int, imaginary: int) -> Any:
        return phasors[row][phase].imag if imaginary else phasors[row][phase].real

    block.add_component(name, pyo.Expression(range(len(phasors)), phases, range(2), rule=part))
