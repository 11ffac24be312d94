"""Planning for several futures at once, after Vidal-Clos et al.

The commitment, the stores' set-points and the renewables' caps are one for all scenarios. In the unit
commitment each unit's output is its mean over them, and the OPF refines the expected case.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pyomo.core as pyo

from ..algebra.modelling import Expr, Priority, add_slack, parameter, total
from ..inputs.values import Values
from ..model.dispatch import Inputs
from ..model.operating_limits import OperatingLimits
from ..plant.plant import takes_deviation

if TYPE_CHECKING:
    from .dispatch_problem import DispatchProblem

# Nothing links one step of a scenario to the next, so each step may merge its own that are alike.
_MOST_POINTS = 8
_EXTREMES = 3


@dataclass(frozen=True)
class ScenarioValues:
    """The scenario and the step come first. By island, demand above its mean; by renewable, power."""

    demand_mw: np.ndarray
    offered_mw: np.ndarray

    @classmethod
    def of(
        cls, model: DispatchProblem, expected: OperatingLimits, scenarios: Iterable[Values]
    ) -> ScenarioValues:
        grid = expected.grid
        demand_mw = []
        offered_mw = []
        is_given = (grid.units.injects * ~grid.units.is_dispatched)[:, None] * model.is_unit_in.T
        for values in scenarios:
            limits = OperatingLimits(grid, values, clock=expected.clock)
            most_mw = limits.rated_max_mw * limits.available
            demand_mw.append(limits.demand_mw @ model.is_demand_in.T - most_mw @ is_given)
            offered_mw.append(most_mw[:, grid.is_free_source])
        return cls(
            (demand_mw - np.mean(demand_mw, axis=0)) * model.is_present(expected), np.array(offered_mw)
        )


class Scenarios:
    """What both problems have: room above the outputs for `rise_mw`, and below them for `fall_mw`."""

    def __init__(self, model: DispatchProblem, block: Any) -> None:
        self._model = model
        self._block = block
        dispatch = model.dispatch
        self._steps = dispatch.steps
        self._islands = range(len(model.islands))
        self._renewables = dispatch.renewables
        self._is_in = model.is_unit_in[:, self._renewables]
        self._engines = [
            u for u in np.flatnonzero(model.grid.is_fuelled).tolist() if u not in model.identical.hidden
        ]
        block.rise_mw = pyo.Var(self._steps, self._islands, bounds=(0, None))
        dispatch.rise_mw = lambda t, k: block.rise_mw[t, k]

    def _add_footroom(self, fall_mw: Any) -> None:
        model = self._model
        dispatch = self._model.dispatch
        room_mw = {u: lambda t, u=u: dispatch.footroom(t, u) for u in self._engines} | dispatch.footrooms_mw

        @self._block.Constraint(self._steps, self._islands)
        def footroom(b: Any, t: int, k: int) -> Expr:
            return total(room_mw[u](t) for u in model.units_in[k] if u in room_mw) >= fall_mw(t, k)

        add_slack(
            self._block.footroom,
            Priority.RESERVE,
            lambda t, k: f"a scenario leaves {{amount}} MW too much in {model.island_label(k)}",
        )

    def cap(self, t: int, unit: int) -> Expr:
        raise NotImplementedError

    def caps_mw(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the solved plan: each renewable's cap, and the most that any scenario offers it."""
        raise NotImplementedError


