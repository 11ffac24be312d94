"""What a plan's batteries are told of the forecast's doubt: the bill of earlier days, or else a surcharge."""

from __future__ import annotations

import numpy as np

from ..forecasts.errors import ErrorSpread
from ..forecasts.forecast import Forecast
from ..model.microgrid import Microgrid
from ..model.operating_limits import OperatingLimits
from ..problems.opf import Opf
from ..problems.unit_commitment import UnitCommitment


def hedge(
    grid: Microgrid,
    milp: UnitCommitment,
    opf: Opf | None,
    limits: OperatingLimits,
    forecast: Forecast,
    spread: ErrorSpread,
) -> None:
    """Fill both problems, if they have a hedge."""
    problems = (milp, opf) if opf else (milp,)
    has_a_bill = np.zeros(len(grid.units), bool)
    if milp.bill:
        earlier = grid.limits(forecast.on_earlier_days(limits.values.tables, limits.clock.edges_s))
        inputs, has_a_bill = milp.bill.inputs(limits, earlier)
        for problem in problems:
            assert problem.bill
            problem.instance.update(problem.bill.in_later_steps(inputs), "bill")
    if milp.hedge:
        surcharge_eur_per_mwh = milp.hedge.surcharge_eur_per_mwh(limits, spread, has_a_bill)
        for problem in problems:
            assert problem.hedge
            problem.instance.update(problem.hedge.inputs(surcharge_eur_per_mwh), "hedge")
