"""Complex quantities in a model that knows only real ones."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ..algebra.modelling import Expr, total, weighted_total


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
    real: list[tuple[float, Expr]] = []
    imag: list[tuple[float, Expr]] = []
    for factor, phasor in zip(map(complex, factors), phasors, strict=True):
        real += (factor.real, phasor.real), (-factor.imag, phasor.imag)
        imag += (factor.real, phasor.imag), (factor.imag, phasor.real)
    return Phasor(weighted_total(real), weighted_total(imag))
