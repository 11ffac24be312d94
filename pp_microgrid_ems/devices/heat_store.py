"""The heat pump or water heater: a controllable `load` that fills a store of heat."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from ..algebra.modelling import Expr, parameter
from ..algebra.program import Inputs
from ..data.errors import Finding
from ..inputs.tables import Column, Table, Tables, Varies, planning
from ..inputs.values import Values
from ..model.dispatch import Dispatch
from ..model.operating_limits import OperatingLimits
from ..model.state import State
from ..model.store import LEVEL_COLUMNS, LEVEL_TOLERANCE, Store


class HeatStore(Store):
    """Its energy is the useful heat. The store is empty at the lowest temperature that still serves."""

    NAME = "heat_store"
    CAPACITY = "store_mwh"
    SHORTFALL = "heat_short_mwh", "supplies {:.3g} MWh less heat than its heat_mw asks"
    COLUMNS: ClassVar = {
        "load": (
            *planning(
                Column("store_mwh"),
                Column("cop", 1.0, positive=True, varies=Varies.FREELY),
                Column("heat_mw", 0.0, low=0, varies=Varies.FREELY),
                Column("standing_loss_mw", 0.0, low=0),
            ),
            *LEVEL_COLUMNS,
        )
    }

    def select(self, tables: Tables) -> Table:
        return tables["load"].take(~np.isnan(tables["load"]["store_mwh"]))

    @cached_property
    def _cop(self) -> np.ndarray:
        return self.rows["cop"]

    @cached_property
    def _drawn_mw(self) -> np.ndarray:
        return self.rows["heat_mw"] + self.rows["standing_loss_mw"]

    def _drawn_by_step_mw(self, values: Values) -> np.ndarray:
        return values(self.rows, "heat_mw") + self.rows["standing_loss_mw"]

    def in_step(self, values: Values, step: int) -> HeatStore:
        store = copy.copy(self)
        store._cop = values(self.rows, "cop")[step]
        store._drawn_mw = self._drawn_by_step_mw(values)[step]
        return store

    @property
    def outward_efficiency(self) -> np.ndarray:
        """The electricity that stored heat saves."""
        return 1 / self._cop

    def inflow_mw(self, output_mw: np.ndarray) -> np.ndarray:
        return self._cop * output_mw[..., self.numbers] - self._drawn_mw

    def idle_change_mwh(self, limits: OperatingLimits) -> np.ndarray:
        return -np.cumsum(self._drawn_by_step_mw(limits.values) * limits.clock.hours[:, None], axis=0)

    def level_after_mwh(self, start_mwh: np.ndarray, output_mw: np.ndarray, hours: float) -> np.ndarray:
        """An empty store loses nothing more. Below zero, the level is the heat that is not supplied."""
        level_mwh = start_mwh + self.inflow_mw(output_mw) * hours
        return np.maximum(level_mwh, np.minimum(level_mwh + self.rows["standing_loss_mw"] * hours, 0))

    def add_dispatch(self, dispatch: Dispatch, block: Any) -> None:
        if not dispatch.tracks_energy:
            return
        units = self.numbers.tolist()
        block.cop = parameter(dispatch.steps, self.planned)
        block.drawn_mw = parameter(dispatch.steps, self.planned)

        def inflow_mw(t: int, i: int) -> Expr:
            return block.cop[t, i] * dispatch.output(t, units[i]) - block.drawn_mw[t, i]

        self.add_energy(dispatch, block, inflow_mw)

    def dispatch_inputs(self, dispatch: Dispatch, limits: OperatingLimits, state: State) -> Inputs:
        inputs = super().dispatch_inputs(dispatch, limits, state)
        if not inputs:
            return inputs
        values = limits.values
        return inputs | {"cop": values(self.rows, "cop"), "drawn_mw": self._drawn_by_step_mw(values)}

    def thermostat_mw(self, values: Values, step: int, state: State, hours: float) -> np.ndarray:
        store = self.in_step(values, step)
        short_mwh = self.range_mwh(values)[0][step] - state.energy_mwh[self.NAME]
        return ((short_mwh / hours + store._drawn_mw) / store._cop).clip(0)

    def real_time_range(
        self, limits: OperatingLimits, state: State, hours: float, low: np.ndarray, high: np.ndarray
    ) -> None:
        needed_mw = self.thermostat_mw(limits.values, 0, state, hours)
        low[self.numbers] = np.clip(needed_mw, low[self.numbers], high[self.numbers])

    def must_run(self, limits: OperatingLimits, state: State) -> np.ndarray:
        hours = limits.clock.hours[0]
        needed_mwh = hours * self.thermostat_mw(limits.values, 0, state, hours)
        return self.numbers[needed_mwh > LEVEL_TOLERANCE * self.capacity_mwh]

    def short_mwh(self, values: Values, step: int, level_mwh: np.ndarray) -> np.ndarray:
        return np.where(-level_mwh > LEVEL_TOLERANCE * self.capacity_mwh, -level_mwh, 0.0)

    def violations(self, values: Values, step: int, level_mwh: np.ndarray) -> Iterator[str]:
        return super().violations(values, step, level_mwh.clip(0))

    def planning_findings(self, values: Values) -> Iterator[Finding]:
        yield from super().planning_findings(values)
        rows = self.rows
        load = self.tables["load"]
        has_heat = (load["heat_mw"] > 0) | values.follows_profile(load, "heat_mw", "cop")
        cause = "it has a heat_mw or a cop, but no store_mwh."
        yield from load.findings(
            has_heat & np.isnan(load["store_mwh"]), "store_mwh", cause, "Give its store's size."
        )
        cause = "a heat pump must be controllable."
        yield from rows.findings(~rows["controllable"], "controllable", cause, "Set controllable to True.")
        is_unlimited = np.isnan(rows["max_p_mw"]) & ~values.follows_profile(rows, "max_p_mw")
        cause = "a heat pump needs max_p_mw."
        yield from rows.findings(is_unlimited, "max_p_mw", cause, "Give its highest electric power.")
        cause = "its p_mw follows a profile, but the EMS sets a heat pump's power."
        remedy = 'Give the heat that is used as a column such as "load.0.heat_mw".'
        yield from rows.findings(values.follows_profile(rows, "p_mw", "scaling"), "profile", cause, remedy)
        has_other_use = (rows["tank"] >= 0) | ~np.isnan(rows["energy_mwh"]) | (rows["min_p_mw"] < 0)
        cause = "a heat pump cannot have a tank, an energy_mwh or a negative min_p_mw."
        yield from rows.findings(has_other_use, "store_mwh", cause, "Clear that.")
