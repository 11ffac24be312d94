"""Whole positions for all steps at once, as a small MILP on what the OPF's solutions have shown so far."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..solvers import highs
from .position_effects import Effects

# Costs are counted in this share of a typical step's cost. A step away from the relaxed position costs 1.
_COST_UNIT = 1e-4
# What it costs to pass a limit by its own size, in steps' costs.
_EXCESS_PRICE = 1e3
_FURTHEST_ROUNDING = 3
# How many moves, of all taps and shunts together, a trial may lie from the best positions so far.
_FURTHEST_TRIAL = 2


@dataclass(frozen=True)
class Moves:
    """The rules for the positions, which are (step, tap or shunt)."""

    before: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray
    price_eur: np.ndarray
    days: np.ndarray
    # On the day of each step.
    left: np.ndarray

    def _moved(self, positions: np.ndarray) -> np.ndarray:
        return np.abs(np.diff(positions, axis=0, prepend=self.before[None]))

    def cost_eur(self, positions: np.ndarray) -> float:
        return float((self._moved(positions) @ self.price_eur).sum())

    def allows(self, positions: np.ndarray) -> bool:
        return bool(((self.days[:, None] == self.days) @ self._moved(positions) <= self.left).all())


@dataclass(frozen=True)
class Cut:
    """The cost of each step at some positions, and its slopes there."""

    positions: np.ndarray
    cost_eur: np.ndarray
    slopes_eur: np.ndarray


class _Problem:
    """The columns are the positions, the moves, the distances from `centre`, and one more for each step."""

    def __init__(self, moves: Moves, centre: np.ndarray, reach: float, step_eur: float) -> None:
        self._shape = centre.shape
        steps, count = centre.shape
        size = centre.size
        self.unit_eur = _COST_UNIT * step_eur
        self.position, self._moved, self.distance = np.arange(3 * size).reshape(3, steps, count)
        self.own = 3 * size + np.arange(steps)
        self.cost = np.zeros(3 * size + steps)
        self.cost[self._moved] = moves.price_eur / self.unit_eur
        self.cost[self.distance] = 1
        self.lower = np.zeros(len(self.cost))
        self._upper = np.full(len(self.cost), np.inf)
        self.lower[self.position] = np.maximum(np.ceil(centre - reach), moves.lowest)
        self._upper[self.position] = np.minimum(np.floor(centre + reach), moves.highest)
        self._rows: list[sparse.csr_array] = []
        self._limits: list[np.ndarray] = []

        for way in (-1, 1):
            self.at_most(way * centre, (way, self.position), (-1, self.distance))
            self.at_most(way * moves.before, (way, self.position[0]), (-1, self._moved[0]))
            self.at_most(0, (way, self.position[1:]), (-way, self.position[:-1]), (-1, self._moved[1:]))
        for day in np.unique(moves.days):
            is_day = moves.days == day
            self.at_most(moves.left[is_day][0], *((1, moved) for moved in self._moved[is_day]))

    def at_most(self, limit: np.ndarray | float, *terms: tuple[np.ndarray | float, np.ndarray]) -> None:
        """Rows in which each term is a factor and a column. All are broadcast against each other."""
        limit, *parts = (a.ravel() for a in np.broadcast_arrays(limit, *(part for t in terms for part in t)))
        rows = np.tile(np.arange(len(limit)), len(terms))
        entries = np.concatenate(parts[::2]), (rows, np.concatenate(parts[1::2]))
        self._rows.append(sparse.csr_array(entries, (len(limit), len(self.cost))))
        self._limits.append(limit)

    def keep_limits(self, t: int, effects: Effects, at: np.ndarray, excess: np.ndarray) -> None:
        """Step `t`'s limits, linearised at these positions, with the column `excess` as their slack."""
        slopes = effects.excess_per_move
        # A limit that the relaxed positions cannot keep is only not to get worse.
        room = np.maximum(-effects.excess, 0)
        ends = [slopes * (bound[self.position[t]] - at) for bound in (self.lower, self._upper)]
        can_break = np.maximum(*ends).sum(axis=1) > room + 1e-6
        rows = _tightest(slopes[can_break], room[can_break])
        slopes = slopes[can_break][rows] / _COST_UNIT
        limit = room[can_break][rows] / _COST_UNIT + slopes @ at + 1e-3
        self.at_most(limit, (-1, excess), *zip(slopes.T, self.position[t], strict=True))

    def solve(self, most_nodes: int) -> np.ndarray:
        is_integer = np.isin(np.arange(len(self.cost)), self.position)
        limits = np.concatenate(self._limits).astype(float)
        matrix = sparse.vstack(self._rows, "csc", float)
        no_limits = np.full(len(limits), -np.inf)
        arrays = highs.Arrays(self.cost, matrix, no_limits, limits, self.lower, self._upper, is_integer)
        return highs.best_within(arrays, len(self.own), most_nodes)[self.position].round() + 0.0


def _tightest(slopes: np.ndarray, room: np.ndarray) -> np.ndarray:
    """Of the limits that answer the moves in nearly the same proportions, the one with the least room."""
    size = np.abs(slopes).max(axis=1, initial=0)
    order = np.argsort(room / size, kind="stable")
    _, first = np.unique(np.round(10 * slopes[order] / size[order, None]) + 0.0, axis=0, return_index=True)
    return order[first]


def rounded(
    moves: Moves, relaxed: np.ndarray, effects: list[Effects], step_eur: float, most_nodes: int
) -> np.ndarray:
    """The cheapest positions that keep the limits even if no unit changes its set-points."""
    problem = _Problem(moves, relaxed, _FURTHEST_ROUNDING, step_eur)
    problem.cost[problem.own] = _EXCESS_PRICE
    for t, of_step in enumerate(effects):
        problem.cost[problem.position[t]] = of_step.cost_eur / problem.unit_eur
        problem.keep_limits(t, of_step, relaxed[t], problem.own[t])
    return problem.solve(most_nodes)


def next_trial(
    moves: Moves, best: Cut, cuts: list[Cut], step_eur: float, most_nodes: int
) -> tuple[np.ndarray, float]:
    """The most promising positions near the best so far, and the most that they could save."""
    problem = _Problem(moves, best.positions, _FURTHEST_TRIAL, step_eur)
    problem.at_most(_FURTHEST_TRIAL, *((1, distance) for distance in problem.distance.T))
    problem.cost[problem.own] = 1
    problem.lower[problem.own] = -np.inf
    for cut in cuts:
        slopes = cut.slopes_eur / problem.unit_eur
        limit = (slopes * cut.positions).sum(axis=1) - (cut.cost_eur - best.cost_eur) / problem.unit_eur
        problem.at_most(limit, (-1, problem.own), *zip(slopes.T, problem.position.T, strict=True))
    positions = problem.solve(most_nodes)
    bounds_eur = [cut.cost_eur + (cut.slopes_eur * (positions - cut.positions)).sum(axis=1) for cut in cuts]
    saved_eur = (best.cost_eur - np.max(bounds_eur, axis=0)).sum()
    return positions, float(saved_eur + moves.cost_eur(best.positions) - moves.cost_eur(positions))
