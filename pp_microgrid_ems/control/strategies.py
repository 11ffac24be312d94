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
from ..plant.balance import Balance, point_at, ramp_range_mw, range_mw, within_joint_limits
from ..plant.following import follow
from ..powerflow.reading import TOLERANCE, overload_mva
from ..solvers.failure import SolveError
from .decision import Decision
from .fallback import shed_by_rule
from .merit_order import MeritOrder, Share

_MOST_COMMITMENTS = 8
_MOST_MEASUREMENTS = 6
# As a share of the plant's tolerance.
_SETTLED = 1e-2


class Rule:
    """For one step. As a real controller does, it measures the plant.

    So it covers the losses, shares reactive power by size, and runs another engine if the units
    cannot carry the current.
    """

    def __init__(
        self,
        grid: Microgrid,
        actual: OperatingLimits,
        state: State,
        settings: Settings,
        measure: Callable[[OperatingPoint], OperatingPoint],
    ) -> None:
        self._grid = grid
        self._actual = actual
        self._state = state
        self._measure = measure
        self._has_network = settings.network_model != "copper_plate"
        hours = float(actual.clock.hours[0])
        self._tolerance_mw = TOLERANCE * actual.power_scale_mw
        low_mw, high_mw = range_mw(grid, actual, state, hours, actual.available[0])
        for device in grid.devices:
            device.range_under_a_rule(actual, state, low_mw, high_mw)
        at_rest_mw = np.where(actual.units.is_curtailable, high_mw, 0.0)
        low_mw, high_mw = within_joint_limits(grid, actual, (low_mw, high_mw), at_rest_mw)
        self._ramp_low_mw, self._ramp_high_mw = ramp_range_mw(actual, state, hours)
        limits_mw = np.clip(self._ramp_low_mw, low_mw, high_mw), np.clip(self._ramp_high_mw, low_mw, high_mw)
        self._islands = {
            label: MeritOrder(grid, actual, state, settings, limits_mw, label)
            for label in actual.energisations[0].islands
        }
        # What each island draws beyond its nominal demand, with all losses.
        self._extra_mw = dict.fromkeys(self._islands, 0.0)

    def decide(self) -> Decision:
        """Commit and measure in turn, until a commitment comes up a second time."""
        too_few_mva = dict.fromkeys(self._islands, 0.0)
        tried: list[bytes] = []
        measured: OperatingPoint | None = None
        while len(tried) < _MOST_COMMITMENTS and len(set(tried)) == len(tried):
            commitments = {
                island: order.choose(self._extra_mw[island], too_few_mva[island])
                for island, order in self._islands.items()
            }
            tried.append(b"".join(running.tobytes() for running in commitments.values()))
            if len(tried) > 1 and tried[-1] == tried[-2]:
                break
            measured = None
            before = [*self._extra_mw.values(), *too_few_mva.values()]
            with suppress(SolveError):
                measured = self._steady_state(commitments)
            for island, order in self._islands.items():
                if not measured or self._falls_short(commitments, measured) @ order.is_in_island:
                    too_few_mva[island] = order.forming_mva(commitments[island])
            changes = np.subtract([*self._extra_mw.values(), *too_few_mva.values()], before)
            if np.abs(changes).sum() < _SETTLED * self._tolerance_mw:
                break
        if not measured:
            return self._decision(commitments, self._actual.least_q_mvar[0])
        decision = self._decision(commitments, measured.q_mvar)
        return replace(decision, planned=replace(decision.planned, phases=measured.phases))

    def _falls_short(self, commitments: dict[int, np.ndarray], measured: OperatingPoint) -> np.ndarray:
        """The overloads, unless the running units can relieve each other."""
        overloads_mva = overload_mva(measured)
        if overloads_mva.any():
            set_points = replace(self._decision(commitments, measured.q_mvar).planned, phases=measured.phases)
            with suppress(SolveError):
                followed = follow(self._grid, set_points, self._actual, self._state, self._measure)
                is_same_commitment = (followed.point.running == measured.running).all()
                if is_same_commitment and not followed.reasons:
                    return overload_mva(followed.point)
        return overloads_mva

    def _steady_state(self, commitments: dict[int, np.ndarray]) -> OperatingPoint:
        """Measure and correct, until the losses are covered and reactive power is shared by size."""
        units = self._actual.units
        holds, weights = self._voltage_control(commitments)
        q_mvar = self._actual.least_q_mvar[0]
        if self._has_network:
            q_mvar = self._shared_mvar(q_mvar, weights, self._nominal_mvar(commitments))
        for _ in range(_MOST_MEASUREMENTS):
            planned = self._decision(commitments, q_mvar).planned
            point = self._measure(replace(planned, holds_voltage=holds))
            deviation_mw = units.injects * (point.output_mw - planned.output_mw)
            before_mvar = q_mvar
            for island, order in self._islands.items():
                self._extra_mw[island] += deviation_mw @ order.is_in_island
            if self._has_network:
                fed_mvar = units.injects * point.q_mvar
                totals_mvar = {island: fed_mvar @ (weight > 0) for island, weight in weights.items()}
                q_mvar = self._shared_mvar(q_mvar, weights, totals_mvar)
            if np.abs([deviation_mw, q_mvar - before_mvar]).sum() < _SETTLED * self._tolerance_mw:
                break
        return point

    def _nominal_mvar(self, commitments: dict[int, np.ndarray]) -> dict[int, float]:
        """What each island's grid-forming units would feed with no network between them and the load."""
        actual = self._actual
        others_mvar = actual.units.injects * actual.least_q_mvar[0] * ~actual.units.forms_grid
        return {
            island: actual.demand_mvar[0] @ (actual.demand_island[0] == island) - others_mvar @ running
            for island, running in commitments.items()
        }

    def _shared_mvar(
        self, q_mvar: np.ndarray, weights: dict[int, np.ndarray], totals_mvar: dict[int, float]
    ) -> np.ndarray:
        min_q_mvar, max_q_mvar = self._actual.q_limits_mvar
        for island, weight in weights.items():
            shared_mvar = self._actual.units.injects * weight * totals_mvar[island]
            q_mvar = np.where(weight > 0, shared_mvar.clip(min_q_mvar[0], max_q_mvar[0]), q_mvar)
        return q_mvar

    def _voltage_control(
        self, commitments: dict[int, np.ndarray]
    ) -> tuple[np.ndarray, dict[int, np.ndarray]]:
        """The units that hold their voltage, and the shares of reactive power in each island with no tie.

        One node of each island holds the voltage. The others' voltages are what sharing makes them.
        """
        units = self._actual.units
        node = self._actual.energisations[0].network.node_of_bus[units.bus]
        holds = units.keeps_vm_pu.copy()
        weights = {}
        for island, running in commitments.items():
            size_mva = units.size_mva * (running & units.forms_grid)
            if not (running & units.keeps_vm_pu).any():
                holds |= node == node[size_mva.argmax()]
            if size_mva.any() and not (running & units.is_utility).any():
                weights[island] = size_mva / size_mva.sum()
        return holds, weights

    def _decision(self, commitments: dict[int, np.ndarray], q_mvar: np.ndarray) -> Decision:
        actual = self._actual
        units = actual.units
        shares = {
            island: order.share(commitments[island], self._extra_mw[island])
            for island, order in self._islands.items()
        }
        running = np.zeros(len(units), bool)
        output_mw = np.zeros(len(units))
        for share in shares.values():
            running = running | share.running
            output_mw = output_mw + units.injects * share.supply_mw
        start = replace(point_at(actual, running, output_mw), q_mvar=q_mvar * running)
        balance = Balance(start, (output_mw, output_mw), is_in_balance=True)
        balance.lack_mw = {island: share.lack_mw for island, share in shares.items()}
        balance.shed_and_spill()
        planned = balance.point()
        reasons = (
            shed_by_rule(planned) + self._island_reasons(shares) + self._unit_reasons(running, output_mw)
        )
        return Decision(planned, actual, reasons)

    def _island_reasons(self, shares: dict[int, Share]) -> list[str]:
        actual = self._actual
        reasons = []
        bus = actual.demand.tables["bus"]
        for island, share in shares.items():
            place = f"in the island of {bus.label(actual.energisations[0].islands[island][0])}"
            if -share.lack_mw > self._tolerance_mw:
                reasons.append(f"{-share.lack_mw:.3g} MW is in surplus {place}")
            if share.reserve_short_mw > self._tolerance_mw:
                reasons.append(f"the reserve is {share.reserve_short_mw:.3g} MW short {place}")
        return reasons

    def _unit_reasons(self, running: np.ndarray, output_mw: np.ndarray) -> list[str]:
        units = self._actual.units
        reasons = []
        is_held = self._grid.switching.is_held(self._state) & self._actual.could_run[0]
        is_switched = running != self._state.running
        for unit in np.flatnonzero(is_held & is_switched).tolist():
            reasons.append(f"{units.label(unit)} switches within its up or down time")
        too_far_mw = np.maximum(self._ramp_low_mw - output_mw, output_mw - self._ramp_high_mw)
        too_far_mw = too_far_mw.clip(0) * running
        for unit in np.flatnonzero(too_far_mw > self._tolerance_mw).tolist():
            reasons.append(f"{units.label(unit)} ramps {too_far_mw[unit]:.3g} MW too far")
        return reasons
