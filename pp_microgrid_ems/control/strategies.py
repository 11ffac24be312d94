"""Load following and cycle charging: the rules that sites run on without an EMS, on the same plant."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..data.settings import Settings
from ..model.microgrid import Microgrid
from ..model.operating_limits import OperatingLimits
from ..model.operating_point import OperatingPoint
from ..model.state import State
from ..powerflow.reading import TOLERANCE, overload_mva
from ..solvers.failure import SolveError
from .balance import Balance, point_at, ramp_range_mw, range_mw
from .decision import Decision
from .fallback import shed_by_rule
from .merit_order import MeritOrder

_MOST_CHOICES = 8
_MOST_MEASUREMENTS = 6
# Not all of a current is active, so more power must go than the rating is passed by.
_EASING = 1.5


class Rule:
    """For one step. As a real controller does, it measures the plant.

    So it covers the losses, shares reactive power by size, and relieves a unit that is past its
    rating, by another engine if need be.
    """

    def __init__(
        self,
        grid: Microgrid,
        actual: OperatingLimits,
        state: State,
        settings: Settings,
        measure: Callable[..., OperatingPoint],
    ) -> None:
        self._grid = grid
        self._actual = actual

        self._state = state
        self._measure = measure
        hours = float(actual.clock.hours[0])
        self._tolerance_mw = TOLERANCE * actual.power_scale_mw
        low, high = range_mw(grid, actual, state, hours, actual.available[0])
        self._ramp_mw = ramp_range_mw(actual, state, hours)
        self._limits_mw = np.clip(self._ramp_mw[0], low, high), np.clip(self._ramp_mw[1], low, high)
        self._islands = {
            label: MeritOrder(grid, actual, state, settings, self._limits_mw, label)
            for label in actual.energisations[0].islands
        }
        # What each island draws beyond its nominal demand, with all losses.
        self._extra_mw = dict.fromkeys(self._islands, 0.0)

    def decide(self) -> Decision:
        too_few_mva = dict.fromkeys(self._islands, 0.0)
        tried: list[bytes] = []
        measured: OperatingPoint | None = None
        while len(tried) < _MOST_CHOICES and len(set(tried)) == len(tried):
            sets = {k: order.choose(self._extra_mw[k], too_few_mva[k]) for k, order in self._islands.items()}
            tried.append(b"".join(running.tobytes() for running in sets.values()))
            if tried[-1] in tried[-2:-1]:
                break
            measured = None
            with suppress(SolveError):
                measured = self._eased(sets)
            for k, order in self._islands.items():
                if not measured or overload_mva(measured) @ order.is_in_island:
                    too_few_mva[k] = order.forming_mva(sets[k])
        if not measured:
            return self._decision(sets, self._actual.least_q_mvar[0])
        decision = self._decision(sets, measured.q_mvar)
        return replace(decision, planned=replace(decision.planned, phases=measured.phases))

    def _eased(self, sets: dict[int, np.ndarray]) -> OperatingPoint:
        """A unit that is past its rating hands power to the others, if that helps and they have the room."""
        units = self._actual.units
        most_mw = np.full(len(units), np.inf)
        for _ in range(_MOST_MEASUREMENTS):
            point = self._settled(sets, most_mw)
            excess_mva = overload_mva(point)
            if np.isfinite(most_mw).any() and point.served.min(initial=1) < 1:
                break
            if not excess_mva.any():
                return point
            eased_mw = units.injects * point.output_mw - _EASING * excess_mva
            most_mw = np.where(excess_mva > 0, eased_mw, most_mw)
        return self._settled(sets, np.inf)

    def _settled(self, sets: dict[int, np.ndarray], most_mw: np.ndarray | float) -> OperatingPoint:
        """One node of each island holds the voltage. The others' voltages are what sharing makes them."""
        units = self._actual.units
        low, high = (limit[0] for limit in self._actual.q_limits_mvar)
        node = self._actual.energisations[0].network.node_of_bus[units.bus]
        holds = units.keeps_vm_pu.copy()
        weights = {}
        for k, running in sets.items():
            self._islands[k].hold_below(most_mw)
            size_mva = units.size_mva * (running & units.forms_grid)
            if not (running & units.keeps_vm_pu).any():
                holds |= node == node[size_mva.argmax()]
            if size_mva.any() and not (running & units.is_utility).any():
                weights[k] = size_mva / size_mva.sum()
        q_mvar = self._actual.least_q_mvar[0].copy()
        for _ in range(_MOST_MEASUREMENTS):
            planned = self._decision(sets, q_mvar).planned
            point = self._measure(planned, holds=holds)
            off_mw = units.injects * (point.output_mw - planned.output_mw)
            before_mvar = q_mvar.copy()
            for k, order in self._islands.items():
                self._extra_mw[k] += off_mw @ order.is_in_island
            for weight in weights.values() if point.phases else ():
                shared_mvar = units.injects * weight * ((units.injects * point.q_mvar) @ (weight > 0))
                q_mvar = np.where(weight > 0, shared_mvar.clip(low, high), q_mvar)
            if np.abs([off_mw, q_mvar - before_mvar]).sum() < 1e-2 * self._tolerance_mw:
                break
        return point

    def _decision(self, sets: dict[int, np.ndarray], q_mvar: np.ndarray) -> Decision:
        actual = self._actual
        units = self._actual.units
        shares = {k: order.share(sets[k], self._extra_mw[k]) for k, order in self._islands.items()}
        running = np.zeros(len(units), bool)
        output_mw = np.zeros(len(units))
        for share in shares.values():
            running = running | share.running
            output_mw = output_mw + units.injects * share.supply_mw
        start = replace(point_at(actual, running, output_mw), q_mvar=q_mvar * running)
        balance = Balance(start, (output_mw, output_mw), is_in_balance=True)
        balance.lack_mw = {k: share.lack_mw for k, share in shares.items()}
        balance.shed_and_spill()
        planned = balance.point()

        reasons = shed_by_rule(planned)
        bus = actual.demand.tables["bus"]
        for k, share in shares.items():
            place = f"in the island of {bus.label(actual.energisations[0].islands[k][0])}"
            if -share.lack_mw > self._tolerance_mw:
                reasons.append(f"{-share.lack_mw:.3g} MW is in surplus {place}")
            if share.reserve_short_mw > self._tolerance_mw:
                reasons.append(f"the reserve is {share.reserve_short_mw:.3g} MW short {place}")
        switched = (
            self._grid.switching.is_held(self._state) & actual.could_run[0] & (running != self._state.running)
        )
        reasons += [
            f"{units.label(u)} switches within its up or down time" for u in np.flatnonzero(switched).tolist()
        ]
        too_far_mw = np.maximum(self._ramp_mw[0] - output_mw, output_mw - self._ramp_mw[1]).clip(0) * running
        reasons += [
            f"{units.label(u)} ramps {too_far_mw[u]:.3g} MW too far"
            for u in np.flatnonzero(too_far_mw > self._tolerance_mw).tolist()
        ]
        return Decision(planned, actual, reasons)
