"""Planning for several scenarios at once, after Vidal-Clos et al.

The commitment, the stores' set-points and the renewables' caps are one for all scenarios. In the unit
commitment each unit's output is its mean over them, and the OPF refines the expected case.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyomo.core as pyo

from ..algebra.modelling import Expr, Priority, add_slack, parameter, total
from ..algebra.program import Inputs
from ..inputs.values import Values
from ..model.dispatch import Dispatch
from ..model.islands import Islands
from ..model.microgrid import Microgrid
from ..model.operating_limits import OperatingLimits
from ..plant.plant import takes_deviation

# Nothing links one step of a scenario to the next, so similar scenarios are merged step by step.
_MOST_POINTS = 8
_EXTREMES = 3


@dataclass(frozen=True)
class ScenarioValues:
    """Each island's demand above its mean, and each renewable's power. The scenario and step come first."""

    demand_mw: np.ndarray
    offered_mw: np.ndarray

    @classmethod
    def of(
        cls, islands: Islands, grid: Microgrid, expected: OperatingLimits, scenarios: Iterable[Values]
    ) -> ScenarioValues:
        demand_mw = []
        offered_mw = []
        is_given = (grid.units.injects * ~grid.units.is_dispatched)[:, None] * islands.has_unit.T
        for values in scenarios:
            limits = grid.limits(values, clock=expected.clock)
            most_mw = limits.rated_max_mw * limits.available
            demand_mw.append(limits.demand_mw @ islands.has_demand.T - most_mw @ is_given)
            offered_mw.append(most_mw[:, grid.units.is_curtailable])
        above_mean_mw = demand_mw - np.mean(demand_mw, axis=0)
        return cls(above_mean_mw * islands.is_present(expected), np.array(offered_mw))


class Scenarios:
    """What both problems have: room above the outputs for `rise_mw`, and below them for `fall_mw`."""

    def __init__(self, grid: Microgrid, dispatch: Dispatch, block: Any) -> None:
        self._grid = grid
        self._dispatch = dispatch
        self._block = block
        self._steps = dispatch.steps
        self._islands = range(len(dispatch.islands))
        self._renewables = dispatch.renewables
        self._is_in = dispatch.islands.has_unit[:, self._renewables]
        self._engines = [u for u in np.flatnonzero(grid.units.is_fuelled).tolist() if dispatch.has_terms(u)]
        block.rise_mw = pyo.Var(self._steps, self._islands, bounds=(0, None))
        dispatch.rise_mw = lambda t, k: block.rise_mw[t, k]

    def _add_footroom(self, fall_mw: Any) -> None:
        dispatch = self._dispatch
        room_mw: dict[int, Any] = {u: partial(dispatch.footroom, unit=u) for u in self._engines}
        room_mw |= dispatch.footrooms_mw

        @self._block.Constraint(self._steps, self._islands)
        def footroom(b: Any, t: int, k: int) -> Expr:
            return total(room_mw[u](t) for u in dispatch.islands.units_in[k] if u in room_mw) >= fall_mw(t, k)

        add_slack(
            self._block.footroom,
            Priority.RESERVE,
            lambda t, k: f"a scenario leaves {{amount}} MW too much in {dispatch.islands.label(k)}",
        )

    def cap(self, t: int, unit: int) -> Expr:
        raise NotImplementedError

    def caps_mw(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the solved plan: each renewable's cap, and the most that any scenario offers it."""
        raise NotImplementedError


