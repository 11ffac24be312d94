"""The battery: `storage`. Its output is positive when it charges."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pyomo.core as pyo

from ..algebra.modelling import Expr, Priority, add_slack, parameter
from ..data.errors import Finding
from ..inputs.tables import Column, planning
from ..inputs.values import Values
from ..model.device import DeviceRule
from ..model.dispatch import Dispatch, Inputs
from ..model.state import State
from ..model.store import STORE_COLUMNS, Store
from .converter import CONVERTER_COLUMNS, Converter

if TYPE_CHECKING:
    from ..model.operating_limits import OperatingLimits
    from ..model.operating_point import OperatingPoint

_EFFICIENCIES = "charge_efficiency_percent", "discharge_efficiency_percent"
_MOST_BRAKING_STEPS = 12
_UNUSED = "efficiency_percent", "self-discharge_percent_per_day"


class Battery(Store, Converter):
    NAME = "battery"
    COLUMNS: ClassVar = {
        "storage": (
            *CONVERTER_COLUMNS,
            *STORE_COLUMNS,
            *planning(*(Column(name, 100.0, positive=True, high=100) for name in _EFFICIENCIES)),
            *planning(*(Column(name, 0.0, low=0) for name in ("self_discharge_mw", "wear_eur_per_mwh"))),
            *planning(*(Column(name) for name in _UNUSED)),
        )
    }
    INJECTS = -1
    FLOOR_MW = -np.inf

    @property
    def planned(self) -> list[int]:
        return np.flatnonzero(self.is_dispatched).tolist()

    @property
    def is_two_way(self) -> np.ndarray:
        return self.is_dispatched

    def follows_availability(self, values: Values) -> np.ndarray:
        return np.zeros(len(self.rows), bool)

    def overlap_matters(self, values: Values) -> np.ndarray:
        wastes = (self._stored_mw(1.0, 1.0) < 0) | (self.rows["loss_rated_mw"] > 0)
        return np.tile(wastes, (values.steps, 1))

    def _stored_mw(self, charge_mw: Any, discharge_mw: Any, row: int | None = None) -> Any:
        eta_in, eta_out = (
            self.rows[name] / 100 if row is None else float(self.rows[name][row]) / 100
            for name in _EFFICIENCIES
        )
        return charge_mw * eta_in - discharge_mw / eta_out

    @property
    def outward_efficiency(self) -> np.ndarray:
        return -1 / self._stored_mw(0.0, 1.0)

    def inflow_mw(self, output_mw: np.ndarray) -> np.ndarray:
        own_mw = output_mw[self.numbers]
        return self._stored_mw(np.maximum(own_mw, 0), np.maximum(-own_mw, 0)) - self.rows["self_discharge_mw"]

    def add_dispatch(self, dispatch: Dispatch, block: Any) -> None:
        units = self.numbers.tolist()
        wear = self.rows["wear_eur_per_mwh"].tolist()
        leak_mw = self.rows["self_discharge_mw"].tolist()
        wears = {units[i]: wear[i] for i in self.planned if wear[i]}
        dispatch.charge(wears, lambda t, u: wears[u] * (dispatch.forward(t, u) + dispatch.backward(t, u)))
        if dispatch.tracks_energy:
            self.add_energy(
                dispatch,
                block,
                lambda t, i: (
                    self._stored_mw(dispatch.forward(t, units[i]), dispatch.backward(t, units[i]), i)
                    - leak_mw[i]
                ),
            )
            self._add_braking(dispatch, block)
        if dispatch.holds_reserve:
            self._add_reserve(dispatch, block, [i for i in self.planned if self.forms_grid[i]])
        if dispatch.has_scenarios:
            self._add_footroom(dispatch, block, [i for i in self.planned if self.forms_grid[i]])

    def _add_braking(self, dispatch: Dispatch, block: Any) -> None:
        """After the first step, there is room to come to rest within the ramps.

        A longer step limits only the level at its end, and the next plans would meet what it hides.
        """
        hours = dispatch.hours(0)
        units = self.numbers.tolist()
        edges_s = dispatch.horizon.edges_s
        counts = np.arange(1, _MOST_BRAKING_STEPS + 1)
        ends_s = (counts + 1) * edges_s[1]
        counts = counts[(ends_s < edges_s[-1]) & ~np.isclose(ends_s[:, None], edges_s).any(axis=1)].tolist()
        size_mw = np.fmin(np.fmax(self.rows["max_p_mw"], -self.rows["min_p_mw"]), self.sn_mva)
        ramp_mw = {1: self.rows["ramp_down_mw_per_h"] * hours, -1: self.rows["ramp_up_mw_per_h"] * hours}
        rows = [
            (0, i, way, k)
            for i in self.planned
            for way in ramp_mw
            for k in counts
            if k * ramp_mw[way][i] < size_mw[i]
        ]

        block.floor_mwh = parameter(self.planned)

        @block.Constraint(rows)
        def braking(b: Any, t: int, i: int, way: int, k: int) -> Expr:
            mean_mw = dispatch.output(t, units[i]) - way * float(ramp_mw[way][i]) * (k + 1) / 2
            stored_mw = self._stored_mw(mean_mw, 0, i) if way > 0 else self._stored_mw(0, -mean_mw, i)
            level_mwh = b.energy_mwh[t, i] + k * hours * (
                stored_mw - float(self.rows["self_discharge_mw"][i])
            )
            return level_mwh <= b.highest_mwh[i] if way > 0 else level_mwh >= b.floor_mwh[i]

        def describe(t: int, i: int, *_: int) -> str:
            return f"{self.rows.label(i)} lacks {{amount}} MWh of room to come to rest within its ramps"

        add_slack(block.braking, Priority.STORAGE_LEVEL, describe, lambda *_: 1 / hours)

    def _add_footroom(self, dispatch: Dispatch, block: Any, batteries: list[int]) -> None:
        steps = dispatch.steps
        units = self.numbers.tolist()
        block.intake_mw = pyo.Var(steps, batteries, bounds=(0, None))

        @block.Constraint(steps, batteries)
        def intake_power(b: Any, t: int, i: int) -> Expr:
            return b.intake_mw[t, i] <= dispatch.headroom(t, units[i])

        @block.Constraint(steps, batteries)
        def intake_energy(b: Any, t: int, i: int) -> Expr:
            return b.energy_mwh[t, i] + b.intake_mw[t, i] * dispatch.hours(t) <= b.highest_mwh[i]

        for i in batteries:
            dispatch.footrooms_mw[units[i]] = lambda t, i=i: block.intake_mw[t, i]

    def _add_reserve(self, dispatch: Dispatch, block: Any, batteries: list[int]) -> None:
        steps = dispatch.steps
        units = self.numbers.tolist()
        block.reserve_mw = pyo.Var(steps, batteries, bounds=(0, None))

        @block.Constraint(steps, batteries)
        def reserve_headroom(b: Any, t: int, i: int) -> Expr:
            return b.reserve_mw[t, i] <= dispatch.footroom(t, units[i])

        @block.Constraint(steps, batteries if dispatch.tracks_energy else [])
        def reserve_energy(b: Any, t: int, i: int) -> Expr:
            return (
                b.energy_mwh[t, i] + self._stored_mw(0, b.reserve_mw[t, i], i) * dispatch.hours(t)
                >= b.lowest_mwh[t, i]
            )

        for i in batteries:
            dispatch.reserves_mw[units[i]] = lambda t, i=i: block.reserve_mw[t, i]

    def dispatch_inputs(self, dispatch: Dispatch, limits: OperatingLimits, state: State) -> Inputs:
        inputs = super().dispatch_inputs(dispatch, limits, state)
        if not inputs:
            return inputs
        low_mwh = self.range_mwh(limits.values)[0].min(axis=0)
        return inputs | {"floor_mwh": np.minimum(low_mwh, state.energy_mwh[self.NAME])[self.planned]}

    def cost_eur_per_h(self, point: OperatingPoint) -> np.ndarray:
        return self.rows["wear_eur_per_mwh"] * np.abs(point.output_mw[self.numbers])

    def planning_findings(self, values: Values) -> Iterator[Finding]:
        yield from super().planning_findings(values)
        rows = self.rows
        for column in ("min_p_mw", "max_p_mw"):
            unlimited = (
                self.is_dispatched
                & np.isinf(self.sn_mva)
                & np.isnan(rows[column])
                & ~values.follows_profile(rows, column)
            )
            remedy = "Give min_p_mw (discharge, negative) and max_p_mw (charge), or sn_mva."
            yield from rows.findings(unlimited, column, f"controllable storage needs {column}.", remedy)

    def remarks(self) -> Iterator[Finding]:
        yield from super().remarks()
        rows = self.rows.take(self.is_dispatched)
        for column in _UNUSED:
            remedy = (
                "Give the battery's losses as charge_efficiency_percent, discharge_efficiency_percent "
                "and self_discharge_mw."
            )
            unused = (rows[column] > 0) & (rows[_EFFICIENCIES[0]] == 100)
            yield from rows.findings(unused, column, f"{column} is not used.", remedy)
        for column in _EFFICIENCIES:
            yield from rows.findings(
                rows[column] <= 1, column, f"{column} is only {{{column}:g}}%.", "It is in percent."
            )
        yield from rows.findings(
            rows["max_p_mw"] == 0, "max_p_mw", "max_p_mw is 0, so it cannot charge.", "Raise it if it should."
        )


class BatteryCare(DeviceRule):
    """A rule on how some batteries are run."""

    @property
    def battery(self) -> Battery:
        return next(device for device in self.units.devices if isinstance(device, Battery))

    def level(self, dispatch: Dispatch, t: int, row: int) -> Expr:
        return dispatch.model.component(Battery.NAME).energy_mwh[t, int(self.rows.positions[row])]

    def planning_findings(self, values: Values) -> Iterator[Finding]:
        column = self.COLUMNS["storage"][0].name
        cause = f"{column} needs a controllable battery."
        yield from self.rows.findings(
            ~self.rows["controllable"], "controllable", cause, "Set controllable to True."
        )
