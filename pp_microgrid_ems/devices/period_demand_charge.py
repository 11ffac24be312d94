"""The demand charge by time of use: the steps of each price have a peak of their own."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pyomo.core as pyo

from ..algebra.modelling import Expr, parameter, total
from ..algebra.program import Inputs, Instance
from ..data.errors import Finding, InputError
from ..inputs.tables import Column, Table, Tables, Varies, planning
from ..inputs.values import Values
from ..model.device import DeviceRule
from ..model.dispatch import Dispatch
from ..model.operating_limits import OperatingLimits
from ..model.operating_point import OperatingPoint
from ..model.state import Figures, State
from ..model.step_quantities import StepQuantities

PRICE = "period_peak_eur_per_mw"
# In one billing period, and in one plan.
_MOST_PRICES = 8
_PAID_PRICES = tuple(f"_period_{k}_eur_per_mw" for k in range(_MOST_PRICES))
_PAID_PEAKS = tuple(f"_period_{k}_peak_mw" for k in range(_MOST_PRICES))
_SAME_PRICE = 1e-9


class _Peaks(NamedTuple):
    """The peaks that a plan can raise, in the order of their first steps."""

    # (step, tie, peak)
    has_step: np.ndarray
    # (tie, peak)
    eur_per_mw: np.ndarray
    paid_mw: np.ndarray


class PeriodDemandCharge(DeviceRule):
    """Its state is each price that the billing period has had, with the peak that is paid for at it."""

    NAME = "period_demand_charge"
    STATE = _PAID_PRICES + _PAID_PEAKS
    DIVIDED_STATE = _PAID_PEAKS
    COLUMNS: ClassVar = {
        "ext_grid": planning(
            Column(PRICE, 0.0, low=0, varies=Varies.BY_PROFILE, takes_highest=True),
            *(Column(name, 0.0, low=0, varies=Varies.AS_STATE) for name in STATE),
        )
    }

    @classmethod
    def of(cls, tables: Tables, values: Values) -> PeriodDemandCharge:
        ties = tables["ext_grid"]
        is_charged = (ties[PRICE] > 0) | values.follows_profile(ties, PRICE)
        return cls(replace(tables, tables=tables.tables | {"ext_grid": ties.take(is_charged)}))

    def select(self, tables: Tables) -> Table:
        return tables["ext_grid"]

    def add_dispatch(self, dispatch: Dispatch, block: Any) -> None:
        steps = dispatch.steps
        ties = range(len(self.rows))
        peaks = range(min(_MOST_PRICES, len(steps)))
        units = self.numbers.tolist()
        block.eur_per_mw = parameter(ties, peaks)
        # It is infinite for a step that does not count towards the peak.
        block.free_mw = parameter(steps, ties, peaks)
        block.most_mw = parameter(ties, peaks)
        block.rise_mw = pyo.Var([0], ties, peaks, bounds=lambda b, t, i, k: (0, b.most_mw[i, k]))

        @block.Constraint(steps, ties, peaks)
        def period_peak(b: Any, t: int, i: int, k: int) -> Expr:
            return dispatch.output(t, units[i]) <= b.free_mw[t, i, k] + b.rise_mw[0, i, k]

        @block.Expression(steps, ties)
        def charged_eur(b: Any, t: int, i: int) -> Expr:
            return 0 if t else total(b.eur_per_mw[i, k] * b.rise_mw[0, i, k] for k in peaks)

    def cost_eur(self, step: StepQuantities) -> np.ndarray:
        return step.own("charged_eur")

    def _peaks(self, limits: OperatingLimits, state: State) -> _Peaks:
        prices = limits.values(self.rows, PRICE)
        periods = limits.clock.periods[:-1]
        paid_prices, paid_peaks_mw = _paid(state.carried[self.NAME])
        shape = len(self.rows), _MOST_PRICES
        found = _Peaks(np.zeros((limits.steps, *shape), bool), np.zeros(shape), np.zeros(shape))
        for tie, own in enumerate(prices.T):
            is_open = own > 0
            for k in range(_MOST_PRICES):
                if not is_open.any():
                    break
                first = is_open.argmax()
                found.has_step[:, tie, k] = _is_same(own, own[first]) & (periods == periods[first])
                is_open &= ~found.has_step[:, tie, k]
                found.eur_per_mw[tie, k] = own[first]
                if periods[first] == periods[0]:
                    found.paid_mw[tie, k] = paid_peaks_mw[tie] @ _is_same(paid_prices[tie], own[first])
        return found

    def _inputs(self, peaks: _Peaks, steps: int) -> Inputs:
        count = min(_MOST_PRICES, steps)
        has_step = peaks.has_step[:steps, :, :count]
        return {
            "eur_per_mw": peaks.eur_per_mw[:, :count],
            "most_mw": np.where(has_step.any(axis=0), np.inf, 0),
            "free_mw": np.where(has_step, peaks.paid_mw[:, :count], np.inf),
        }

    def dispatch_inputs(self, dispatch: Dispatch, limits: OperatingLimits, state: State) -> Inputs:
        return self._inputs(self._peaks(limits, state), limits.steps)

    def opf_inputs(self, plan: Instance, limits: OperatingLimits, state: State, steps: int) -> Inputs:
        """A peak that the plan reaches after the OPF's steps is paid anyway, and so free within them."""
        peaks = self._peaks(limits, state)
        later_mw = plan["output_mw"][steps:, self.numbers, None] * peaks.has_step[steps:]
        paid_mw = np.maximum(peaks.paid_mw, later_mw.max(axis=0, initial=0))
        return {"free_mw": self._inputs(peaks._replace(paid_mw=paid_mw), steps)["free_mw"]}

    def account(self, point: OperatingPoint, carried: Figures) -> Figures:
        prices, peaks_mw = _paid(carried)
        charged_eur = np.zeros(len(self.rows))
        for tie, price in enumerate(point.limits.values(self.rows, PRICE)[point.step].tolist()):
            if price == 0:
                continue
            # Those in use come first.
            places = np.flatnonzero(_is_same(prices[tie], price) | (prices[tie] == 0))
            if not len(places):
                cause = f"its {PRICE} has more than {_MOST_PRICES} values in one billing period."
                raise InputError(self.rows.finding(tie, PRICE, cause, "Give one price for each time of use."))
            rise_mw = max(point.output_mw[self.numbers[tie]] - peaks_mw[tie, places[0]], 0)
            charged_eur[tie] = price * rise_mw
            prices[tie, places[0]] = price
            peaks_mw[tie, places[0]] += rise_mw
        goes_on = point.limits.clock.period_flags[0][point.step]
        after = np.hstack([prices, peaks_mw]).T * goes_on
        return dict(zip(self.STATE, after, strict=True)) | {"charged_eur": charged_eur}

    def planning_findings(self, values: Values) -> Iterator[Finding]:
        prices = values(self.rows, PRICE)
        # Tariffs may change from one billing period to the next.
        is_continuous = np.array([len(np.unique(own[:1000])) > 4 * _MOST_PRICES for own in prices.T], bool)
        cause = f"its {PRICE} changes all the time, so each step would have a peak of its own."
        yield from self.rows.findings(is_continuous, PRICE, cause, "Give one price for each time of use.")


def _paid(carried: Figures) -> tuple[np.ndarray, np.ndarray]:
    """The prices and their peaks, (tie, price)."""
    prices, peaks_mw = (
        np.column_stack([carried[name] for name in names]) for names in (_PAID_PRICES, _PAID_PEAKS)
    )
    return prices, peaks_mw


def _is_same(prices: np.ndarray, price: float) -> np.ndarray:
    return np.abs(prices - price) <= _SAME_PRICE * price
