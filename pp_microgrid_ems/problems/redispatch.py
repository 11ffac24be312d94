"""The redispatch: an OPF of one step on the measured values, which starts from the plan's solution."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.core as pyo

from ..algebra.modelling import Expr, parameter
from ..algebra.program import Inputs
from ..data.horizon import Horizon
from ..data.settings import Settings
from ..forecasts.errors import uncertain_mva
from ..model.islands import Island
from ..model.microgrid import Microgrid
from ..model.operating_limits import OperatingLimits
from ..model.operating_point import OperatingPoint
from ..model.state import State
from ..model.stepped import positions_of
from ..model.store import Store
from ..plant.plant import outputs_from_plan
from ..powerflow.circuit import Circuits
from .commitment import Commitment
from .commitment_prices import HIGHEST_STORED
from .dispatch_problem import Levels, ProblemShape
from .opf import Opf
from .opf_solution import OpfSolution, WarmStart
from .position_search import Search

# A store leaves its planned power only for a gain of this share of its energy's value.
_DEAD_BAND = 0.1
# The dead band where stored energy has no value, as a share of the dearest energy.
_LEAST_DEAD_BAND = 0.002
# The reserve is there to be used. This many times the error is released, since losses grow with it.
_RESERVE_RELEASED = 1.5


class Redispatch(Opf):
    """It has the plan's constraints for one step. Stored energy is worth what it is to the plan."""

    def __init__(
        self,
        grid: Microgrid,
        actual: OperatingLimits,
        islands: tuple[Island, ...],
        settings: Settings,
        circuits: Circuits,
    ) -> None:
        shape = ProblemShape(Horizon((60 * float(actual.clock.hours[0]),)), islands)
        # The plan's floors for an outage come with the other inputs.
        settings = settings.model_copy(update={"island_hours": None})

        super().__init__(grid, actual, shape, settings, circuits, WarmStart())

    def _add_preferences(self) -> None:
        super()._add_preferences()
        for store in self.grid.stores:
            self._add_value(store.planned, self.model.component(store.NAME))

    def _add_value(self, rows: list[int], block: Any) -> None:
        block.target_mwh = parameter(rows)
        block.gain_eur_per_mwh = parameter(rows)
        block.loss_eur_per_mwh = parameter(rows)
        block.above_mwh = pyo.Var([0], rows, bounds=(0, None))
        block.below_mwh = pyo.Var([0], rows, bounds=(0, None))

        @block.Constraint([0], rows)
        def departure(b: Any, t: int, i: int) -> Expr:
            return b.energy_mwh[t, i] == b.target_mwh[i] + b.above_mwh[t, i] - b.below_mwh[t, i]

        for i in rows:
            lost_eur = block.loss_eur_per_mwh[i] * block.below_mwh[0, i]
            self.dispatch.other_costs_eur.append(lost_eur - block.gain_eur_per_mwh[i] * block.above_mwh[0, i])

    def correct(
        self,
        commitment: Commitment,
        refined: OpfSolution | None,
        planned: OperatingPoint,
        ahead: OperatingLimits,
        actual: OperatingLimits,
        state: State,
        running: np.ndarray,
        planning: Opf | None,
        deadline: float,
        search: Search | None,
    ) -> OpfSolution:
        """`ahead` is the forecast over the horizon from now. `planning` is the OPF that found `refined`."""
        step = planned.step
        inputs = commitment.opf_inputs_from(self.grid, ahead, state) | self._store_inputs(
            commitment, refined, planned, actual, state
        )
        if self.dispatch.holds_reserve:
            error_mw = np.abs(
                (uncertain_mva(actual)[0] - uncertain_mva(planned.limits)[step]).real.sum(axis=1)
            )
            island_mw = self.islands.has_demand_or_unit @ error_mw
            required_mw = self.reserve.inputs(actual)["required_reserve_mw"]
            inputs["required_reserve_mw"] = required_mw - _RESERVE_RELEASED * island_mw
        self.warm = self._warm_start(planning, step)
        self.warm.positions = positions_of(self.grid.chosen, actual.values)
        guess_mw = np.clip(outputs_from_plan(planned, actual), *actual.bounds_mw(True)) * running
        return self.solve(
            0.0,
            actual,
            state,
            running[None],
            guess_mw,
            (self._floors_mwh(commitment, planned, actual, inputs), {}),
            inputs,
            commitment.for_redispatch[step],
            deadline,
            search=search,
        )

    def _store_inputs(
        self,
        commitment: Commitment,
        refined: OpfSolution | None,
        planned: OperatingPoint,
        actual: OperatingLimits,
        state: State,
    ) -> Inputs:
        hours = self.dispatch.hours(0)
        inputs: Inputs = {}
        for store in self.grid.stores:
            if not store.planned:
                continue
            name = store.NAME
            inflow_mw = store.in_step(planned.limits.values, planned.step).inflow_mw(planned.output_mw)
            target_mwh = store.start_mwh(state, actual.values, 0) + inflow_mw * hours
            inputs[f"{name}.target_mwh"] = target_mwh[store.planned]
            gain, loss = self._worth_eur_per_mwh(store, commitment, refined, planned)
            inputs |= {f"{name}.gain_eur_per_mwh": gain, f"{name}.loss_eur_per_mwh": loss}
        return inputs

    def _worth_eur_per_mwh(
        self, store: Store, commitment: Commitment, refined: OpfSolution | None, planned: OperatingPoint
    ) -> tuple[np.ndarray, np.ndarray]:
        """Of a MWh more in each store than was planned, and of a MWh less.

        The unit commitment sees the whole day, and the OPF sees losses and congestion.
        So a store leaves its plan only where both would gain.
        """
        least_band = _LEAST_DEAD_BAND * planned.limits.price_scale_eur_per_mwh
        value = by_opf = np.zeros(len(store.planned))
        if self.settings.objective == "cost":
            value = by_opf = commitment.solved.prices.stored_eur_per_mwh(store.NAME)[planned.step]
            if refined and planned.step < len(refined.steps):
                highest = HIGHEST_STORED * planned.limits.penalty_eur_per_mwh
                by_opf = refined.stored_eur_per_mwh[store.NAME][planned.step].clip(-highest, highest)
        band = np.maximum(_DEAD_BAND * np.abs(value), least_band)
        gain = np.minimum(value - band, by_opf - least_band)
        loss = np.maximum(value + band, by_opf + least_band)
        # A surplus that has come is stored, even if the plan expects a later one to fill the store.
        least_gain = np.where(value > -least_band / 4, least_band / 2, -np.inf)
        return np.maximum(gain, least_gain), loss

    def _floors_mwh(
        self, commitment: Commitment, planned: OperatingPoint, actual: OperatingLimits, inputs: Inputs
    ) -> Levels:
        """What the plan holds back for an outage is not spent on an error of the forecast."""
        floors_mwh = {}
        for store in self.grid.stores:
            if store.planned and store.NAME in commitment.held_mwh:
                floor_mwh = (
                    store.range_mwh(actual.values)[0][0] + commitment.held_mwh[store.NAME][planned.step]
                )
                floors_mwh[store.NAME] = np.minimum(
                    floor_mwh[store.planned], inputs[f"{store.NAME}.target_mwh"]
                )
        return floors_mwh

    def _warm_start(self, planning: Opf | None, step: int) -> WarmStart:
        """It is made anew each time, so that a saved run need hold nothing of the redispatch."""
        if planning is None and all(group.active_limits.is_as_built for group in self._groups):
            # Nothing is to be forgotten, and joining the models again would take a tenth of the time.
            return WarmStart()
        if planning is None or not planning.warm.steps:
            self.go_on_from(WarmStart())
            return self.warm
        if self.active_limits is not planning.active_limits:
            self.active_limits = planning.active_limits
            self._groups = []
        warm = planning.warm
        own = self.instance.program
        theirs = planning.instance.program
        return WarmStart(
            point=_by_key(own.variables.keys, theirs.variables.keys, warm.point),
            duals=_by_key(own.constraints.keys, theirs.constraints.keys, warm.duals),
            steps=[warm.steps[min(step, len(warm.steps) - 1)]],
            was_short=warm.was_short,
            active_limits=warm.active_limits,
        )


def _by_key(keys: Sequence[Any], known_keys: Sequence[Any], known: np.ndarray) -> np.ndarray:
    value_of = dict(zip(known_keys, known.tolist(), strict=True))
    return np.array([value_of.get(key, 0.0) for key in keys])
