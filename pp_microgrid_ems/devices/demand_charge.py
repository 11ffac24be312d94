"""The charge on the highest import of each billing period."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np

from ..algebra.modelling import Expr, add_constraint, expression, parameter, variable
from ..algebra.program import Inputs, Instance
from ..algebra.templates import Lookup
from ..data.clock import Clock
from ..inputs.tables import Column, Table, Tables, Varies, planning
from ..model.device import DeviceRule
from ..model.dispatch import Dispatch
from ..model.operating_limits import OperatingLimits
from ..model.operating_point import OperatingPoint
from ..model.state import Figures, State
from ..model.step_quantities import StepQuantities


class DemandCharge(DeviceRule):
    """Its state is the peak that has been paid for in the present billing period."""

    NAME = "demand_charge"
    STATE = DIVIDED_STATE = ("paid_peak_mw",)
    COLUMNS: ClassVar = {
        "ext_grid": planning(
            Column("peak_eur_per_mw", 0.0, low=0),
            Column("peak_base_mw", 0.0, low=0),
            Column("paid_peak_mw", 0.0, low=0, varies=Varies.AS_STATE),
        )
    }

    def select(self, tables: Tables) -> Table:
        return tables["ext_grid"].take(tables["ext_grid"]["peak_eur_per_mw"] > 0)

    def add_dispatch(self, dispatch: Dispatch, block: Any) -> None:
        steps = dispatch.steps
        ties = range(len(self.rows))
        units = Lookup(self.numbers)
        block.goes_on = parameter(steps)
        block.crosses = parameter(steps)
        block.free_mw = parameter(steps, ties)
        base_mw = Lookup(self.rows["peak_base_mw"])

        block.peak_mw = variable(steps, ties)
        block.room_mw = parameter(steps)
        # In a step that crosses into a new period, the import is that period's first peak too.
        block.first_peak_mw = variable(
            steps, ties, bounds=lambda b, t, i: (base_mw[i], base_mw[i] + b.room_mw[t])
        )

        def rise_mw(t: int, i: int) -> Expr:
            if not t:
                return block.peak_mw[t, i] - block.free_mw[t, i]
            carried_mw = (
                block.goes_on[t - 1] * block.peak_mw[t - 1, i]
                + block.crosses[t - 1] * block.first_peak_mw[t - 1, i]
            )
            return block.peak_mw[t, i] - carried_mw - block.free_mw[t, i]

        @add_constraint(block, steps, ties)
        def peak_rises(b: Any, t: int, i: int) -> Expr:
            return rise_mw(t, i) >= 0

        @add_constraint(block, steps, ties)
        def peak_import(b: Any, t: int, i: int) -> Expr:
            return b.peak_mw[t, i] >= dispatch.output(t, units[i])

        @add_constraint(block, steps, ties)
        def first_peak_import(b: Any, t: int, i: int) -> Expr:
            return b.first_peak_mw[t, i] >= b.crosses[t] * dispatch.output(t, units[i])

        def charged_mw(b: Any, t: int, i: int) -> Expr:
            return rise_mw(t, i) + b.first_peak_mw[t, i] - base_mw[i]

        block.charged_mw = expression(steps, ties, rule=charged_mw)

    def cost_eur(self, step: StepQuantities) -> np.ndarray:
        return self.rows["peak_eur_per_mw"] * step.own("charged_mw")

    def dispatch_inputs(self, dispatch: Dispatch, limits: OperatingLimits, state: State) -> Inputs:
        goes_on, crosses = limits.clock.period_flags
        return {
            "goes_on": goes_on,
            "crosses": crosses,
            "room_mw": np.where(crosses, np.inf, 0),
            "free_mw": self._free_mw(limits.clock, state),
        }

    def _free_mw(self, clock: Clock, state: State) -> np.ndarray:
        """The import that is free of the charge in the first step of a period or of the plan, (step, tie)."""
        goes_on, crosses = clock.period_flags
        ends_period = ~goes_on & ~crosses
        is_first = np.append(True, ends_period)[:-1]
        free_mw = is_first[:, None] * self.rows["peak_base_mw"]
        free_mw[0] = np.maximum(free_mw[0], state.carried[self.NAME]["paid_peak_mw"])
        return free_mw

    def opf_inputs(self, plan: Instance, limits: OperatingLimits, state: State, steps: int) -> Inputs:
        """A peak that the plan reaches after the OPF's steps is paid anyway, and so free within them."""
        periods = limits.clock.periods[:-1]
        free_mw = self._free_mw(limits.clock, state)[:steps]
        in_last_period = periods == periods[steps - 1]
        later_mw = plan["output_mw"][steps:, self.numbers][in_last_period[steps:]]
        first = np.argmax(in_last_period)
        _, crosses = limits.clock.period_flags
        began_within_a_step = first > 0 and crosses[first - 1]
        if not began_within_a_step:
            free_mw[first] = np.maximum(free_mw[first], later_mw.max(axis=0, initial=0))
        return {"free_mw": free_mw}

    def account(self, point: OperatingPoint, carried: Figures) -> Figures:
        goes_on, crosses = point.limits.clock.period_flags
        base_mw = self.rows["peak_base_mw"]
        import_mw = point.output_mw[self.numbers]
        paid_mw = np.maximum(carried["paid_peak_mw"], base_mw)
        peak_mw = np.maximum(paid_mw, import_mw)
        first_peak_mw = np.maximum(base_mw, crosses[point.step] * import_mw)
        return {
            "charged_mw": peak_mw - paid_mw + first_peak_mw - base_mw,
            "paid_peak_mw": peak_mw if goes_on[point.step] else first_peak_mw,
        }
