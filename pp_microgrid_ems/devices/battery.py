"""The battery: `storage`. Its output is positive when it charges."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import ClassVar

import numpy as np

from ..algebra.modelling import Expr
from ..data.errors import Finding
from ..inputs.tables import Column, Table, Tables, planning
from ..inputs.values import Values
from ..model.device import DeviceRule
from ..model.dispatch import Dispatch
from ..model.step_quantities import StepQuantities
from ..model.storage import Storage
from ..model.store import STORE_COLUMNS
from .converter import CONVERTER_COLUMNS, Converter

_EFFICIENCIES = "charge_efficiency_percent", "discharge_efficiency_percent"
# pandapower's own columns for the losses. They are read only to warn that they have no effect.
_UNUSED = "efficiency_percent", "self-discharge_percent_per_day"


def is_vehicle(tables: Tables) -> np.ndarray:
    """For each row of `storage`."""
    storage = tables["storage"]
    return storage["is_ev"] | np.isin(storage.positions, tables["ev_session"]["storage"])


class Battery(Storage, Converter):
    NAME = "battery"
    COLUMNS: ClassVar = {
        "storage": (
            *CONVERTER_COLUMNS,
            *STORE_COLUMNS,
            *planning(
                Column("charge_efficiency_percent", 100.0, positive=True, high=100),
                Column("discharge_efficiency_percent", 100.0, positive=True, high=100),
                Column("self_discharge_mw", 0.0, low=0),
                Column("wear_eur_per_mwh", 0.0, low=0),
                *(Column(name) for name in _UNUSED),
            ),
        )
    }

    def select(self, tables: Tables) -> Table:
        return tables["storage"].take(~is_vehicle(tables))

    @cached_property
    def charge_efficiency(self) -> np.ndarray:
        return self.rows["charge_efficiency_percent"] / 100

    @cached_property
    def discharge_efficiency(self) -> np.ndarray:
        return self.rows["discharge_efficiency_percent"] / 100

    @property
    def leak_mw(self) -> np.ndarray:
        return self.rows["self_discharge_mw"]

    def cost_eur(self, step: StepQuantities) -> np.ndarray:
        return step.hours * self.rows["wear_eur_per_mwh"] * (step.forward_mw + step.backward_mw)

    def remarks(self) -> Iterator[Finding]:
        yield from super().remarks()
        rows = self.rows.take(self.is_dispatched)
        remedy = (
            "Give the battery's losses as charge_efficiency_percent, discharge_efficiency_percent "
            "and self_discharge_mw."
        )
        for column in _UNUSED:
            is_unused = (rows[column] > 0) & (rows["charge_efficiency_percent"] == 100)
            yield from rows.findings(is_unused, column, f"{column} is not used.", remedy)
        for column in _EFFICIENCIES:
            cause = f"{column} is only {{{column}:g}}%."
            yield from rows.findings(rows[column] <= 1, column, cause, "It is in percent.")
        cause = "max_p_mw is 0, so it cannot charge."
        yield from rows.findings(rows["max_p_mw"] == 0, "max_p_mw", cause, "Raise it if it should.")


class BatteryCare(DeviceRule):
    """A rule on how some batteries are run."""

    @cached_property
    def battery(self) -> Battery:
        """All batteries, for their limits of charge."""
        return Battery(self.tables)

    @cached_property
    def battery_rows(self) -> np.ndarray:
        """The place of each row among all batteries."""
        return np.searchsorted(self.battery.rows.positions, self.rows.positions)

    def level(self, dispatch: Dispatch, t: int, row: int) -> Expr:
        """The energy stored at the end of step `t`, in MWh."""
        return dispatch.model.component(Battery.NAME).energy_mwh[t, int(self.battery_rows[row])]

    def planning_findings(self, values: Values) -> Iterator[Finding]:
        column = self.COLUMNS["storage"][0].name
        cause = f"{column} needs a controllable battery."
        remedy = "Set controllable to True."
        yield from self.rows.findings(~self.rows["controllable"], "controllable", cause, remedy)
