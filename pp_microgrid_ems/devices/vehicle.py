"""The electric vehicle: a `storage` that is there only in its sessions."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
import pyomo.core as pyo

from ..algebra.modelling import Expr, Priority, Relaxes, add_slack, parameter, total
from ..algebra.program import Inputs
from ..data.errors import Finding
from ..inputs import sessions
from ..inputs.sessions import ARRIVAL, HOURS_LEFT, LATEST_ARRIVAL, PLUGGED_SHARE, TARGET
from ..inputs.tables import Column, Table, Tables, planning
from ..inputs.values import Values
from ..model.dispatch import Dispatch
from ..model.operating_limits import OperatingLimits
from ..model.state import State
from ..model.store import LEVEL_TOLERANCE
from ..model.units import Role
from .battery import Battery, is_vehicle

# A car's target comes before a battery's terminal level.
_WEIGHT_OF_TARGET = 3.0
# Between equal costs a car charges early, which leaves time to catch up. The weight is for each hour.
_WEIGHT_OF_WAITING = 2.0
# So many cars are planned by an interior-point method, which spreads their charging over equal prices.
_FLEET = 20
_LEAST_SHORTFALL = 10 * LEVEL_TOLERANCE


class Vehicle(Battery):
    """While it is away, its level stays that at which it left. Each arrival sets the level anew."""

    NAME = "vehicle"
    ROLE = Role.VEHICLE
    HAS_TERMINAL_LEVEL = False
    SHORTFALL = "ev_short_mwh", "leaves {:.3g} MWh short of its target_soc_percent"
    COLUMNS: ClassVar = {
        "storage": planning(Column("is_ev", False), *sessions.STEP_COLUMNS),
        "ev_session": sessions.SESSION_COLUMNS,
    }

    _may_feed_back: np.ndarray

    @classmethod
    def of(cls, tables: Tables, values: Values) -> Vehicle:
        cars = cls(tables)
        cars._may_feed_back = ~(cars.rows["min_p_mw"] >= 0) | values.follows_profile(cars.rows, "min_p_mw")
        return cars

    @property
    def is_two_way(self) -> np.ndarray:
        return self._may_feed_back & self.is_dispatched

    @property
    def subproblems(self) -> int:
        return len(self.rows) * (len(self.rows) >= _FLEET)

    def select(self, tables: Tables) -> Table:
        return tables["storage"].take(is_vehicle(tables))

    def _mwh(self, values: Values, column: Column) -> np.ndarray:
        return values(self.rows, column.name) / 100 * self.capacity_mwh

    def _is_plugged(self, values: Values) -> np.ndarray:
        return values(self.rows, PLUGGED_SHARE.name) > 0

    @property
    def needs_first_level(self) -> bool:
        return False

    def first_level_mwh(self, values: Values) -> np.ndarray:
        given_mwh = super().first_level_mwh(values)
        return np.where(np.isnan(given_mwh), np.nan_to_num(self._mwh(values, LATEST_ARRIVAL)[0]), given_mwh)

    def start_mwh(self, state: State, values: Values, step: int) -> np.ndarray:
        arrival_mwh = self._mwh(values, ARRIVAL)[step]
        return np.where(np.isnan(arrival_mwh), state.energy_mwh[self.NAME], arrival_mwh)

    def range_mwh(self, values: Values) -> tuple[np.ndarray, np.ndarray]:
        low_mwh, high_mwh = super().range_mwh(values)
        is_plugged = self._is_plugged(values)
        return low_mwh * is_plugged, np.where(is_plugged, high_mwh, self.capacity_mwh)

    def _level_before(self, block: Any, t: int, i: int) -> Expr:
        return block.stays[t, i] * super()._level_before(block, t, i) + block.arrival_mwh[t, i]

    def add_dispatch(self, dispatch: Dispatch, block: Any) -> None:
        steps = dispatch.steps
        cars = self.planned
        units = self.numbers.tolist()
        for name in ("stays", "arrival_mwh", "due_mwh"):
            block.add_component(name, parameter(steps, cars))
        super().add_dispatch(dispatch, block)
        if not dispatch.tracks_energy:
            return

        @block.Constraint(steps, cars)
        def target(b: Any, t: int, i: int) -> Expr:
            return b.energy_mwh[t, i] >= b.due_mwh[t, i]

        add_slack(
            block.target,
            Priority.STORAGE_LEVEL,
            lambda t, i: f"{self.rows.label(i)} falls {{amount}} MWh behind what its target needs",
            lambda t, i: _WEIGHT_OF_TARGET / dispatch.hours(t),
        )

        def waiting_mw(t: int) -> Expr:
            weight = _WEIGHT_OF_WAITING * float(dispatch.horizon.starts_h[t])
            return weight * total(dispatch.forward(t, units[i]) for i in cars)

        if not (dispatch.is_exact or self.subproblems):
            dispatch.preferences_mw.append(waiting_mw)
        if self._follows_the_commitment(dispatch):
            self._add_deviations_from_the_plan(dispatch, block)

    def _follows_the_commitment(self, dispatch: Dispatch) -> bool:
        """An OPF that moved a fleet's charging between steps would have far denser factors."""
        return dispatch.is_exact and self.subproblems > 0 and dispatch.followed_steps <= 1

    def _add_deviations_from_the_plan(self, dispatch: Dispatch, block: Any) -> None:
        model = dispatch.model
        index = dispatch.steps, self.planned
        units = self.numbers.tolist()
        block.follows = parameter()
        block.leeway_mw = parameter()
        block.planned_mw = parameter(*index)
        block.less_mw = pyo.Var(*index)
        block.more_mw = pyo.Var(*index)

        @block.Constraint(*index)
        def as_committed(b: Any, t: int, i: int) -> Expr:
            gain_mw = b.follows * (dispatch.output(t, units[i]) - b.planned_mw[t, i])
            return gain_mw + b.less_mw[t, i] - b.more_mw[t, i] == 0

        for t, i in block.planned_mw:
            lowest_mw = model.lowest_mw[t, units[i]]
            highest_mw = model.highest_mw[t, units[i]]
            block.less_mw[t, i].bounds = 0, block.follows * (block.planned_mw[t, i] - lowest_mw)
            block.more_mw[t, i].bounds = 0, block.follows * (highest_mw - block.planned_mw[t, i])
            # These two then carry the output's limits. A limit that binds twice slows the solver.
            model.output_mw[t, units[i]].bounds = lowest_mw - block.leeway_mw, highest_mw + block.leeway_mw

        for slack, kind in ((block.less_mw, Relaxes.FINAL_MIN), (block.more_mw, Relaxes.FINAL_MAX)):
            add_slack(
                slack,
                Priority.STORAGE_LEVEL,
                lambda t, i: f"{self.rows.label(i)} is {{amount}} MW from its planned power",
                kind=kind,
            )

    def rolling_opf_inputs(
        self, dispatch: Dispatch, limits: OperatingLimits, output_mw: np.ndarray, levels_mwh: np.ndarray
    ) -> Inputs:
        """A fleet starts each step from the planned levels, which splits the OPF's matrix."""
        # The plan keeps its own limits only to within rounding.
        least_mwh = levels_mwh[: limits.steps] - LEVEL_TOLERANCE * self.capacity_mwh
        due_mwh = np.minimum(self._due_mwh(limits), least_mwh)
        if not self._follows_the_commitment(dispatch):
            return {"due_mwh": self._due_before_leaving_mwh(limits, due_mwh, least_mwh)}
        due_mwh[1:] = -np.inf
        arrival_mwh = self._mwh(limits.values, ARRIVAL)
        stays = np.isnan(arrival_mwh)
        arrival_mwh[1:] = np.where(stays[1:], levels_mwh[: limits.steps - 1], arrival_mwh[1:])
        stays[1:] = False
        return {
            "follows": True,
            "leeway_mw": np.inf,
            "planned_mw": output_mw[: limits.steps, self.numbers],
            "stays": stays,
            "arrival_mwh": np.nan_to_num(arrival_mwh),
            "due_mwh": due_mwh,
            "final_min_mwh": -np.inf,
            "final_max_mwh": np.inf,
        }

    def _due_before_leaving_mwh(
        self, limits: OperatingLimits, due_mwh: np.ndarray, planned_mwh: np.ndarray
    ) -> np.ndarray:
        """Nothing is put off to a long step in which a car leaves, since the OPF sees only its mean load."""
        leaves = limits.values(self.rows, HOURS_LEFT.name) == 0
        due_mwh = np.where(leaves, due_mwh, -np.inf)
        leaves_early = leaves & (limits.peak_per_mean[:, self.numbers] > 1 + 1e-9)
        due_mwh[:-1] = np.where(leaves_early[1:], planned_mwh[:-1], due_mwh[:-1])
        return due_mwh

    def _due_mwh(self, limits: OperatingLimits) -> np.ndarray:
        """The least level at each step's end from which full power still reaches the target."""
        values = limits.values
        share = values(self.rows, PLUGGED_SHARE.name)
        full_mw = np.divide(limits.rated_max_mw[:, self.numbers], share, out=0 * share, where=share > 0)
        later_mwh = (full_mw * self.charge_efficiency - self.leak_mw) * values(self.rows, HOURS_LEFT.name)
        return np.nan_to_num(self._mwh(values, TARGET) - later_mwh, nan=-np.inf)

    def dispatch_inputs(self, dispatch: Dispatch, limits: OperatingLimits, state: State) -> Inputs:
        """A limit that even full power cannot reach is approached. `shortfalls` says by how much."""
        inputs = super().dispatch_inputs(dispatch, limits, state)
        if not inputs:
            return inputs
        values = limits.values
        arrival_mwh = self._mwh(values, ARRIVAL)
        stays = np.isnan(arrival_mwh)
        hours = limits.clock.hours[:, None]
        gain_mwh = (limits.rated_max_mw * limits.available)[:, self.numbers] * self.charge_efficiency * hours
        idle_mwh = np.empty(stays.shape)
        fullest_mwh = np.empty(stays.shape)
        idle = fullest = state.energy_mwh[self.NAME]
        for t, lost_mwh in enumerate(self.leak_mw * hours):
            idle_mwh[t] = idle = np.where(stays[t], idle, arrival_mwh[t]) - lost_mwh
            fullest_mwh[t] = fullest = np.where(stays[t], fullest, arrival_mwh[t]) - lost_mwh + gain_mwh[t]

        low_mwh, high_mwh = self.range_mwh(values)
        is_plugged = self._is_plugged(values)
        # Elsewhere the limit of power implies it.
        is_due = values(self.rows, HOURS_LEFT.name) == 0
        is_due[-1] = True
        due_mwh = np.minimum(self._due_mwh(limits), np.minimum(fullest_mwh, high_mwh))
        high_mwh = np.maximum(high_mwh, idle_mwh)
        highest_mwh = np.where(is_plugged, high_mwh, idle_mwh).max(axis=0)
        lowest_mwh = np.minimum(low_mwh, idle_mwh)
        if self._follows_the_commitment(dispatch):
            inputs |= {"follows": False, "leeway_mw": 0.0, "planned_mw": 0.0}
        return inputs | {
            "stays": stays,
            "arrival_mwh": np.nan_to_num(arrival_mwh),
            "due_mwh": np.where(is_due & (due_mwh > lowest_mwh), due_mwh, -np.inf),
            "lowest_mwh": lowest_mwh,
            "highest_mwh": highest_mwh,
            "min_mwh": np.where(low_mwh > lowest_mwh, np.minimum(low_mwh, fullest_mwh), -np.inf),
            "max_mwh": np.where(high_mwh < highest_mwh, high_mwh, np.inf),
        }

    def _power_to_mw(
        self, level_mwh: np.ndarray, limits: OperatingLimits, state: State, hours: float
    ) -> np.ndarray:
        """The output that takes each car to this level within the first step."""
        rise_mw = (level_mwh - self.start_mwh(state, limits.values, 0)) / hours + self.leak_mw
        return np.where(rise_mw > 0, rise_mw / self.charge_efficiency, rise_mw * self.discharge_efficiency)

    def real_time_range(
        self, limits: OperatingLimits, state: State, hours: float, low: np.ndarray, high: np.ndarray
    ) -> None:
        needed_mw = self._power_to_mw(self._due_mwh(limits)[0], limits, state, hours)
        low[self.numbers] = np.clip(needed_mw, low[self.numbers], high[self.numbers])

    def range_under_a_rule(
        self, limits: OperatingLimits, state: State, low: np.ndarray, high: np.ndarray
    ) -> None:
        """A car charges on arrival, as fast as it can and up to its target. It feeds nothing back."""
        wanted_mwh = np.fmax(self._mwh(limits.values, TARGET), self.range_mwh(limits.values)[0])[0]
        wanted_mw = self._power_to_mw(wanted_mwh, limits, state, limits.clock.hours[0])
        high[self.numbers] = np.minimum(high[self.numbers], wanted_mw.clip(0))
        low[self.numbers] = 0

    def short_mwh(self, values: Values, step: int, level_mwh: np.ndarray) -> np.ndarray:
        leaves = values(self.rows, HOURS_LEFT.name)[step] == 0
        short_mwh = np.nan_to_num(self._mwh(values, TARGET)[step] - level_mwh) * leaves
        return np.where(short_mwh > _LEAST_SHORTFALL * self.capacity_mwh, short_mwh, 0.0)

    def violations(self, values: Values, step: int, level_mwh: np.ndarray) -> Iterator[str]:
        """A car may arrive outside its limits, and is never taken further out."""
        yield from ()

    def remarks(self) -> Iterator[Finding]:
        yield from super().remarks()
        stays = self.tables["ev_session"]
        is_fraction = (stays["target_soc_percent"] > 0) & (stays["target_soc_percent"] <= 1)
        cause = "target_soc_percent is only {target_soc_percent:g}%."
        yield from stays.findings(is_fraction, "target_soc_percent", cause, "It is in percent.")

    def planning_findings(self, values: Values) -> Iterator[Finding]:
        yield from super().planning_findings(values)
        rows = self.rows
        yield from sessions.session_findings(self.tables["ev_session"], self.tables["storage"])
        cause = "a car must be controllable."
        remedy = 'Set controllable to True. The strategy "load_following" charges it on arrival.'
        yield from rows.findings(~self.is_dispatched, "controllable", cause, remedy)
        is_unlimited = np.isnan(rows["max_p_mw"]) & ~values.follows_profile(rows, "max_p_mw")
        yield from rows.findings(
            is_unlimited, "max_p_mw", "a car needs max_p_mw.", "Give its charger's power."
        )
        for column, is_set in {
            "grid_forming": rows["grid_forming"],
            "max_step_percent": rows["max_step_percent"] > 0,
            "float_soc_percent": rows["float_soc_percent"] >= 0,
            "inverter": rows["inverter"] >= 0,
        }.items():
            yield from rows.findings(is_set, column, f"a car cannot have {column}.", "Clear it.")