class CommitmentScenarios(Scenarios):
    def __init__(self, grid: Microgrid, dispatch: Dispatch, block: Any, count: int) -> None:
        super().__init__(grid, dispatch, block)
        firsts = np.arange(count)
        if count > _MOST_POINTS:
            merged = np.linspace(_EXTREMES, count, _MOST_POINTS - _EXTREMES + 1)[:-1].round().astype(int)
            firsts = np.append(np.arange(_EXTREMES), merged)
        self._firsts = firsts
        self._weights = np.diff(firsts, append=count) / count
        self._points = range(len(firsts))
        steps = self._steps
        block.demand_mw = parameter(steps, self._points, self._islands)
        block.least_demand_mw = parameter(steps, self._islands)
        block.absent_mw = parameter(steps, self._islands)
        self._add_renewables()
        self._add_room()

    def _mean(self, of: Any) -> Expr:
        return total(weight * of(s) for s, weight in enumerate(self._weights.tolist()))

    def cap(self, t: int, unit: int) -> Expr:
        return self._block.cap_mw[t, unit]

    def _add_renewables(self) -> None:
        dispatch = self._dispatch
        block = self._block
        steps = self._steps
        points = self._points
        units = self._renewables
        block.offered_mw = parameter(steps, points, units)
        block.top_mw = parameter(steps, units)
        block.owed_mw = parameter(steps, units)
        block.cap_mw = pyo.Var(steps, units, bounds=lambda b, t, u: (0, b.top_mw[t, u]))
        block.used_mw = pyo.Var(steps, points, units, bounds=lambda b, t, s, u: (0, b.offered_mw[t, s, u]))

        @block.Constraint(steps, points, units)
        def within_cap(b: Any, t: int, s: int, u: int) -> Expr:
            return b.used_mw[t, s, u] <= b.cap_mw[t, u]

        @block.Constraint(steps, units)
        def mean_use(b: Any, t: int, u: int) -> Expr:
            return dispatch.output(t, u) == self._mean(lambda s: b.used_mw[t, s, u]) + b.owed_mw[t, u]

    def _above_mean_mw(self, t: int, k: int, of: Any) -> Expr:
        units = (u for u, is_in in zip(self._renewables, self._is_in[k], strict=True) if is_in)
        return total(of(u) - self._dispatch.output(t, u) for u in units)

    def _lack_mw(self, t: int, s: int, k: int) -> Expr:
        """What the units that follow must give beyond their means."""
        block = self._block
        renewable_rise_mw = self._above_mean_mw(t, k, lambda u: block.used_mw[t, s, u])
        return block.demand_mw[t, s, k] - renewable_rise_mw

    def _add_room(self) -> None:
        block = self._block
        units = self._grid.units

        @block.Constraint(self._steps, self._points, self._islands)
        def highest_demand(b: Any, t: int, s: int, k: int) -> Expr:
            return self._lack_mw(t, s, k) <= b.rise_mw[t, k] + b.absent_mw[t, k]

        def fall_mw(t: int, k: int) -> Expr:
            # A source gives all that it has up to its cap, so any cap may be reached at the least demand.
            return self._above_mean_mw(t, k, partial(self.cap, t)) - block.least_demand_mw[t, k]

        self._add_footroom(fall_mw)
        followers = [u for u in self._engines if units.column("tank", -1)[u] < 0]
        # A lone engine's mean output is all that its mean cost needs.
        self._has_recourse = len(followers) > 1 or bool(units.is_utility.any())
        if self._has_recourse:
            self._add_recourse(followers)

    def _add_recourse(self, units: list[int]) -> None:
        """A cheap engine at its limit cannot follow, and import costs more than export earns."""
        dispatch = self._dispatch
        block = self._block
        steps = self._steps
        points = self._points
        islands = self._islands
        model = dispatch.model
        ties = [u for u in units if self._grid.units.is_utility[u]]
        block.output_mw = pyo.Var(steps, points, units)
        block.import_mw = pyo.Var(steps, points, ties, bounds=(0, None))
        # What a store takes up, or the reserve is short of.
        block.lack_mw = pyo.Var(steps, points, islands, bounds=(0, None))
        block.surplus_mw = pyo.Var(steps, points, islands, bounds=(0, None))
        block.lack_eur_per_mwh = parameter(steps, islands)

        @block.Constraint(steps, points, islands)
        def power_balance(b: Any, t: int, s: int, k: int) -> Expr:
            more_mw = total(
                b.output_mw[t, s, u] - dispatch.output(t, u)
                for u in dispatch.islands.units_in[k]
                if u in units
            )
            return more_mw + b.lack_mw[t, s, k] - b.surplus_mw[t, s, k] == self._lack_mw(t, s, k)

        @block.Constraint(steps, points, units)
        def max_output(b: Any, t: int, s: int, u: int) -> Expr:
            return b.output_mw[t, s, u] <= model.rated_max_mw[t, u] * dispatch.on(t, u)

        @block.Constraint(steps, points, units)
        def min_output(b: Any, t: int, s: int, u: int) -> Expr:
            return b.output_mw[t, s, u] >= model.rated_min_mw[t, u] * dispatch.on(t, u)

        @block.Constraint(steps, points, ties)
        def imports(b: Any, t: int, s: int, u: int) -> Expr:
            return b.output_mw[t, s, u] <= b.import_mw[t, s, u]

        @block.Constraint(steps, units)
        def mean_output(b: Any, t: int, u: int) -> Expr:
            return dispatch.output(t, u) == self._mean(lambda s: b.output_mw[t, s, u])

        @block.Constraint(steps, ties)
        def mean_import(b: Any, t: int, u: int) -> Expr:
            return dispatch.forward(t, u) == self._mean(lambda s: b.import_mw[t, s, u])

        def lack_eur_per_h(t: int, k: int) -> Expr:
            return block.lack_eur_per_mwh[t, k] * self._mean(lambda s: block.lack_mw[t, s, k])

        dispatch.charge([None], lambda t, _: total(lack_eur_per_h(t, k) for k in islands))

    def inputs(self, limits: OperatingLimits, scenarios: ScenarioValues) -> Inputs:
        units = limits.units
        self._values = scenarios
        is_present = self._dispatch.islands.is_present(limits)
        demand_mw, offered_mw = self._merged(scenarios, is_present)
        must_mw = (limits.rated_min_mw * limits.available * ~units.is_committable)[:, self._renewables]
        inputs: Inputs = {
            "demand_mw": demand_mw.swapaxes(0, 1),
            "offered_mw": offered_mw.swapaxes(0, 1),
            "top_mw": offered_mw.max(axis=0),
            # A source that may not be curtailed owes its expected power, whatever the scenarios offer.
            "owed_mw": (must_mw - np.tensordot(self._weights, offered_mw, 1)).clip(0),
            "least_demand_mw": np.where(is_present, scenarios.demand_mw.min(axis=0), np.inf),
            "absent_mw": np.where(is_present, 0, np.inf),
        }
        if self._has_recourse:
            is_balancing_store = takes_deviation(limits, limits.available) & units.is_storage
            has_store = is_balancing_store @ self._dispatch.islands.has_unit.T
            inputs["lack_eur_per_mwh"] = 2 * limits.price_scale_eur_per_mwh * (is_present & ~has_store)
        return inputs

    def _merged(self, scenarios: ScenarioValues, is_present: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each island keeps its highest and least demand and its highest net demand as they are."""
        demand_mw = scenarios.demand_mw
        offered_mw = scenarios.offered_mw
        if len(self._firsts) == len(demand_mw):
            return demand_mw, offered_mw
        rank = offered_mw @ self._is_in.T - demand_mw
        for extreme in (demand_mw.argmax(axis=0), demand_mw.argmin(axis=0)):
            np.put_along_axis(rank, extreme[None], -np.inf, axis=0)
        order = np.argsort(rank, axis=0, kind="stable")
        island = (is_present[..., None] & self._is_in).argmax(axis=1)
        sizes = (self._weights * len(order))[:, None, None]
        renewable_order = np.take_along_axis(order, island[None], axis=2)

        def merge(values_mw: np.ndarray, order: np.ndarray) -> np.ndarray:
            sorted_mw = np.take_along_axis(values_mw, order, axis=0)
            return np.add.reduceat(sorted_mw, self._firsts) / sizes

        return merge(demand_mw, order), merge(offered_mw, renewable_order)

    def caps_mw(self) -> tuple[np.ndarray, np.ndarray]:
        instance = self._dispatch.instance
        return instance["scenarios.used_mw"].max(axis=1), instance["scenarios.top_mw"]

    def opf_inputs(self, limits: OperatingLimits, steps: int) -> Inputs:
        """How far the scenarios lie from the expected case at the chosen caps."""
        cap_mw, top_mw = self.caps_mw()
        scenarios = self._values
        is_present = self._dispatch.islands.is_present(limits)
        available_mw = (limits.rated_max_mw * limits.available)[:, self._renewables]
        expected_mw = np.minimum(available_mw, cap_mw)
        above_expected_mw = np.minimum(scenarios.offered_mw, cap_mw) - expected_mw
        lack_mw = scenarios.demand_mw - above_expected_mw @ self._is_in.T
        inputs = {
            "renewable_mw": np.where(is_present, expected_mw @ self._is_in.T, np.inf),
            "least_rise_mw": lack_mw.max(axis=0).clip(0),
            "fall_mw": np.where(is_present, (-lack_mw).max(axis=0).clip(0), -np.inf),
            "above_mw": cap_mw - expected_mw,
            "top_mw": top_mw,
        }
        return {f"scenarios.{name}": values[:steps] for name, values in inputs.items()}
