"""Scenarios in the OPF, which refines the expected case and leaves room for the others."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..algebra.modelling import Expr, Priority, add_slack, parameter, total
from ..algebra.program import Inputs
from ..model.dispatch import Dispatch
from ..model.microgrid import Microgrid
from ..model.operating_limits import OperatingLimits
from ..plant.plant import takes_deviation
from .scenarios import Scenarios


class OpfScenarios(Scenarios):
    """In the steps that the plant will follow, each unit also keeps room for its own share of the error."""

    def __init__(self, grid: Microgrid, dispatch: Dispatch, block: Any) -> None:
        super().__init__(grid, dispatch, block)
        steps = self._steps
        islands = self._islands
        units = grid.units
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
            used_mw = total(
                dispatch.output(t, u) for u in dispatch.islands.units_in[k] if u in self._renewables
            )
            return used_mw - b.renewable_mw[t, k] + b.least_rise_mw[t, k] <= b.rise_mw[t, k]

        self._add_footroom(lambda t, k: block.fall_mw[t, k])
        self._sharing = np.flatnonzero(units.forms_grid & units.is_dispatched).tolist()
        self._add_shares()
        # What each MW that a sharing unit supplies drains from each store, and what each MW it absorbs adds.
        supplies = np.diag(units.injects * (units.forms_grid & units.is_dispatched))
        self._stores = []
        for store in grid.stores:
            drains = -store.changes_mw(supplies)
            fills = store.changes_mw(-supplies)
            for row in store.planned:
                if drains[:, row].any():
                    self._stores.append((store, row, drains[:, row], fills[:, row]))
        self._add_stored_shares()

    def cap(self, t: int, unit: int) -> Expr:
        return self._dispatch.output(t, unit) + self._block.above_mw[t, unit]

    def _add_shares(self) -> None:
        block = self._block
        steps = self._steps
        sharing = self._sharing
        units = self._grid.units
        block.share = parameter(steps, self._islands, sharing)
        block.least_mw = parameter(steps, sharing)
        block.most_mw = parameter(steps, sharing)

        def supply_mw(t: int, u: int) -> Expr:
            return int(units.injects[u]) * self._dispatch.output(t, u)

        @block.Constraint(steps, sharing)
        def room_above(b: Any, t: int, u: int) -> Expr:
            own_rise_mw = total(b.share[t, k, u] * b.rise_mw[t, k] for k in self._islands)
            return supply_mw(t, u) + own_rise_mw <= b.most_mw[t, u]

        @block.Constraint(steps, sharing)
        def room_below(b: Any, t: int, u: int) -> Expr:
            return supply_mw(t, u) >= b.least_mw[t, u]

        text = "lacks {amount} MW of room for its share of a scenario"
        for rows in (block.room_above, block.room_below):
            add_slack(rows, Priority.RESERVE, lambda t, u: f"{units.label(u)} {text}")

    def _add_stored_shares(self) -> None:
        dispatch = self._dispatch
        block = self._block
        steps = self._steps
        followed_steps = steps[: dispatch.followed_steps]
        stores = range(len(self._stores))
        hours = dispatch.hours
        block.drain = parameter(steps, self._islands, stores)
        block.least_mwh = parameter(steps, stores)
        block.most_mwh = parameter(steps, stores)

        def level_mwh(t: int, n: int) -> Expr:
            store, row, _, _ = self._stores[n]
            return dispatch.model.component(store.NAME).energy_mwh[t, row]

        @block.Constraint(followed_steps, stores)
        def energy_for_share(b: Any, t: int, n: int) -> Expr:
            drawn_mwh = total(
                hours(s) * b.drain[s, k, n] * b.rise_mw[s, k] for s in range(t + 1) for k in self._islands
            )
            return level_mwh(t, n) - drawn_mwh >= b.least_mwh[t, n]

        @block.Constraint(followed_steps, stores)
        def space_for_share(b: Any, t: int, n: int) -> Expr:
            return level_mwh(t, n) <= b.most_mwh[t, n]

        def describe(t: int, n: int) -> str:
            store, row, _, _ = self._stores[n]
            return f"{store.rows.label(row)} lacks {{amount}} MWh of room for its share of a scenario"

        for rows in (block.energy_for_share, block.space_for_share):
            add_slack(rows, Priority.RESERVE, describe, lambda t, n: 1 / hours(t))

    def _stored_inputs(self, limits: OperatingLimits, share: np.ndarray, fall_mw: np.ndarray) -> Inputs:
        drain = np.zeros((*share.shape[:2], len(self._stores)))
        least_mwh = np.zeros((limits.steps, len(self._stores)))
        most_mwh = np.zeros_like(least_mwh)
        rise_mw = self._dispatch.instance["scenarios.least_rise_mw"]
        for n, (store, row, drains, fills) in enumerate(self._stores):
            drain[..., n] = share @ drains
            low_mwh, high_mwh = store.range_mwh(limits.values)
            gained_mwh = np.cumsum(fall_mw @ fills * self._dispatch.horizon.hours)
            is_drawn = (drain[..., n] * rise_mw).sum(axis=1).cumsum() > 0
            least_mwh[:, n] = np.where(is_drawn, low_mwh[:, row], -np.inf)
            most_mwh[:, n] = np.where(gained_mwh > 0, high_mwh[:, row] - gained_mwh, np.inf)
        return {"drain": drain, "least_mwh": least_mwh, "most_mwh": most_mwh}

    def inputs(self, limits: OperatingLimits, running: np.ndarray, highest_mw: np.ndarray) -> Inputs:
        """`highest_mw` is the units' rated output, less any headroom that the frequency needs."""
        dispatch = self._dispatch
        units = limits.units
        is_in = dispatch.islands.is_present(limits)[..., None] & dispatch.islands.has_unit
        size_mva = is_in * (takes_deviation(limits, running) * units.droop_weight_mva)[:, None]
        share = size_mva / size_mva.sum(axis=2, keepdims=True).clip(1e-12)
        fall_mw = (share * dispatch.instance["scenarios.fall_mw"].clip(0)[..., None]).sum(axis=1)
        least_mw = np.where(units.injects > 0, limits.rated_min_mw, -highest_mw)
        most_mw = np.where(units.injects > 0, highest_mw, -limits.rated_min_mw)
        is_followed = np.arange(limits.steps) < dispatch.followed_steps
        applies = share.any(axis=1) & is_followed[:, None]
        return self._stored_inputs(limits, share, fall_mw) | {
            "share": share[..., self._sharing],
            "least_mw": np.where(applies, least_mw + fall_mw, -np.inf)[:, self._sharing],
            "most_mw": np.where(applies, most_mw, np.inf)[:, self._sharing],
        }

    def caps_mw(self) -> tuple[np.ndarray, np.ndarray]:
        """A source that the OPF curtails for the network's sake goes no higher."""
        instance = self._dispatch.instance
        units = self._renewables
        output_mw = instance["output_mw"][:, units]
        offered_mw = instance["rated_max_mw"][:, units]
        is_uncurtailed = output_mw >= offered_mw * (1 - 1e-4)
        return output_mw + instance["scenarios.above_mw"] * is_uncurtailed, instance["scenarios.top_mw"]
