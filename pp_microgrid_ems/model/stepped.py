"""Equipment that moves in steps: a tap changer or a shunt."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..algebra.modelling import parameter
from ..algebra.program import Inputs
from ..data.errors import Finding
from ..inputs.characteristics import has_points, missing_steps
from ..inputs.tables import Column, Tables, Varies, planning
from ..inputs.values import Values
from .device import Device
from .dispatch import Dispatch
from .operating_limits import OperatingLimits
from .operating_point import OperatingPoint
from .state import Figures, State
from .step_quantities import StepQuantities

STEP_COLUMNS = planning(
    Column("controllable", False),
    Column("step_cost_eur", 0.0, low=0),
    Column("max_steps_per_day", np.inf, low=0),
    Column("steps_today", 0.0, low=0, varies=Varies.AS_STATE),
)
POSITION_COLUMNS = {"trafo": "tap_pos", "trafo3w": "tap_pos", "regulator": "tap_pos", "shunt": "step"}
TAP_RANGE = planning(Column("tap_min"), Column("tap_max"))


class Stepped(Device):
    """Its first `STATE` column is the position. A step's own position is in the step's values."""

    @property
    def column(self) -> str:
        return self.STATE[0]

    @property
    def position_range(self) -> tuple[np.ndarray, np.ndarray]:
        rows = self.rows
        if rows.name == "shunt":
            return np.zeros(len(rows)), rows["max_step"]
        return rows["tap_min"], rows["tap_max"]

    def _or_neutral(self, positions: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(positions), self.rows.get("tap_neutral", 0.0), positions)

    def positions(self, values: Values) -> np.ndarray:
        """(step, row)"""
        return self._or_neutral(values(self.rows, self.column))

    def last_positions(self, state: State) -> np.ndarray:
        return self._or_neutral(state.carried[self.NAME][self.column])

    def at(self, values: Values, positions: np.ndarray) -> Values:
        return values.with_column(self.rows, self.column, positions)

    def with_state(self, values: Values, state: State, hours: np.ndarray) -> Values:
        return self.at(values, self.last_positions(state))

    def add_dispatch(self, dispatch: Dispatch, block: Any) -> None:
        block.moved = parameter(dispatch.steps, range(len(self.rows)))

    def dispatch_inputs(self, dispatch: Dispatch, limits: OperatingLimits, state: State) -> Inputs:
        """A problem that does not choose the positions cannot change their cost."""
        return {"moved": 0.0}

    def cost_eur(self, step: StepQuantities) -> np.ndarray:
        return self.rows["step_cost_eur"] * step.own("moved")

    def account(self, point: OperatingPoint, carried: Figures) -> Figures:
        positions = self.positions(point.limits.values)[point.step]
        moved = np.abs(positions - self._or_neutral(carried[self.column]))
        days = point.limits.clock.days
        goes_on = days[point.step + 1] == days[point.step]
        steps_today = (carried["steps_today"] + moved) * goes_on
        return {self.column: positions, "moved": moved, "steps_today": steps_today}

    def planning_findings(self, values: Values) -> Iterator[Finding]:
        rows = self.rows
        cause = f"its {self.column} follows a profile, but it is also controllable or has a control."
        remedy = "Remove the one or the other."
        yield from rows.findings(values.follows_profile(rows, self.column), self.column, cause, remedy)
        lowest, highest = self.position_range
        has_range = lowest <= highest
        cause = "its tap is to move, but has no range."
        yield from rows.findings(~has_range, "tap_min", cause, "Give tap_min, and a tap_max above it.")
        for row in np.flatnonzero(has_range & has_points(rows)).tolist():
            every = np.arange(np.ceil(lowest[row]), highest[row] + 0.5)
            yield from missing_steps(rows.take(np.array([row])), self.column, every[:, None])
        if "tap_side" in rows.columns:
            has_step = (rows["tap_step_percent"] != 0) | (rows["tap_step_degree"] != 0)
            acts = has_step & (rows["tap_changer_type"] != "") & ~np.isnan(rows["tap_neutral"])
            is_idle = (rows["tap_side"] == "") | ~(acts | rows["tap_dependency_table"])
            remedy = "Give tap_side, tap_changer_type, tap_neutral and tap_step_percent."
            yield from rows.findings(is_idle, "tap_side", "its tap is to move, but has no effect.", remedy)


def positions_of(devices: list[Any], values: Values) -> np.ndarray:
    """Those of all rows of these devices, (step, row)."""
    return np.hstack([np.zeros((values.steps, 0)), *(device.positions(values) for device in devices)])


def by_device(devices: list[Any], of_rows: np.ndarray) -> list[tuple[Any, np.ndarray]]:
    ends = np.cumsum([len(device.rows) for device in devices], dtype=int)
    return list(zip(devices, np.split(of_rows, ends[:-1], axis=-1), strict=False))


def at_positions(devices: list[Any], limits: OperatingLimits, positions: np.ndarray) -> OperatingLimits:
    """The same limits, with the devices at these positions."""
    values = limits.values
    if (positions_of(devices, values) == positions).all():
        return limits
    for device, own in by_device(devices, positions):
        values = device.at(values, own)
    return limits.with_values(values)


def without_effect(tables: Tables, controls: list[Any]) -> Iterator[Finding]:
    for name in POSITION_COLUMNS:
        rows = tables[name]
        is_given = ~rows["controllable"]
        cause = "max_steps_per_day has no effect, since it is not controllable."
        is_limited = np.isfinite(rows["max_steps_per_day"])
        yield from rows.findings(is_given & is_limited, "max_steps_per_day", cause, "Clear it.")
        for control in controls:
            if control.rows.name == name:
                is_given[control.rows.positions] = False
        cause = "step_cost_eur has no effect, since it is not controllable and has no control."
        yield from rows.findings(is_given & (rows["step_cost_eur"] > 0), "step_cost_eur", cause, "Clear it.")
