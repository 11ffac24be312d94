"""Load following and cycle charging: the rules that sites run on without an EMS, on the same plant."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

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
from .merit_order import MeritOrder, Share

_MOST_COMMITMENTS = 8
_MOST_MEASUREMENTS = 6
# As a share of the plant's tolerance.
_SETTLED = 1e-2


class Rule:
    """For one step, or for some `SeparateSteps`. As a real controller does, it measures the plant.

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
        low_mw, high_mw = range_mw(grid, actual, state, hours, actual.available[actual.now])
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
        self._extra_mw: dict[int, Any] = dict.fromkeys(self._islands, 0.0)

    def decide(self) -> Decision:
        """Commit and measure in turn, until a commitment comes up a second time."""
        too_few_mva: dict[int, Any] = dict.fromkeys(self._islands, 0.0)
        tried: list[bytes] = []
        measured: OperatingPoint | None = None
        while len(tried) < _MOST_COMMITMENTS and len(set(tried)) == len(tried):
            commitments = self._choose(too_few_mva)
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
        planned, reasons = self._as_measured(commitments, measured)
        return Decision(planned, self._actual, reasons[0])

    def decide_at_once(self) -> tuple[OperatingPoint, list[list[str]], np.ndarray]:
        """The set-points of some `SeparateSteps` and the reasons of each, from the first commitment alone.

        The last array says in which steps that commitment stands, so that `decide` would give the same.
        """
        any_size_mva = dict.fromkeys(self._islands, 0.0)
        commitments = self._choose(any_size_mva)
        measured = self._steady_state(commitments)
        stands = overload_mva(measured).sum(axis=-1) == 0
        has_losses = sum(map(np.abs, self._extra_mw.values())) >= _SETTLED * self._tolerance_mw
        if np.any(has_losses):
            for island, running in self._choose(any_size_mva).items():
                stands &= ~has_losses | (running == commitments[island]).all(axis=-1)
        return *self._as_measured(commitments, measured), stands

    def _choose(self, too_few_mva: dict[int, Any]) -> dict[int, np.ndarray]:
        return {
            island: order.choose(self._extra_mw[island], too_few_mva[island])
            for island, order in self._islands.items()
        }

    def _falls_short(self, commitments: dict[int, np.ndarray], measured: OperatingPoint) -> np.ndarray:
        """The overloads, unless the running units can relieve each other."""
        overloads_mva = overload_mva(measured)
        if overloads_mva.any():
            set_points, _ = self._as_measured(commitments, measured)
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
        extra_mw = dict(self._extra_mw)
        q_mvar = self._actual.least_q_mvar[self._actual.now]
        if self._has_network:
            q_mvar = self._shared_mvar(q_mvar, weights, self._nominal_mvar(commitments))
        for _ in range(_MOST_MEASUREMENTS):
            planned = self._set_points(self._shares(commitments, extra_mw), q_mvar)
            point = self._measure(replace(planned, holds_voltage=holds))
            deviation_mw = units.injects * (point.output_mw - planned.output_mw)
            for island, order in self._islands.items():
                self._extra_mw[island] = extra_mw[island] + deviation_mw @ order.is_in_island
            shared_mvar = q_mvar
            if self._has_network:
                fed_mvar = units.injects * point.q_mvar
                totals_mvar = {k: (fed_mvar * (weight > 0)).sum(axis=-1) for k, weight in weights.items()}
                shared_mvar = self._shared_mvar(q_mvar, weights, totals_mvar)
            changes = np.abs(deviation_mw) + np.abs(shared_mvar - q_mvar)
            is_settled = changes.sum(axis=-1) < _SETTLED * self._tolerance_mw
            if is_settled.all():
                break
            # A step that has settled stays as it is, whichever steps it is taken with.
            extra_mw = {k: np.where(is_settled, extra_mw[k], self._extra_mw[k]) for k in extra_mw}
            q_mvar = np.where(is_settled[..., None], q_mvar, shared_mvar)
        return point

    def _nominal_mvar(self, commitments: dict[int, np.ndarray]) -> dict[int, np.ndarray]:
        """What each island's grid-forming units would feed with no network between them and the load."""
        actual = self._actual
        demand_mvar = actual.demand_mvar[actual.now]
        others_mvar = actual.units.injects * actual.least_q_mvar[actual.now] * ~actual.units.forms_grid
        return {
            island: demand_mvar @ (actual.demand_island[0] == island) - (others_mvar * running).sum(axis=-1)
            for island, running in commitments.items()
        }

    def _shared_mvar(
        self, q_mvar: np.ndarray, weights: dict[int, np.ndarray], totals_mvar: dict[int, np.ndarray]
    ) -> np.ndarray:
        min_q_mvar, max_q_mvar = (limit[self._actual.now] for limit in self._actual.q_limits_mvar)
        for island, weight in weights.items():
            shared_mvar = self._actual.units.injects * weight * totals_mvar[island][..., None]
            q_mvar = np.where(weight > 0, shared_mvar.clip(min_q_mvar, max_q_mvar), q_mvar)
        return q_mvar

    def _voltage_control(
        self, commitments: dict[int, np.ndarray]
    ) -> tuple[np.ndarray, dict[int, np.ndarray]]:
        """The units that hold their voltage, and the shares of reactive power in each island with no tie.

        One node of each island holds the voltage. The others' voltages are what sharing makes them.
        """
        units = self._actual.units
        node = self._actual.energisations[0].network.node_of_bus[units.bus]
        holds = units.keeps_vm_pu
        weights = {}
        for island, running in commitments.items():
            size_mva = units.size_mva * (running & units.forms_grid)
            is_at_the_largest = node == node[size_mva.argmax(axis=-1, keepdims=True)]
            holds = holds | (is_at_the_largest & ~(running & units.keeps_vm_pu).any(axis=-1, keepdims=True))
            size_mva *= ~(running & units.is_utility).any(axis=-1, keepdims=True)
            total_mva = size_mva.sum(axis=-1, keepdims=True)
            weights[island] = size_mva / np.where(total_mva, total_mva, 1)
        return holds, weights

    def _shares(self, commitments: dict[int, np.ndarray], extra_mw: dict[int, Any]) -> dict[int, Share]:
        return {k: order.share(commitments[k], extra_mw[k]) for k, order in self._islands.items()}

    def _set_points(self, shares: dict[int, Share], q_mvar: np.ndarray) -> OperatingPoint:
        units = self._actual.units
        running = self._state.for_each(len(units), False)
        output_mw = self._state.for_each(len(units), 0.0)
        for share in shares.values():
            running |= share.running
            output_mw += units.injects * share.supply_mw
        point = point_at(self._actual, running, output_mw, q_mvar=q_mvar)
        if not any(share.lack_mw.any() for share in shares.values()):
            return point
        balance = Balance(point, (output_mw, output_mw), is_in_balance=True)
        balance.lack_mw = {island: share.lack_mw for island, share in shares.items()}
        balance.shed_and_spill()
        return balance.point()

    def _as_measured(
        self, commitments: dict[int, np.ndarray], measured: OperatingPoint | None
    ) -> tuple[OperatingPoint, list[list[str]]]:
        """The set-points with the measured losses and voltages, and for each step what they relax."""
        shares = self._shares(commitments, self._extra_mw)
        planned = self._set_points(shares, measured.q_mvar if measured else self._actual.least_q_mvar[0])
        reasons: list[list[str]] = [[] for _ in range(self._actual.steps)]
        for step, reason in self._reasons(planned, shares):
            reasons[step].append(reason)
        return replace(planned, phases=measured.phases if measured else None), reasons

    def _reasons(self, planned: OperatingPoint, shares: dict[int, Share]) -> Iterator[tuple[int, str]]:
        actual = self._actual
        units = actual.units
        shed_mw = np.atleast_1d(planned.shed_mw.sum(axis=-1))
        for step in np.flatnonzero((planned.served < 1).any(axis=-1)).tolist():
            yield step, f"shed {shed_mw[step]:.3g} MW"

        for island, share in shares.items():
            bus = actual.demand.tables["bus"].label(actual.energisations[0].islands[island][0])
            for step, _, surplus_mw in self._beyond_tolerance(-share.lack_mw):
                yield step, f"{surplus_mw:.3g} MW is in surplus in the island of {bus}"
            for step, _, short_mw in self._beyond_tolerance(share.reserve_short_mw):
                yield step, f"the reserve is {short_mw:.3g} MW short in the island of {bus}"

        is_held = self._grid.switching.is_held(self._state) & actual.could_run[actual.now]
        is_too_early = is_held & (planned.running != self._state.running)
        for step, unit in np.argwhere(np.atleast_2d(is_too_early)).tolist():
            yield step, f"{units.label(unit)} switches within its up or down time"
        output_mw = sum(units.injects * share.supply_mw for share in shares.values())
        too_far_mw = np.maximum(self._ramp_low_mw - output_mw, output_mw - self._ramp_high_mw)
        for step, unit, excess_mw in self._beyond_tolerance(too_far_mw.clip(0) * planned.running):
            yield step, f"{units.label(unit)} ramps {excess_mw:.3g} MW too far"

    def _beyond_tolerance(self, amounts_mw: np.ndarray) -> Iterator[tuple[int, int, float]]:
        """The step, the unit and the size of each such amount."""
        by_step_mw = np.reshape(amounts_mw, (self._actual.steps, -1))
        steps, units = np.nonzero(by_step_mw > self._tolerance_mw)
        return zip(steps.tolist(), units.tolist(), by_step_mw[steps, units].tolist(), strict=True)
