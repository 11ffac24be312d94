"""What the unit commitment learns from the OPF: what the network adds, and what it must have running."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..algebra.modelling import Priority, Relaxes
from ..data.horizon import DAY_S, steps_at_midpoints
from ..model.legs import Legs
from ..model.operating_limits import OperatingLimits
from .commitment import SUPPORT_ROWS, Support
from .dispatch_problem import DispatchProblem
from .opf_solution import OpfSolution

_MEMORY_S = 6 * 3600.0
_LARGEST_SHARE = 0.3
_MOST_CUTS = 48
# A price this many times the dearest energy comes from a shortage, not from fuel.
_SCARCITY_PRICE_RATIO = 3.0


@dataclass
class LossEstimate:
    """Losses and the load's dependence on voltage, as extra demand in each island.

    Where the last OPF reached, they are as it found them. Beyond, they are the share of the load
    that recent OPFs found.
    """

    edges_s: np.ndarray = field(default_factory=lambda: np.zeros(0))
    recent_mw: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    extra_mwh: np.ndarray = field(default_factory=lambda: np.zeros(0))
    load_mwh: np.ndarray = field(default_factory=lambda: np.zeros(0))

    def learn(self, edges_s: np.ndarray, problem: DispatchProblem, refined: OpfSolution) -> None:
        limits = refined.limits
        units = problem.grid.units
        demand = problem.grid.demand
        islands = problem.islands
        steps = [step.values for step in refined.steps]
        output_mw = np.concatenate([step["output_mw"] for step in steps])
        supply_mw = units.injects * units.terminal_mw(output_mw, limits.least_q_mvar) * refined.running
        island_supply_mw = np.zeros((len(steps), len(islands)))
        for k, own_units in enumerate(islands.units_in):
            island_supply_mw[:, k] = supply_mw[:, own_units].sum(axis=1)
        shed_shares = [step["demand.shed_mw"][0] * step["demand.share_per_mw"][0] for step in steps]
        served = np.array([demand.served(shares) for shares in shed_shares])
        nominal_mw = (limits.demand_mw * served) @ islands.has_demand.T
        extra_mw = island_supply_mw - nominal_mw
        # A step that did not even balance says nothing about losses.
        unbalanced_steps = [r.step for r in refined.relaxed if r.priority is Priority.EQUIPMENT]
        is_valid = islands.is_present(limits)
        is_valid[unbalanced_steps] = False

        hours = np.diff(edges_s) / 3600
        fading = np.exp(-abs(edges_s[0] - self.edges_s[0]) / _MEMORY_S) if len(self.edges_s) else 0.0
        new_extra_mwh = hours @ (extra_mw * is_valid)
        new_load_mwh = hours @ (np.abs(nominal_mw) * is_valid)
        self.extra_mwh = fading * _padded(self.extra_mwh, len(islands), 0.0) + new_extra_mwh
        self.load_mwh = fading * _padded(self.load_mwh, len(islands), 0.0) + new_load_mwh
        self.edges_s = edges_s
        self.recent_mw = np.where(is_valid, extra_mw, np.nan)

    def is_felt(self, limits: OperatingLimits) -> bool:
        return bool((np.abs(self.recent_mw) > 1e-7 * limits.power_scale_mw).any())

    def shares(self, islands: int) -> np.ndarray:
        share = np.divide(
            self.extra_mwh, self.load_mwh, out=np.zeros_like(self.load_mwh), where=self.load_mwh > 0
        )
        return _padded(share.clip(-_LARGEST_SHARE, _LARGEST_SHARE), islands, 0.0)

    def expected_mw(
        self, edges_s: np.ndarray, problem: DispatchProblem, limits: OperatingLimits
    ) -> np.ndarray:
        """(step, island)"""
        count = len(problem.islands)
        load_mw = np.abs(limits.demand_mw @ problem.islands.has_demand.T)
        if not len(self.edges_s):
            return 0 * load_mw
        by_share = load_mw * self.shares(count)
        recent_mw = _padded(self.recent_mw, count, np.nan)[steps_at_midpoints(self.edges_s, edges_s)]
        is_covered = (edges_s[1:] > self.edges_s[0]) & (edges_s[:-1] < self.edges_s[-1])
        return np.where(is_covered[:, None] & ~np.isnan(recent_mw), recent_mw, by_share)


def _padded(values: np.ndarray, islands: int, fill: float) -> np.ndarray:
    """With `fill` for the islands that have appeared since the values were found."""
    padding = np.full((*values.shape[:-1], islands - values.shape[-1]), fill)
    return np.concatenate([values, padding], axis=-1)


@dataclass(frozen=True)
class FeasibilityCut:
    """A shortage as a linear cut, in the manner of Benders.

    The OPF's prices say how much each unit would relieve the shortage and how much each load
    worsens it, so the cut also tells which other steps would be short. There the stores are
    credited with their full power. In the step that the cut comes from, they are not.
    """

    energisation: str
    start_s: float
    end_s: float
    unit_prices: np.ndarray
    demand_prices: np.ndarray
    constant_eur_per_h: float
    storage_credit_eur_per_h: float
    # A user's own constraints differ from step to step and from plan to plan, so such a cut is for one only.
    is_for_own_constraint: bool = False

    def relief(self, limits: OperatingLimits) -> np.ndarray:
        """The most by which each unit could reduce the shortage, in EUR/h, (step, unit)."""
        units = limits.units
        prices = self.unit_prices
        mean_price = prices.mean(axis=1)
        size_mva = np.minimum(units.sn_mva, limits.reach_mw)
        q_limits = [np.clip(limit, -size_mva, size_mva) * units.sets_q for limit in limits.q_limits_mvar]
        p_limits = [np.clip(limit, -limits.reach_mw, limits.reach_mw) for limit in limits.bounds_mw(False)]

        def at_best_limit(price: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
            return np.maximum(price * units.injects * low, price * units.injects * high)

        balanced = at_best_limit(mean_price.real, *p_limits) + at_best_limit(mean_price.imag, *q_limits)
        balances_phases = units.forms_grid | (units.column("phase_control", "equal") != "equal")
        typical_mva = np.minimum(size_mva, np.where(np.isfinite(units.sn_mva), np.inf, units.size_mva))
        price_spread = np.abs(prices - mean_price[:, None]).mean(axis=1)
        unbalanced = price_spread * typical_mva * balances_phases
        at_rating = np.abs(prices).mean(axis=1) * size_mva
        return np.minimum(balanced + unbalanced, at_rating) * limits.available

    def burden(self, limits: OperatingLimits) -> np.ndarray:
        """What the demand adds, less what the units that always run can do, in each step."""
        by_demand = (limits.demand_mva.sum(axis=3) * self.demand_prices.conj()).real.sum(axis=(1, 2))
        return by_demand - self.relief(limits) @ ~limits.units.is_committable


def feasibility_cuts(edges_s: np.ndarray, refined: OpfSolution) -> list[FeasibilityCut]:
    """One for each step in which load was shed, or a limit of the network or the equipment was relaxed.

    And one for each step in which a user's own constraint gave way to a limit of the network.
    """
    if not refined.limits.units.is_committable.any():
        return []
    penalty_eur_per_mwh = refined.limits.penalty_eur_per_mwh
    cuts = []
    for t in range(len(refined.steps)):
        shortage_eur_per_h = sum(
            r.priority * penalty_eur_per_mwh * r.amount_mw
            for r in refined.relaxed
            if r.step == t and r.priority >= Priority.NETWORK
        )
        if shortage_eur_per_h:
            cuts.append(_cut_for_step(edges_s, refined, t, shortage_eur_per_h))
        elif breach_eur_per_h := _own_breach_eur_per_h(refined, t):
            cut = _cut_for_step(edges_s, refined, t, breach_eur_per_h)
            cuts.append(replace(cut, is_for_own_constraint=True))
    return cuts


def _own_breach_eur_per_h(refined: OpfSolution, t: int) -> float:
    """What congestion in this step makes the OPF break of a user's own constraints.

    Without congestion the cause is the losses, which the commitment learns of anyway. A row is named in
    its first step, so any that began by now may be the one. The least is asked for, and rounds add to it.
    """
    if not refined.steps[t].is_congested(refined.limits, t):
        return 0.0
    amounts_mw = [r.amount_mw for r in refined.relaxed if r.kind is Relaxes.OWN and r.step <= t]
    return Priority.OWN_CONSTRAINTS * refined.limits.penalty_eur_per_mwh * min(amounts_mw, default=0.0)


def _mean_of_own(prices: np.ndarray, legs: Legs) -> np.ndarray:
    """Over the phases that each row is connected to."""
    return (prices * legs.needed).sum(axis=1, keepdims=True) / legs.needed.sum(axis=1, keepdims=True)


def _cut_for_step(
    edges_s: np.ndarray, refined: OpfSolution, t: int, shortage_eur_per_h: float
) -> FeasibilityCut:
    limits = refined.limits
    units = limits.units
    solution = refined.steps[t]
    prices = np.nan_to_num(solution.prices())
    is_scarce = np.abs(prices).max(axis=1, keepdims=True) > _SCARCITY_PRICE_RATIO * limits.penalty_eur_per_mwh
    prices *= is_scarce
    demand_legs = limits.demand.legs
    by_phase = prices[demand_legs.bus]
    demand_prices = np.where(limits.demand.is_delta[:, None], _mean_of_own(by_phase, demand_legs), by_phase)
    unit_prices = np.where(
        units.legs.count[:, None] < 3, _mean_of_own(prices[units.bus], units.legs), prices[units.bus]
    )
    cut = FeasibilityCut(
        energisation=limits.energisations[t].fingerprint,
        start_s=edges_s[t],
        end_s=edges_s[t + 1],
        unit_prices=unit_prices,
        demand_prices=demand_prices,
        constant_eur_per_h=0.0,
        storage_credit_eur_per_h=0.0,
    )

    relief = cut.relief(limits)[t]
    supply_mva = units.injects * (solution.values["terminal_mw"][0] + 1j * solution.values["q_mvar"][0])
    used_relief = (supply_mva * cut.unit_prices.mean(axis=1).conj()).real
    unused_relief = np.maximum(relief - used_relief, 0)
    committed_relief = relief @ (refined.running[t] & units.is_committable)
    return replace(
        cut,
        constant_eur_per_h=shortage_eur_per_h + committed_relief - cut.burden(limits)[t],
        storage_credit_eur_per_h=unused_relief @ (units.has_store & ~units.is_committable),
    )


def remembered(cuts: Sequence[FeasibilityCut], time_s: float) -> list[FeasibilityCut]:
    """Those that a new plan begins with."""
    lasting = [cut for cut in cuts if not cut.is_for_own_constraint]
    return [cut for cut in lasting if abs(cut.end_s - time_s) < 7 * DAY_S][-_MOST_CUTS:]


def support_for(cuts: Sequence[FeasibilityCut], edges_s: np.ndarray, limits: OperatingLimits) -> Support:
    """In each step, the newest cuts from that time, and then the most demanding of the others."""
    is_committable = limits.units.is_committable
    count = max(len(cuts), SUPPORT_ROWS)
    weights = np.zeros((limits.steps, count, is_committable.sum()))
    needed = np.full((limits.steps, count), -np.inf)
    urgency = needed.copy()
    energisations = (
        np.array([energisation.fingerprint for energisation in limits.energisations]) if cuts else None
    )
    midpoints_s = (edges_s[:-1] + edges_s[1:]) / 2
    for k, cut in enumerate(cuts):
        relief = cut.relief(limits)[:, is_committable]
        is_its_time = (cut.start_s <= midpoints_s) & (midpoints_s < cut.end_s)
        asked = cut.constant_eur_per_h + cut.burden(limits) - cut.storage_credit_eur_per_h * ~is_its_time
        least = np.minimum(relief, 0).sum(axis=1)
        most = np.maximum(relief, 0).sum(axis=1)
        applies = (energisations == cut.energisation) & (most > least) & (asked > least)
        if cut.is_for_own_constraint:
            applies &= is_its_time
        span = np.where(applies, most - least, 1.0)
        weights[:, k] = relief / span[:, None] * applies[:, None]
        needed[applies, k] = (np.minimum(asked, most) / span)[applies] - 1e-9
        urgency[applies, k] = np.where(is_its_time, 2 + k, needed[:, k] - least / span)[applies]
    chosen = np.argsort(-urgency, axis=1, kind="stable")[:, :SUPPORT_ROWS]
    chosen_weights = np.take_along_axis(weights, chosen[..., None], axis=1)
    return Support(chosen_weights, np.take_along_axis(needed, chosen, axis=1))
