"""The settlement `"no_loser"`: the members who gain make up for those who would pay more than alone."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..data.result import Entry
from ..model.state import State
from .members import Members

GAIN = "gain_eur"


def transfers_eur(gains_eur: np.ndarray) -> np.ndarray:
    """What each member pays to the others. Those who gain give up the same share of their gains.

    If the community as a whole has lost, they give up all, and the others bear the rest by their losses.
    """
    won_eur = gains_eur.clip(0)
    lost_eur = won_eur - gains_eur
    moved_eur = min(won_eur.sum(), lost_eur.sum())
    if not moved_eur:
        return np.zeros(len(gains_eur))
    return moved_eur * (won_eur / won_eur.sum() - lost_eur / lost_eur.sum())


def settled(members: Members, entry: Entry, state: State) -> tuple[Entry, State]:
    """The transfers are worked out anew from the gains of all steps so far, less what has been paid."""
    if members.settings.settlement != "no_loser" or "res_member.cost_eur" not in entry.results:
        return entry, state
    carried = state.carried[Members.NAME]
    bills_eur = entry.results["res_member.cost_eur"]
    gains_eur = carried[GAIN] + np.nan_to_num(entry.results["res_member.alone_cost_eur"] - bills_eur)
    paid_eur = transfers_eur(gains_eur) - transfers_eur(carried[GAIN])
    results = {"res_member.settlement_cost_eur": paid_eur, "res_member.cost_eur": bills_eur + paid_eur}
    after = replace(state, carried=state.carried | {Members.NAME: carried | {GAIN: gains_eur}})
    return Entry(entry.row, entry.results | results), after
