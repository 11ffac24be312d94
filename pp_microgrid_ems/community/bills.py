"""Each member's bill for a step."""

from __future__ import annotations

from collections.abc import Iterator
from typing import ClassVar, NamedTuple

import numpy as np

from ..data.errors import Finding
from ..devices.demand_charge import period_flags
from ..devices.utility import bill_eur_per_h
from ..inputs.tables import Column, Varies, planning
from ..inputs.values import Values
from ..model.device import Device
from ..model.operating_point import OperatingPoint
from ..model.state import State
from ..network.flows import Results
from .market import clear, loss_weights, shares
from .members import ACTIVE, REACTIVE, Members


class HighestPurchase(Device):
    """Its tally is each member's highest purchase from the utility in the billing period."""

    NAME = TALLY = "highest_purchase_mw"
    COLUMNS: ClassVar = {"member": planning(Column(TALLY, 0.0, low=0, varies=Varies.AS_STATE))}


class PaidPeak(Device):
    """Its tally is what each member has paid of the billing period's demand charge."""

    NAME = TALLY = "paid_peak_eur"
    COLUMNS: ClassVar = {"member": planning(Column(TALLY, 0.0, low=0, varies=Varies.AS_STATE))}

    def planning_findings(self, values: Values) -> Iterator[Finding]:
        rows = self.rows
        has_paid = self.rows[self.NAME] > 0
        cause = "paid_peak_eur is {paid_peak_eur:g}, but "
        is_charged = (values.tables["ext_grid"]["peak_eur_per_mw"] > 0).any()
        yield from rows.findings(
            has_paid & ~is_charged, self.NAME, cause + "there is no demand charge.", "Set it to 0."
        )
        remedy = "Give the highest_purchase_mw by which the charge was split."
        is_unsplit = has_paid & is_charged & (rows[HighestPurchase.NAME] == 0)
        yield from rows.findings(is_unsplit, HighestPurchase.NAME, cause + "it has bought nothing.", remedy)


class Costs(NamedTuple):
    """A step's, by unit and by row of the demand. The last two are parts of the first."""

    unit_eur: np.ndarray
    shed_eur: np.ndarray
    peak_eur: np.ndarray
    wear_eur: np.ndarray


class Bills(NamedTuple):
    """`added_eur` is what only a community pays: the local margin, and reactive power."""

    results: Results
    figures: dict[str, float]
    added_eur: float
    tallies: dict[str, np.ndarray]


def make_bills(members: Members, point: OperatingPoint, state: State, hours: float, costs: Costs) -> Bills:
    limits = point.limits
    ties = members.ties
    exchange_mva = members.exchange_mva(point)
    # What the utility asks at each tie, and how much of that the members' purchases cover.
    asked_eur = costs.unit_eur.copy()
    covered_eur = np.zeros(len(members))
    margin_eur = 0.0
    amounts = {"p_mw": exchange_mva.real}
    parts = {}
    trades = {commodity: clear(members, point, commodity) for commodity in members.commodities}
    for commodity, trade in trades.items():
        buy, sell = (price[point.step] * hours for price in members.utility_prices(limits, commodity))
        local_buy, local_sell = (
            price[point.step] * hours for price in members.local_prices(limits, commodity)
        )
        utility_eur = bill_eur_per_h(buy, sell, trade.utility_buy, trade.utility_sell)
        local_eur = bill_eur_per_h(local_buy, local_sell, trade.local_buy, trade.local_sell)
        covered_eur = covered_eur + utility_eur
        margin_eur = margin_eur + local_eur.sum()
        amounts |= {f"{name}_{commodity.energy}": power * hours for name, power in trade._asdict().items()}
        parts["energy" if commodity is ACTIVE else "reactive"] = utility_eur + local_eur
        if commodity is REACTIVE:
            amounts["q_mvar"] = exchange_mva.imag
            q_mvar = point.q_mvar[ties]
            asked_eur[ties] += bill_eur_per_h(buy, sell, q_mvar.clip(0), (-q_mvar).clip(0))

    parts["peak"], tallies = _peak_shares(members, point, state, trades[ACTIVE].utility_buy, costs.peak_eur)
    own_eur = members.totals(costs.unit_eur * ~members.units.is_utility, members.of_unit)
    own_eur += members.totals(costs.shed_eur, members.of_demand)
    parts["wear"] = members.totals(costs.wear_eur, members.of_unit)[:-1]
    parts["device"] = own_eur[:-1] - parts["wear"]
    common_eur = asked_eur - np.bincount(members.tie_of, covered_eur + parts["peak"], len(asked_eur))
    common_eur[ties] += own_eur[-1] * (not members.stand_alone)
    parts["common"] = common_eur[members.tie_of] * shares(
        loss_weights(point, exchange_mva.real), members.tie_of
    )

    amounts["shed_mwh"] = members.totals(point.shed_mw, members.of_demand)[:-1] * hours
    amounts |= {f"{name}_cost_eur": eur for name, eur in parts.items()}
    amounts["cost_eur"] = np.sum([*parts.values()], axis=0)
    return Bills(
        {f"res_member.{name}": values for name, values in amounts.items()},
        {"utility_cost_eur": float(asked_eur[ties].sum()), "local_margin_eur": float(margin_eur)},
        float(margin_eur + (asked_eur - costs.unit_eur).sum()),
        tallies,
    )


def _peak_shares(
    members: Members, point: OperatingPoint, state: State, purchase_mw: np.ndarray, peak_eur: np.ndarray
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The period's charge so far is split anew by the members' highest purchases, less what each has paid."""
    goes_on, crosses = (flags[point.step] for flags in period_flags(point.limits.clock))
    highest_mw = np.maximum(state.tallies[HighestPurchase.NAME], purchase_mw)
    paid_eur = state.tallies[PaidPeak.NAME]
    charge_eur = peak_eur + np.bincount(members.tie_of, paid_eur, len(peak_eur))
    due_eur = charge_eur[members.tie_of] * shares(highest_mw, members.tie_of)
    return due_eur - paid_eur, {
        HighestPurchase.NAME: highest_mw if goes_on else crosses * purchase_mw,
        PaidPeak.NAME: due_eur * goes_on,
    }
