"""What a device or an extension sees of a problem over the horizon."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pyomo.core as pyo

from ..algebra.modelling import Block, Expr, parameter, total, total_over
from ..algebra.program import Instance
from ..algebra.templates import Groups, Lookup
from ..data.horizon import Horizon
from ..data.settings import Settings
from .islands import Islands
from .units import Units

OfStep = Callable[..., Expr]


# With the objective "renewables", the weight of money against energy at the highest price.
_WEIGHT_OF_MONEY = 0.02
# Among the preferences. It must weigh less than a battery's cycle.
_WEIGHT_OF_DELAY = 0.08


@dataclass
class Dispatch:
    """The unit commitment and the OPF state the same constraints through this.

    In the OPF (`is_exact`) the commitment is given, and costs and losses are not linearised.
    The lists and dicts collect the devices' terms, each a function of the step.
    """

    model: Block
    horizon: Horizon
    settings: Settings
    units: Units
    islands: Islands
    is_exact: bool

    tracks_energy: bool = True
    holds_reserve: bool = False
    committable: list[int] = field(default_factory=list)
    renewables: list[int] = field(default_factory=list)
    has_scenarios: bool = False
    has_margins: bool = False

    # How many identical engines a unit represents, if not just itself. It is 0 for those represented.
    counts: dict[int, int] = field(default_factory=dict)
    # The names of the binary variables from `add_mode`.
    modes: list[str] = field(default_factory=list)
    # For each unit, its indices into `forward_mw` and `backward_mw`. Only a two-way unit has any.
    pieces: Groups = field(default_factory=Groups)
    # By the unit that causes them, or by None.
    costs_eur: dict[int | None, list[OfStep]] = field(default_factory=lambda: defaultdict(list))
    # Small terms that only decide between plans of equal cost.
    preferences_mw: list[OfStep] = field(default_factory=list)
    # By unit, for those whose reserve or footroom is limited by more than their power.
    reserves_mw: dict[int, OfStep] = field(default_factory=dict)
    footrooms_mw: dict[int, OfStep] = field(default_factory=dict)
    # Of the step and the island: how far a scenario may take the demand above the plan.
    rise_mw: OfStep = lambda t, k: 0
    # Money that no one unit causes, over the whole horizon.
    other_costs_eur: list[Expr] = field(default_factory=list)
    # The numbers that fill the model, once it is built.
    instance: Instance = field(init=False)

    def __post_init__(self) -> None:
        units = range(len(self.units))
        self.is_committable = Lookup(np.isin(units, self.committable))
        self._has_terms = Lookup([self.counts.get(u, 1) > 0 for u in units])
        self._is_dispatched = Lookup(self.units.is_dispatched)
        self._hours = Lookup(self.horizon.hours)

    @property
    def followed_steps(self) -> int:
        """How many steps the plant will follow before there is a new plan."""
        return self.horizon.steps_within(60 * (self.settings.replan_minutes or 0))

    @property
    def opf_steps(self) -> int:
        """How many of the horizon's steps the OPF covers."""
        return len(self.horizon.first(self.settings.opf_steps))

    @property
    def money_weight(self) -> float:
        return _WEIGHT_OF_MONEY if self.settings.objective == "renewables" else 1

    def has_terms(self, unit: int) -> bool:
        """False for an engine that an identical one stands for."""
        return bool(self._has_terms[unit])

    @property
    def knows_ratings(self) -> bool:
        return self.holds_reserve or self.has_margins or self.settings.frequency is not None

    @property
    def steps(self) -> range:
        return range(len(self.horizon))

    def add_mode(self, block: Block, name: str, rows: range, highest: Any = None) -> Any:
        """A binary for each step and row, which the unit commitment chooses and the OPF is given."""

        def bounds(_: Block, t: int, row: int) -> tuple[int, Expr]:
            upper = 1 if highest is None else highest[t, row]
            return 0, upper

        if self.is_exact:
            mode = parameter(self.steps, rows)
        else:
            mode = pyo.Var(self.steps, rows, within=pyo.Integers, bounds=bounds)
        block.add_component(name, mode)
        self.modes.append(mode.name)
        return mode

    def hours(self, t: int) -> float:
        return self._hours[t]

    def charge(self, units: Iterable[int | None], eur_per_h: OfStep) -> None:
        """Add a cost per hour, as a function of the step and the unit."""
        self.charge_once(units, lambda t, unit: self.hours(t) * eur_per_h(t, unit))

    def charge_once(self, units: Iterable[int | None], eur: OfStep) -> None:
        """Add a cost that does not grow with the step's length."""
        for unit in units:
            self.costs_eur[unit].append(eur)

    def prefer_later(self, units: list[int], power_mw: OfStep) -> None:
        """Between equal costs, have this power of the step and the unit in a later step."""
        self.preferences_mw.append(
            lambda t: _WEIGHT_OF_DELAY * (1 - t / len(self.steps)) * total_over(units, partial(power_mw, t))
        )

    def count_charges(self) -> int:
        return sum(map(len, self.costs_eur.values())) + len(self.other_costs_eur)

    def cost_eur(self, units: Iterable[int | None]) -> Expr:
        """Over the whole horizon."""
        charged = defaultdict(list)
        for unit in units:
            for eur in self.costs_eur.get(unit, ()):
                charged[eur].append(unit)
        return total(total_over(own, partial(eur, t)) for eur, own in charged.items() for t in self.steps)

    def output(self, t: int, unit: int) -> Expr:
        return self.model.output_mw[t, unit] if self.has_terms(unit) else 0

    def on(self, t: int, unit: int) -> Expr:
        if not self.has_terms(unit):
            return 0
        if self.is_committable[unit]:
            return self.model.committed[t, unit]
        return self.model.available[t, unit]

    def headroom(self, t: int, unit: int) -> Expr:
        return self.model.rated_max_mw[t, unit] * self.on(t, unit) - self.output(t, unit)

    def footroom(self, t: int, unit: int) -> Expr:
        return self.output(t, unit) - self.model.rated_min_mw[t, unit] * self.on(t, unit)

    def forward(self, t: int, unit: int) -> Expr:
        """The positive part of a two-way unit's output, and the whole output of any other dispatched unit."""
        if not self.pieces[unit]:
            # No plan can change what a unit does that is not dispatched.
            return self.output(t, unit) if self._is_dispatched[unit] else 0
        return total(self.model.forward_mw[t, piece] for piece in self.pieces[unit])

    def backward(self, t: int, unit: int) -> Expr:
        """The size of the negative part, and 0 for a unit that is not two-way."""
        return total(self.model.backward_mw[t, piece] for piece in self.pieces[unit])
