"""Each member's bill for a step."""

from __future__ import annotations

import numpy as np

from ..data.result import Entry
from ..devices.battery import Battery
from ..devices.demand_charge import DemandCharge
from ..devices.period_demand_charge import PeriodDemandCharge
from ..devices.utility import bill_eur_per_h
from ..devices.vehicle import Vehicle
from ..model.extension import Account, StepCosts
from ..model.operating_point import OperatingPoint
from ..model.state import State
from .market import clear, loss_weights, shares
from .members import ACTIVE, REACTIVE, Members

_ALONE = "res_member.alone_cost_eur", "res_member.alone_shed_mwh"


def make_bills(
    members: Members, point: OperatingPoint, state: State, hours: float, costs: StepCosts
) -> Account:
    """The account's added cost is what only a community pays: the local margin, and reactive power."""
    no_eur = np.zeros(len(costs.unit_eur))
    peak_eur, wear_eur = (
        sum((costs.by_device_eur.get(kind.NAME, no_eur) for kind in kinds), no_eur)
        for kinds in ((DemandCharge, PeriodDemandCharge), (Battery, Vehicle))
    )
    limits = point.limits
    step = point.step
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
        buy, sell = members.utility_prices(limits, commodity)
        buy = buy[step] * hours
        sell = sell[step] * hours
        local_buy, local_sell = members.local_prices(limits, commodity)
        local_buy = local_buy[step] * hours
        local_sell = local_sell[step] * hours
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

    parts["peak"], carried = _peak_shares(members, point, state, trades[ACTIVE].utility_buy, peak_eur)
    own_eur = members.totals(costs.unit_eur * ~members.units.is_utility, members.of_unit)
    own_eur += members.totals(costs.shed_eur, members.of_demand)
    own_eur[-1] += costs.common_eur
    parts["wear"] = members.totals(wear_eur, members.of_unit)[:-1]
    parts["device"] = own_eur[:-1] - parts["wear"]
    common_eur = asked_eur - np.bincount(members.tie_of, covered_eur + parts["peak"], len(asked_eur))
    common_eur[ties] += own_eur[-1] * (not members.stand_alone)
    common_share = shares(loss_weights(point, exchange_mva.real), members.tie_of)
    parts["common"] = common_eur[members.tie_of] * common_share

    amounts["shed_mwh"] = members.totals(point.shed_mw, members.of_demand)[:-1] * hours
    amounts |= {f"{name}_cost_eur": eur for name, eur in parts.items()}
    amounts["cost_eur"] = np.sum([*parts.values()], axis=0)
    return Account(
        figures={"utility_cost_eur": float(asked_eur[ties].sum()), "local_margin_eur": float(margin_eur)},
        results={f"res_member.{name}": values for name, values in amounts.items()},
        added_eur=float(margin_eur + (asked_eur - costs.unit_eur).sum()),
        carried={Members.NAME: carried},
    )


def _peak_shares(
    members: Members, point: OperatingPoint, state: State, purchase_mw: np.ndarray, peak_eur: np.ndarray
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The period's charge so far is split anew by the members' highest purchases, less what each has paid."""
    continuing, crossing = point.limits.clock.period_flags
    goes_on = continuing[point.step]
    crosses = crossing[point.step]
    highest_mw = np.maximum(state.carried[Members.NAME]["highest_purchase_mw"], purchase_mw)
    paid_eur = state.carried[Members.NAME]["paid_peak_eur"]
    charge_eur = peak_eur + np.bincount(members.tie_of, paid_eur, len(peak_eur))
    due_eur = charge_eur[members.tie_of] * shares(highest_mw, members.tie_of)
    carried = {
        "highest_purchase_mw": highest_mw if goes_on else crosses * purchase_mw,
        "paid_peak_eur": due_eur * goes_on,
    }
    return due_eur - paid_eur, carried


def beside_alone(entry: Entry, alone: Entry) -> Entry:
    """With each member's bill in that step had it stood alone, if that step could be planned."""
    if "res_member.cost_eur" not in entry.results:
        return entry
    if alone.row["status"] == "fallback":
        note = f"the bills alone are unknown, since for them {alone.row['message']}"
        message = f"{entry.row['message']}; {note}" if entry.row["message"] else note
        count = len(entry.results["res_member.cost_eur"])
        unknown = dict.fromkeys(_ALONE, np.full(count, np.nan))
        return Entry(entry.row | {"message": message}, entry.results | unknown)
    results_alone = {name: alone.results[name.replace("alone_", "")] for name in _ALONE}
    return Entry(entry.row, entry.results | results_alone)
