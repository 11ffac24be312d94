"""The positions of the controllable taps and shunts: relax, round, solve again, and try the neighbours."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..algebra.modelling import Priority
from ..algebra.program import Inputs, Scales
from ..model.microgrid import Microgrid
from ..model.operating_limits import OperatingLimits
from ..model.state import State
from ..model.stepped import at_positions, by_device, positions_of
from ..plant.ledger import running_costs
from ..powerflow.prices import mean_price
from ..solvers.failure import SolveError
from .opf_solution import OpfSolution, WarmStart
from .position_effects import effects, marginal_cost_eur
from .severity import harm
from .whole_positions import Cut, Moves, next_trial, rounded


class Search(NamedTuple):
    most_trials: int
    # A trial must promise this share of the cost.
    least_gain: float
    # Of the search tree of each MILP that proposes positions.
    most_nodes: int
    # What the plan has left of the day of the OPF's last step. Those hours' share of the moves is kept back.
    later_hours: float = 0.0
    # How many plans in a row may take their positions from the one before, if they keep the limits.
    most_reuses: int = 0


THOROUGH = Search(20, 2e-4, 200)
# In the closed loop, each step is planned many times before it comes.
BRIEF = Search(2, 2e-3, 1)
_TRIALS_FOR_LIMITS = 4
# A limit of no moves at all would leave an interior-point method no interior.
_SPARE_MOVES = 0.2


def moves_allowed(
    grid: Microgrid, limits: OperatingLimits, state: State, tie_break_eur: float, money_weight: float
) -> Moves:
    """For a plan of the steps of `limits`."""
    rows = [device.rows for device in grid.chosen]
    lowest, highest = np.hstack([device.position_range for device in grid.chosen])
    days = limits.clock.days[:-1] if limits.has_clock else np.zeros(1)
    made = np.concatenate([state.carried[device.NAME]["steps_today"] for device in grid.chosen])
    left = np.concatenate([r["max_steps_per_day"] for r in rows]) - np.outer(days == days[0], made)
    price_eur = money_weight * np.concatenate([r["step_cost_eur"] for r in rows]) + tie_break_eur
    return Moves(
        before=np.concatenate([device.last_positions(state) for device in grid.chosen]),
        lowest=np.ceil(lowest),
        highest=np.floor(highest),
        price_eur=price_eur * limits.has_clock,
        days=days,
        left=np.floor(left.clip(0) + 1e-9) if limits.has_clock else np.full(left.shape, np.inf),
    )


@dataclass(frozen=True)
class _Trial:
    solution: OpfSolution
    positions: np.ndarray

    @property
    def harm_mw(self) -> list[float]:
        return harm(self.solution.relaxed)

    @property
    def rank(self) -> tuple[list[float], float]:
        return self.harm_mw, self.solution.objective_eur


class PositionSearch:
    """`solve` is the OPF at the positions in the limits that it is given, with further inputs."""

    def __init__(
        self,
        grid: Microgrid,
        limits: OperatingLimits,
        scales: Scales,
        solve: Callable[[OperatingLimits, Inputs], OpfSolution],
    ) -> None:
        self._grid = grid
        self._limits = limits
        self._scales = scales
        self._solve = solve
        # What power is worth to each unit that can shift it to another step, (step, unit).
        self._value_eur_per_mwh: np.ndarray | None = None

    def best(self, moves: Moves, search: Search, last: WarmStart, old_steps: np.ndarray) -> OpfSolution:
        """It starts from the `last` solve's positions, in its `old_steps`."""
        start = last.positions[old_steps] if last.steps else np.tile(moves.before, (len(old_steps), 1))
        is_next = bool(last.steps) and old_steps[0] == 1 and (last.positions[0] == moves.before).all()
        may_reuse = last.reuses_left > 0 and is_next and moves.allows(start)
        if may_reuse:
            with suppress(SolveError):
                solution = self._solve(at_positions(self._grid.chosen, self._limits, start), {})
                if all(relaxed.priority < Priority.NETWORK for relaxed in solution.relaxed):
                    last.reuses_left -= 1
                    return solution
        solution = self._paced(moves, start, search)
        last.positions = positions_of(self._grid.chosen, solution.limits.values)
        last.reuses_left = search.most_reuses
        return solution

    def _paced(self, moves: Moves, start: np.ndarray, search: Search) -> OpfSolution:
        """The moves that are kept back are used only to keep a limit."""
        per_day = np.concatenate([device.rows["max_steps_per_day"] for device in self._grid.chosen])
        kept_back = np.floor(np.nan_to_num(per_day, posinf=0) * search.later_hours / 24)
        left = (moves.left - np.outer(moves.days == moves.days[-1], kept_back)).clip(0)
        found = self._search(replace(moves, left=left), start, search)
        if any(found.harm_mw) and (left != moves.left).any():
            found = min(found, self._search(moves, start, search), key=lambda trial: trial.rank)
        return found.solution

    def _search(self, moves: Moves, start: np.ndarray, search: Search) -> _Trial:
        relaxed = self._trial(start, self._freedom(moves, start))
        solution = relaxed.solution
        # The value of what flows keeps the tolerances in scale where costs and earnings cancel.
        least_eur = 0.05 * self._scales.power_mw * self._scales.price_eur_per_mwh * self._scales.hours
        costs_eur = np.maximum(np.abs(self._booked_eur(solution)), least_eur)
        step_eur = float(costs_eur.mean())
        of_steps = [effects(step, solution.limits, solution.running) for step in solution.steps]
        best = self._trial(rounded(moves, relaxed.positions, of_steps, step_eur, search.most_nodes))

        trials = [relaxed, best]
        cuts: list[Cut] = []
        least_gain_eur = search.least_gain * costs_eur.sum()
        with suppress(SolveError):
            while len(trials) - 2 < search.most_trials + _TRIALS_FOR_LIMITS * (
                best.harm_mw > relaxed.harm_mw
            ):
                gap_eur = best.solution.objective_eur - solution.objective_eur
                if gap_eur < least_gain_eur and best.harm_mw <= relaxed.harm_mw:
                    break
                cuts += map(self._cut, trials[len(cuts) :])
                best_cut = next(cut for cut in cuts if cut.positions is best.positions)
                positions, gain_eur = next_trial(moves, best_cut, cuts, step_eur, search.most_nodes)
                if gain_eur < least_gain_eur or any((positions == c.positions).all() for c in cuts[1:]):
                    break
                trial = self._trial(positions)
                trials.append(trial)
                best = min(best, trial, key=lambda trial: trial.rank)
        return best

    def _freedom(self, moves: Moves, start: np.ndarray) -> Inputs:
        parts = {"lowest": moves.lowest - start, "highest": moves.highest - start}
        parts["moves_left"] = moves.left + _SPARE_MOVES
        return {
            f"{device.NAME}.{name}": own
            for name, of_all in parts.items()
            for device, own in by_device(self._grid.chosen, of_all)
        }

    def _trial(self, positions: np.ndarray, freedom: Inputs | None = None) -> _Trial:
        chosen = self._grid.chosen
        solution = self._solve(at_positions(chosen, self._limits, positions), freedom or {})
        steps = solution.steps
        offsets = [
            np.hstack([step.values[f"{device.NAME}.offset"][0] for device in chosen]) for step in steps
        ]
        return _Trial(solution, positions_of(chosen, solution.limits.values) + offsets)

    def _cut(self, trial: _Trial) -> Cut:
        slopes_eur = np.array([marginal_cost_eur(step) for step in trial.solution.steps])
        return Cut(trial.positions, self._cost_of_steps_eur(trial.solution), slopes_eur)

    def _booked_eur(self, solution: OpfSolution) -> np.ndarray:
        by_step = zip(solution.steps, self._scales.hours.tolist(), strict=True)
        return np.array(
            [
                running_costs(self._grid, step.point(solution.limits), hours).total_eur
                for step, hours in by_step
            ]
        )

    def _cost_of_steps_eur(self, solution: OpfSolution) -> np.ndarray:
        """The objective without the moves, shared out among the steps. It only guides the next trial."""
        units = self._grid.units
        hours = self._scales.hours
        if self._value_eur_per_mwh is None:
            prices = np.array([mean_price(step.prices()).real[units.bus] for step in solution.steps])
            shifts = units.has_store | (units.column("energy_mwh", 0.0) > 0)
            self._value_eur_per_mwh = np.nan_to_num(prices) * shifts
        injected_mw = np.array([step.values["terminal_mw"][0] for step in solution.steps]) * units.injects
        costs_eur = self._booked_eur(solution) + hours * (self._value_eur_per_mwh * injected_mw).sum(axis=1)
        for relaxed in solution.relaxed:
            costs_eur[relaxed.step] += relaxed.penalty_eur(self._scales)
        return costs_eur