class CommitmentScenarios(Scenarios):
    def __init__(self, model: DispatchProblem, block: Any, count: int) -> None:
        super().__init__(model, block)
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
        block = self._block
        steps = self._steps
        points = self._points
        units = self._renewables
        dispatch = self._model.dispatch
        block.offered_mw = parameter(steps, points, units)
        block.top_mw = parameter(steps, units)
        block.owed_mw = parameter(steps, units)
        block.cap_mw = pyo.Var(steps, units, bounds=lambda b, t, u: (0, b.top_mw[t, u]))
        block.used_mw = pyo.Var(steps, points, units, bounds=lambda b, t, s, u: (0, b.offered_mw[t, s, u]))
        block.within_cap = pyo.Constraint(
            steps, points, units, rule=lambda b, t, s, u: b.used_mw[t, s, u] <= b.cap_mw[t, u]
        )

        @block.Constraint(steps, units)
        def mean_use(b: Any, t: int, u: int) -> Expr:
            return dispatch.output(t, u) == self._mean(lambda s: b.used_mw[t, s, u]) + b.owed_mw[t, u]

    def _above_mean_mw(self, t: int, k: int, of: Any) -> Expr:
        units = (u for u, is_in in zip(self._renewables, self._is_in[k], strict=True) if is_in)
        return total(of(u) - self._model.dispatch.output(t, u) for u in units)

    def _lack_mw(self, t: int, s: int, k: int) -> Expr:
        """What the units that follow must give beyond their means."""
        return self._block.demand_mw[t, s, k] - self._above_mean_mw(
            t, k, lambda u: self._block.used_mw[t, s, u]
        )

    def _add_room(self) -> None:
        block = self._block
        units = self._model.grid.units

        @block.Constraint(self._steps, self._points, self._islands)
        def highest_demand(b: Any, t: int, s: int, k: int) -> Expr:
            return self._lack_mw(t, s, k) <= b.rise_mw[t, k] + b.absent_mw[t, k]

        # A source gives all that it has up to its cap, so any cap may be reached at the least demand.
        self._add_footroom(
            lambda t, k: self._above_mean_mw(t, k, lambda u: self.cap(t, u)) - block.least_demand_mw[t, k]
        )
        followers = [u for u in self._engines if units.column("tank", -1)[u] < 0]
        # A lone engine's mean output is all that its mean cost needs.
        self._has_recourse = len(followers) > 1 or bool(units.is_utility.any())
        if self._has_recourse:
            self._add_recourse(followers)

    def _add_recourse(self, units: list[int]) -> None:
        """A cheap engine at its limit cannot follow, and import costs more than export earns."""
        model = self._model
        block = self._block
        steps = self._steps
        points = self._points
        islands = self._islands
        dispatch = model.dispatch
        rated = model.model
        ties = [u for u in units if model.grid.units.is_utility[u]]
        block.output_mw = pyo.Var(steps, points, units)
        block.import_mw = pyo.Var(steps, points, ties, bounds=(0, None))
        # What a store takes up, or the reserve is short of.
        block.lack_mw = pyo.Var(steps, points, islands, bounds=(0, None))
        block.surplus_mw = pyo.Var(steps, points, islands, bounds=(0, None))
        block.lack_eur_per_mwh = parameter(steps, islands)

        @block.Constraint(steps, points, islands)
        def power_balance(b: Any, t: int, s: int, k: int) -> Expr:
            more_mw = total(
                b.output_mw[t, s, u] - dispatch.output(t, u) for u in model.units_in[k] if u in units
            )
            return more_mw + b.lack_mw[t, s, k] - b.surplus_mw[t, s, k] == self._lack_mw(t, s, k)

        for name, indices, rule in (
            (
                "max_output",
                (points, units),
                lambda b, t, s, u: b.output_mw[t, s, u] <= rated.rated_max_mw[t, u] * dispatch.on(t, u),
            ),
            (
                "min_output",
                (points, units),
                lambda b, t, s, u: b.output_mw[t, s, u] >= rated.rated_min_mw[t, u] * dispatch.on(t, u),
            ),
            ("imports", (points, ties), lambda b, t, s, u: b.output_mw[t, s, u] <= b.import_mw[t, s, u]),
            (
                "mean_output",
                (units,),
                lambda b, t, u: dispatch.output(t, u) == self._mean(lambda s: b.output_mw[t, s, u]),
            ),
            (
                "mean_import",
                (ties,),
                lambda b, t, u: dispatch.forward(t, u) == self._mean(lambda s: b.import_mw[t, s, u]),
            ),
        ):
            block.add_component(name, pyo.Constraint(steps, *indices, rule=rule))
        dispatch.charge(
            [None],
            lambda t, _: total(
                block.lack_eur_per_mwh[t, k] * self._mean(lambda s, k=k: block.lack_mw[t, s, k])
                for k in islands
            ),
        )

    def inputs(self, limits: OperatingLimits, futures: ScenarioValues) -> Inputs:
        model = self._model
        units = limits.grid.units
        self._futures = futures
        is_present = model.is_present(limits)
        demand_mw, offered_mw = self._merged(futures, is_present)
        must_mw = (limits.rated_min_mw * limits.available * ~units.is_committable)[:, self._renewables]
        inputs: Inputs = {
            "demand_mw": demand_mw.swapaxes(0, 1),
            "offered_mw": offered_mw.swapaxes(0, 1),
            "top_mw": offered_mw.max(axis=0),
            # A source that may not be curtailed owes its expected power, whatever the scenarios offer.
            "owed_mw": (must_mw - np.tensordot(self._weights, offered_mw, 1)).clip(0),
            "least_demand_mw": np.where(is_present, futures.demand_mw.min(axis=0), np.inf),
            "absent_mw": np.where(is_present, 0, np.inf),
        }
        if self._has_recourse:
            has_store = (
                takes_deviation(limits, limits.available) & (units.table == "storage")
            ) @ model.is_unit_in.T
            inputs["lack_eur_per_mwh"] = 2 * limits.price_scale_eur_per_mwh * (is_present & ~has_store)
        return inputs

    def _merged(self, futures: ScenarioValues, is_present: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each island keeps its highest and least demand and its highest net demand as they are."""
        demand_mw = futures.demand_mw
        offered_mw = futures.offered_mw
        if len(self._firsts) == len(demand_mw):
            return demand_mw, offered_mw
        rank = offered_mw @ self._is_in.T - demand_mw
        for extreme in (demand_mw.argmax(axis=0), demand_mw.argmin(axis=0)):
            np.put_along_axis(rank, extreme[None], -np.inf, axis=0)
        order = np.argsort(rank, axis=0, kind="stable")
        island = (is_present[..., None] & self._is_in).argmax(axis=1)
        sizes = (self._weights * len(order))[:, None, None]
        demand_mw, offered_mw = (
            np.add.reduceat(np.take_along_axis(values, by, axis=0), self._firsts) / sizes
            for values, by in (
                (demand_mw, order),
                (offered_mw, np.take_along_axis(order, island[None], axis=2)),
            )
        )
        return demand_mw, offered_mw

    def caps_mw(self) -> tuple[np.ndarray, np.ndarray]:
        instance = self._model.instance
        return instance["scenarios.used_mw"].max(axis=1), instance["scenarios.top_mw"]

    def opf_inputs(self, limits: OperatingLimits, steps: int) -> Inputs:
        """How far the scenarios lie from the expected case at the chosen caps."""
        cap_mw, top_mw = self.caps_mw()
        futures = self._futures
        expected_mw = np.minimum((limits.rated_max_mw * limits.available)[:, self._renewables], cap_mw)
        lack_mw = futures.demand_mw - (np.minimum(futures.offered_mw, cap_mw) - expected_mw) @ self._is_in.T
        inputs = {
            "renewable_mw": np.where(self._model.is_present(limits), expected_mw @ self._is_in.T, np.inf),
            "least_rise_mw": lack_mw.max(axis=0).clip(0),
            "fall_mw": np.where(self._model.is_present(limits), (-lack_mw).max(axis=0).clip(0), -np.inf),
            "above_mw": cap_mw - expected_mw,
            "top_mw": top_mw,
        }
        return {f"scenarios.{name}": values[:steps] for name, values in inputs.items()}


class OpfScenarios(Scenarios):
    """In the steps that the plant will follow, each unit also keeps room for its own share of the error."""

    def __init__(self, model: DispatchProblem, block: Any) -> None:
        super().__init__(model, block)
        steps = self._steps
        islands = self._islands
        units = model.grid.units
        block.least_rise_mw = parameter(steps, islands)
        block.fall_mw = parameter(steps, islands)
        block.renewable_mw = parameter(steps, islands)
        block.above_mw = parameter(steps, self._renewables)
        block.top_mw = parameter(steps, self._renewables)
        for t, k in block.rise_mw:
            block.rise_mw[t, k].setlb(block.least_rise_mw[t, k])

        # What the OPF takes from renewables beyond the unit commitment's caps, a scenario may not offer.
        @block.Constraint(steps, islands)
        def beyond_caps(b: Any, t: int, k: int) -> Expr:
            used_mw = total(model.dispatch.output(t, u) for u in model.units_in[k] if u in self._renewables)
            return used_mw - b.renewable_mw[t, k] + b.least_rise_mw[t, k] <= b.rise_mw[t, k]

        self._add_footroom(lambda t, k: block.fall_mw[t, k])
        self._sharing = np.flatnonzero(units.forms_grid & units.is_dispatched).tolist()
        self._add_shares()
        # What each MW that a sharing unit supplies takes from each store, and one that it takes up adds.
        supplies = np.diag(units.injects * (units.forms_grid & units.is_dispatched))
        self._stores = [
            (store, row, drains[:, row], fills[:, row])
            for store in model.grid.stores
            for drains, fills in [(-store.changes_mw(supplies), store.changes_mw(-supplies))]
            for row in store.planned
            if drains[:, row].any()
        ]
        self._add_stored_shares()

    def cap(self, t: int, unit: int) -> Expr:
        return self._model.dispatch.output(t, unit) + self._block.above_mw[t, unit]

    def _add_shares(self) -> None:
        block = self._block
        steps = self._steps
        numbers = self._sharing
        units = self._model.grid.units
        block.share = parameter(steps, self._islands, numbers)
        block.least_mw = parameter(steps, numbers)
        block.most_mw = parameter(steps, numbers)

        def supply_mw(t: int, u: int) -> Expr:
            return int(units.injects[u]) * self._model.dispatch.output(t, u)

        @block.Constraint(steps, numbers)
        def room_above(b: Any, t: int, u: int) -> Expr:
            return (
                supply_mw(t, u) + total(b.share[t, k, u] * b.rise_mw[t, k] for k in self._islands)
                <= b.most_mw[t, u]
            )

        block.room_below = pyo.Constraint(
            steps, numbers, rule=lambda b, t, u: supply_mw(t, u) >= b.least_mw[t, u]
        )
        text = "lacks {amount} MW of room for its share of a scenario"
        for rows in (block.room_above, block.room_below):
            add_slack(rows, Priority.RESERVE, lambda t, u: f"{units.label(u)} {text}")

    def _add_stored_shares(self) -> None:
        block = self._block
        steps = self._steps
        stores = self._stores
        model = self._model
        numbers = range(len(stores))
        hours = model.dispatch.hours
        block.drain = parameter(steps, self._islands, numbers)
        block.least_mwh = parameter(steps, numbers)
        block.most_mwh = parameter(steps, numbers)

        def level_mwh(t: int, n: int) -> Expr:
            return model.model.component(stores[n][0].NAME).energy_mwh[t, stores[n][1]]

        @block.Constraint(steps[: model.followed_steps], numbers)
        def energy_for_share(b: Any, t: int, n: int) -> Expr:
            drawn_mwh = total(
                hours(s) * b.drain[s, k, n] * b.rise_mw[s, k] for s in range(t + 1) for k in self._islands
            )
            return level_mwh(t, n) - drawn_mwh >= b.least_mwh[t, n]

        block.space_for_share = pyo.Constraint(
            steps[: model.followed_steps], numbers, rule=lambda b, t, n: level_mwh(t, n) <= b.most_mwh[t, n]
        )
        text = "lacks {amount} MWh of room for its share of a scenario"
        for rows in (block.energy_for_share, block.space_for_share):
            add_slack(
                rows,
                Priority.RESERVE,
                lambda t, n: f"{stores[n][0].rows.label(stores[n][1])} {text}",
                lambda t, n: 1 / hours(t),
            )

    def _stored_inputs(self, limits: OperatingLimits, share: np.ndarray, fall_mw: np.ndarray) -> Inputs:
        drain = np.zeros((*share.shape[:2], len(self._stores)))
        least_mwh, most_mwh = np.zeros((2, limits.steps, len(self._stores)))
        for n, (store, row, drains, fills) in enumerate(self._stores):
            drain[..., n] = share @ drains
            low, high = (limit[:, row] for limit in store.range_mwh(limits.values))
            gained_mwh = np.cumsum(fall_mw @ fills * self._model.horizon.hours)
            is_drawn = (drain[..., n] * self._model.instance["scenarios.least_rise_mw"]).sum(axis=1).cumsum()
            least_mwh[:, n] = np.where(is_drawn > 0, low, -np.inf)
            most_mwh[:, n] = np.where(gained_mwh > 0, high - gained_mwh, np.inf)
        return {"drain": drain, "least_mwh": least_mwh, "most_mwh": most_mwh}

    def inputs(self, limits: OperatingLimits, running: np.ndarray) -> Inputs:
        model = self._model
        units = limits.grid.units
        is_in = model.is_present(limits)[..., None] & model.is_unit_in
        size_mva = is_in * (takes_deviation(limits, running) * units.size_mva)[:, None]
        share = size_mva / size_mva.sum(axis=2, keepdims=True).clip(1e-12)
        fall_mw = (share * model.instance["scenarios.fall_mw"].clip(0)[..., None]).sum(axis=1)
        limits_mw = (
            limits.rated_min_mw,
            model.nadir.most_mw(limits) if model.nadir else limits.rated_max_mw,
        )
        least_mw, most_mw = np.where(units.injects > 0, limits_mw, np.negative(limits_mw[::-1]))
        applies = share.any(axis=1) & (np.arange(limits.steps) < model.followed_steps)[:, None]
        return self._stored_inputs(limits, share, fall_mw) | {
            "share": share[..., self._sharing],
            "least_mw": np.where(applies, least_mw + fall_mw, -np.inf)[:, self._sharing],
            "most_mw": np.where(applies, most_mw, np.inf)[:, self._sharing],
        }

    def caps_mw(self) -> tuple[np.ndarray, np.ndarray]:
        """A source that the OPF curtails for the network's sake goes no higher."""
        instance = self._model.instance
        units = self._renewables
        output_mw = instance["output_mw"][:, units]
        offered_mw = instance["rated_max_mw"][:, units]
        is_whole = output_mw >= offered_mw * (1 - 1e-4)
        return output_mw + instance["scenarios.above_mw"] * is_whole, instance["scenarios.top_mw"]
