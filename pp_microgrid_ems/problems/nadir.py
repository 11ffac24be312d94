"""The lowest frequency after a step of load, as the linear constraint of Vidal-Clos et al."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..algebra.modelling import Expr, Priority, add_slack, parameter, total
from ..algebra.program import Inputs
from ..data.settings import FrequencySettings
from ..inputs.values import Values
from ..model.dispatch import Dispatch
from ..model.microgrid import Microgrid
from ..model.operating_limits import OperatingLimits
from ..plant.response import BACKED_S, FrequencyResponse
from .scenarios import Scenarios


def hz_per_engine(grid: Microgrid, settings: FrequencySettings | None) -> np.ndarray:
    """For each unit, and so 0 for any but a `gen`."""
    by_unit = np.zeros(len(grid.units))
    given = settings.hz_per_engine if settings else 0.0
    if isinstance(given, dict):
        by_unit[grid.units.is_machine] = [given[k] for k in grid.tables["gen"].index]
    else:
        by_unit[grid.units.is_machine] = given
    return by_unit


class Nadir:
    """It holds in each island that has no utility. With `step_mw`, so does what `fit_nadir` assumes."""

    def __init__(
        self, grid: Microgrid, dispatch: Dispatch, settings: FrequencySettings, scenarios: Scenarios | None
    ) -> None:
        self._scenarios = scenarios
        self._grid = grid
        self._dispatch = dispatch
        self._settings = settings
        responses = FrequencyResponse(grid)
        self._responses = responses
        units = grid.units
        self._shares_mw = responses.shares_mw(settings.step_mw or 0.0)
        is_engine = responses.is_governed
        if not is_engine.any():
            is_engine = units.is_machine & units.is_dispatched
        self._engines = [u for u in np.flatnonzero(is_engine).tolist() if dispatch.has_terms(u)]
        rated_mw = -grid.limits(Values(grid.tables)).rated_min_mw[0]
        self._drooping = units.is_storage & (responses.mw_per_hz > 0) & np.isfinite(rated_mw)
        self._discharge_mw = rated_mw[self._drooping]
        self._stores = [
            (store, row)
            for store in grid.stores
            for row in store.planned
            if dispatch.tracks_energy and responses.drains(store)[:, row].any()
        ]

    def add(self, block: Any) -> None:
        dispatch = self._dispatch
        settings = self._settings
        grid = self._grid
        islands = range(len(dispatch.islands))
        by_engine = hz_per_engine(grid, settings).tolist()
        is_storage = grid.units.is_storage.tolist()
        block.min_hz = parameter(dispatch.steps, islands)

        def part_hz(t: int, u: int) -> Expr:
            if is_storage[u]:
                return -settings.hz_per_storage_mw * dispatch.output(t, u)
            if not grid.units.counts_as_renewable[u]:
                return by_engine[u] * dispatch.on(t, u)
            # The cap counts only where renewables lower the nadir, or a high cap would earn something.
            if self._scenarios and settings.hz_per_renewable_mw < 0 and grid.units.is_curtailable[u]:
                return settings.hz_per_renewable_mw * self._scenarios.cap(t, u)
            return settings.hz_per_renewable_mw * dispatch.output(t, u)

        @block.Constraint(dispatch.steps, islands)
        def nadir(b: Any, t: int, k: int) -> Expr:
            units_hz = total(part_hz(t, u) for u in dispatch.islands.units_in[k])
            return settings.intercept_hz + units_hz >= b.min_hz[t, k]

        slopes = [abs(slope) for slope in (settings.hz_per_storage_mw, settings.hz_per_renewable_mw) if slope]
        mw_per_hz = float(min(1 / min(slopes, default=1.0), 100 * grid.units.size_mva.sum()))
        add_slack(
            block.nadir,
            Priority.RESERVE,
            lambda t, k: f"the planned nadir is {{amount}} Hz below min_hz in {dispatch.islands.label(k)}",
            lambda t, k: mw_per_hz,
        )
        if settings.step_mw:
            self._add_headroom(block)

    def _add_headroom(self, block: Any) -> None:
        dispatch = self._dispatch
        engines = self._engines
        stores = self._stores
        steps = dispatch.steps
        islands = range(len(dispatch.islands))
        block.step_mw = parameter(steps, islands)
        block.floor_mwh = parameter(steps, range(len(stores)))
        block.share_mw = parameter(engines)
        block.tied_mw = parameter(steps, engines)

        @block.Constraint(steps, islands)
        def headroom(b: Any, t: int, k: int) -> Expr:
            room_mw = total(dispatch.headroom(t, u) for u in dispatch.islands.units_in[k] if u in engines)
            return room_mw >= b.step_mw[t, k] + dispatch.rise_mw(t, k)

        @block.Constraint(steps, engines)
        def own_headroom(b: Any, t: int, u: int) -> Expr:
            return dispatch.headroom(t, u) + b.tied_mw[t, u] >= b.share_mw[u] * dispatch.on(t, u)

        @block.Constraint(steps, range(len(stores)))
        def stored(b: Any, t: int, number: int) -> Expr:
            store, row = stores[number]
            return dispatch.model.component(store.NAME).energy_mwh[t, row] >= b.floor_mwh[t, number]

        def describe_store(t: int, number: int) -> str:
            store, row = stores[number]
            return f"{store.rows.label(row)} lacks {{amount}} MWh for its droop"

        label = self._grid.units.label
        short = "is {amount} MW short of headroom for step_mw"
        add_slack(block.headroom, Priority.RESERVE, lambda t, k: f"{dispatch.islands.label(k)} {short}")
        add_slack(block.own_headroom, Priority.RESERVE, lambda t, u: f"{label(u)} {short}")
        add_slack(block.stored, Priority.RESERVE, describe_store, lambda t, n: 1 / dispatch.hours(t))

    def _without_utility(self, limits: OperatingLimits) -> tuple[np.ndarray, np.ndarray]:
        """The islands that have no utility, (step, island), and their available units, (step, unit)."""
        islands = self._dispatch.islands
        has_utility = (limits.available & self._grid.units.is_utility) @ islands.has_unit.T
        is_off_grid = islands.is_present(limits) & ~has_utility
        return is_off_grid, (is_off_grid @ islands.has_unit) & limits.available

    def most_mw(self, limits: OperatingLimits) -> np.ndarray:
        _, unit_is_off_grid = self._without_utility(limits)
        return limits.rated_max_mw - self._shares_mw * unit_is_off_grid

    def _lost_hz(self, limits: OperatingLimits) -> np.ndarray:
        """(step, island). The fit assumes each battery's droop, so unavailable power counts as discharge."""
        available_mw = (-limits.rated_min_mw * limits.available)[:, self._drooping]
        has_battery = self._dispatch.islands.has_unit[:, self._drooping]
        kept_mw = np.minimum(available_mw, self._discharge_mw) @ has_battery.T
        return max(-self._settings.hz_per_storage_mw, 0) * (self._discharge_mw.sum() - kept_mw)

    def inputs(self, limits: OperatingLimits) -> Inputs:
        settings = self._settings
        is_off_grid, unit_is_off_grid = self._without_utility(limits)
        inputs: Inputs = {"min_hz": np.where(is_off_grid, settings.min_hz + self._lost_hz(limits), -np.inf)}
        if not settings.step_mw:
            return inputs
        rated_mw = np.where(self._grid.units.injects > 0, limits.rated_max_mw, -limits.rated_min_mw)
        supply_mw = rated_mw * unit_is_off_grid
        floors_mwh = np.zeros((limits.steps, len(self._stores)))
        for number, (store, row) in enumerate(self._stores):
            held_mwh = supply_mw @ self._responses.drains(store)[:, row] * BACKED_S / 3600
            low_mwh, _ = store.range_mwh(limits.values)
            floors_mwh[:, number] = np.where(held_mwh > 0, low_mwh[:, row] + held_mwh, -np.inf)
        return inputs | {
            "step_mw": np.where(is_off_grid, settings.step_mw, -np.inf),
            "share_mw": self._shares_mw[self._engines],
            "tied_mw": np.where(unit_is_off_grid, 0, np.inf)[:, self._engines],
            "floor_mwh": floors_mwh,
        }
