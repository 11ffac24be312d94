"""The charge on the highest import of each billing period."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pyomo.core as pyo

from ..network.tables import Column, Table, Tables, Varies, planning
from ..solvers.modelling import Expr, parameter, total
from ..solvers.program import Instance
from .device import Attachment
from .dispatch import Dispatch, Inputs
from .state import State

if TYPE_CHECKING:
    from .flow import Flow
    from .outlook import Outlook


class DemandCharge(Attachment):
    """Its tally is the peak paid for in the present period. A step belongs to the period of its start."""

    NAME = "demand_charge"
    TALLY = "paid_peak_mw"
    COLUMNS: ClassVar = {
        "ext_grid": planning(
            Column("peak_eur_per_mw", 0.0, low=0),
            Column("peak_base_mw", 0.0, low=0),
            Column(TALLY, 0.0, low=0, varies=Varies.AS_STATE),
        )
    }

    def select(self, tables: Tables) -> Table:
        return tables["ext_grid"].take(tables["ext_grid"]["peak_eur_per_mw"] > 0)

    def add_dispatch(self, dispatch: Dispatch, block: Any) -> None:
        if not dispatch.tracks_energy:
            return
        steps, ties, units = dispatch.steps, range(len(self.rows)), self.units.tolist()
        block.is_same_period, block.free_mw = parameter(steps), parameter(steps, ties)
        block.peak_mw = pyo.Var(steps, ties)

        def rise_mw(t: int, i: int) -> Expr:
            before_mw = block.is_same_period[t] * block.peak_mw[t - 1, i] if t else 0.0
            return block.peak_mw[t, i] - before_mw - block.free_mw[t, i]

        block.peak_rises = pyo.Constraint(steps, ties, rule=lambda b, t, i: rise_mw(t, i) >= 0)
        block.peak_import = pyo.Constraint(
            steps, ties, rule=lambda b, t, i: b.peak_mw[t, i] >= dispatch.output(t, units[i])
        )
        prices = self.rows["peak_eur_per_mw"].tolist()
        dispatch.lump_sums_eur.append(lambda t: total(prices[i] * rise_mw(t, i) for i in ties))

    def dispatch_inputs(self, dispatch: Dispatch, outlook: Outlook, state: State) -> Inputs:
        return (
            self._inputs(outlook.clock.periods[:-1], state.tallies[self.NAME])
            if dispatch.tracks_energy
            else {}
        )

    def _inputs(self, periods: np.ndarray, paid_mw: np.ndarray) -> dict[str, Any]:
        is_same = np.append(False, np.diff(periods) == 0)
        free_mw = ~is_same[:, None] * self.rows["peak_base_mw"]
        free_mw[0] = np.maximum(free_mw[0], paid_mw)
        return {"is_same_period": is_same, "free_mw": free_mw}

    def hand_over(self, plan: Instance, outlook: Outlook, state: State, steps: int) -> Inputs:
        """A peak that the plan reaches after the OPF's steps is paid anyway, and so free within them."""
        periods = outlook.clock.periods[:-1]
        inputs = self._inputs(periods[:steps], state.tallies[self.NAME])
        later_mw = plan["output_mw"][steps:, self.units][periods[steps:] == periods[steps - 1]]
        first = np.argmax(periods == periods[steps - 1])
        inputs["free_mw"][first] = np.maximum(inputs["free_mw"][first], later_mw.max(axis=0, initial=0))
        return inputs

    def book(self, flow: Flow, tally: np.ndarray) -> tuple[float, np.ndarray]:
        paid_mw = np.maximum(tally, self.rows["peak_base_mw"])
        peak_mw = np.maximum(paid_mw, flow.output_mw[self.units])
        start, end = flow.outlook.clock.periods[flow.step : flow.step + 2]
        return float(self.rows["peak_eur_per_mw"] @ (peak_mw - paid_mw)), peak_mw * (start == end)
