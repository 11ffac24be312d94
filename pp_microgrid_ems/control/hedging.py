"""How a plan's batteries allow for a poor forecast: by the bill of earlier days, or else by a surcharge."""

from __future__ import annotations

import numpy as np

from ..forecasts.errors import ErrorSpread
from ..forecasts.forecast import Forecast
from ..model.microgrid import Microgrid
from ..model.operating_limits import OperatingLimits
from ..plant.balance import point_at
from ..plant.plant import Plant, set_points_from_plan
from ..powerflow.circuit import Circuits
from ..powerflow.reading import TOLERANCE, worst_excess
from ..problems.expected_bill import most_drawn_mw
from ..problems.opf import Opf
from ..problems.unit_commitment import UnitCommitment
from ..solvers.failure import SolveError


class Hedging:
    def __init__(self, grid: Microgrid, circuits: Circuits, network_model: str) -> None:
        self._grid = grid
        self._plant = None if network_model == "copper_plate" else Plant(circuits)

    def fill(
        self,
        milp: UnitCommitment,
        opf: Opf | None,
        limits: OperatingLimits,
        forecast: Forecast,
        spread: ErrorSpread,
    ) -> None:
        """Both problems, if they have a hedge."""
        grid = self._grid
        problems = (milp, opf) if opf else (milp,)
        has_a_bill = np.zeros(len(grid.units), bool)
        if milp.bill:
            earlier = grid.limits(forecast.on_earlier_days(limits.values.tables, limits.clock.edges_s))
            applies = milp.bill.applies(limits, earlier)
            applies &= applies.any() and self._network_carries_the_peak(limits, earlier)
            inputs = milp.bill.inputs(limits, earlier, applies)
            has_a_bill = milp.bill.guides(applies)
            for problem in problems:
                assert problem.bill
                problem.instance.update(problem.bill.in_later_steps(inputs), "bill")
        if milp.hedge:
            surcharge_eur_per_mwh = milp.hedge.surcharge_eur_per_mwh(limits, spread, has_a_bill)
            for problem in problems:
                assert problem.hedge
                problem.instance.update(problem.hedge.inputs(surcharge_eur_per_mwh), "hedge")

    def _network_carries_the_peak(self, limits: OperatingLimits, earlier: OperatingLimits) -> bool:
        """Whether the utility alone can serve the highest load of all days, within the network's limits."""
        if self._plant is None:
            return True
        grid = self._grid
        drawn_mw = most_drawn_mw(limits)
        totals_mw = np.vstack([limits.demand_mw, earlier.demand_mw]).sum(axis=1).reshape(-1, limits.steps)
        day, t = map(int, divmod((totals_mw + drawn_mw.sum(axis=1)).argmax(), limits.steps))
        values = earlier.values.at((day - 1) * limits.steps + t) if day else limits.values.at(t)
        peak = grid.limits(values, ~grid.units.is_committable | (drawn_mw[t] > 0))
        idle_mw = np.clip(0, *peak.limits_mw)[0]
        point = point_at(peak, peak.available[0], np.where(drawn_mw[t] > 0, drawn_mw[t], idle_mw))
        # From a cold start, since a saved run does not hold the last solution.
        self._plant.last_solution = {}
        try:
            phases = self._plant.run(peak, set_points_from_plan(grid, point, peak)).phases
        except SolveError:
            return False
        return phases is None or worst_excess(self._plant.circuit(peak), phases.solution) < 2 * TOLERANCE
