"""A primal-dual interior-point method for an OPF that starts near its solution.

It has Mehrotra's corrector and no line search, and its matrix is factorised without pivoting.
That makes it several times faster than Ipopt, and less robust. What it cannot solve is left to Ipopt.
"""

from __future__ import annotations

import weakref
from typing import NamedTuple

import numpy as np

from ..algebra.system import System
from .failure import seconds_left
from .kkt import Kkt
from .nlp import Nlp


class Errors(NamedTuple):
    """In the rows, in the slope of the Lagrangian, and in the product of a gap and its multiplier."""

    primal: float
    dual: float
    complementarity: float

    def is_within(self, other: Errors) -> bool:
        return all(own < limit for own, limit in zip(self, other, strict=True))


# As they are for Ipopt. Rounding may stall the slope, which is then accepted after a few iterations.
_EXACT = Errors(1e-8, 1e-7, 1e-8)
_ACCEPTABLE = Errors(1e-8, 1e-5, 1e-8)
_ACCEPTED_AFTER = 3
# A row that was scaled down may miss by at most this many tolerances, in units of the typical power.
_LEAST_EXACT_ROW = 100.0
# For a solution that only guides a search, and is never a result.
_ROUGH = Errors(1e-5, 1e-3, 1e-5)
_MOST_ITERATIONS = 45
_DIVERGED = 1e10
_TINY_STEP = 1e-3
_MOST_TINY_STEPS = 5
# Far enough inside the bounds that other limits can bind than did in the last step.
_PUSH = 1e-2
_LEAST_BARRIER = 1e-9
# Near the end, steps along ties in cost may undo the rows. They are then damped.
_LOW_BARRIER = 1e-5
_DAMPING_RANGE = 1e-5, 1e-2

# Ordering the matrix takes as long as two iterations, and most steps can use the last one.
_LAST_KKT: weakref.WeakKeyDictionary[System, Kkt] = weakref.WeakKeyDictionary()


def solve(system: System, nlp: Nlp, deadline: float, is_rough: bool = False) -> bool:
    """Returns whether it found a minimum, which is then in the instances. If not, they stay at the start."""
    start = nlp.start()
    if not len(start[0]):
        return False
    kkt = _LAST_KKT.get(system)
    if kkt is None or kkt.shape != nlp.shape:
        kkt = _LAST_KKT[system] = Kkt(nlp)
    point = _Iterate(nlp, kkt, *start)
    with np.errstate(all="ignore"):
        is_solved = _iterate(point, kkt, deadline, _ROUGH if is_rough else _EXACT)
    if not is_solved:
        nlp.keep(start[0], start[2])
        return False
    nlp.keep(point.y, point.row_duals)
    nlp.postsolve()
    return True


def _iterate(point: _Iterate, kkt: Kkt, deadline: float, tolerances: Errors) -> bool:
    acceptable = tiny_steps = 0
    damping = 0.0
    last_primal = np.inf
    for _ in range(_MOST_ITERATIONS):
        seconds_left(deadline)
        errors = point.evaluate()
        acceptable = (acceptable + 1) * errors.is_within(_ACCEPTABLE)
        has_stepped = last_primal < np.inf
        if has_stepped and (errors.is_within(tolerances) or acceptable == _ACCEPTED_AFTER):
            return tolerances is _ROUGH or kkt.is_at_a_minimum
        if not sum(errors) < _DIVERGED or tiny_steps == _MOST_TINY_STEPS:
            return False
        wanders = errors.primal > max(last_primal, _EXACT.primal) and point.barrier < _LOW_BARRIER
        damping = float(np.clip(10 * damping, *_DAMPING_RANGE)) if wanders else damping / 3
        last_primal = errors.primal
        try:
            tiny_steps = (tiny_steps + 1) * (point.step(damping) < _TINY_STEP)
        except RuntimeError:
            return False
    return False


class _Direction(NamedTuple):
    # Of the unknowns, and then of the rows' multipliers.
    both: np.ndarray
    gaps: np.ndarray
    gap_duals: np.ndarray


class _Iterate:
    """A gap is the distance to a bound or, after those, an inequality's slack. Each has a multiplier."""

    def __init__(
        self, nlp: Nlp, kkt: Kkt, y: np.ndarray, bound_duals: np.ndarray, row_duals: np.ndarray
    ) -> None:
        self._nlp = nlp
        self._kkt = kkt
        with_lower, with_upper = (np.flatnonzero(np.isfinite(bound)) for bound in (nlp.lower, nlp.upper))
        self._bounded = np.append(with_lower, with_upper)
        self._signs = np.append(np.ones(len(with_lower)), -np.ones(len(with_upper)))
        self._inequalities = np.flatnonzero(nlp.row_lower < 0)
        self._row_weights = np.maximum(nlp.row_weights / _LEAST_EXACT_ROW, 1)
        self._of_bounds = slice(len(self._bounded))
        self._of_rows = slice(len(self._bounded), None)

        push = _PUSH * np.minimum(nlp.upper - nlp.lower, 1)
        self.y = np.clip(y, nlp.lower + push, nlp.upper - push)
        self.row_duals = row_duals.copy()
        bounds = np.append(nlp.lower[with_lower], nlp.upper[with_upper])
        slacks = np.maximum(-nlp.rows(self.y)[self._inequalities], _PUSH)
        self._gaps = np.append(self._signs * (self.y[self._bounded] - bounds), slacks)
        gap_duals = np.append(-self._signs * bound_duals[self._bounded], row_duals[self._inequalities])
        self._gap_duals = np.maximum(gap_duals, _PUSH)

    def _by_unknown(self, of_bounds: np.ndarray) -> np.ndarray:
        return np.bincount(self._bounded, of_bounds, len(self.y))

    @property
    def barrier(self) -> float:
        return float(self._gaps @ self._gap_duals) / max(len(self._gaps), 1)

    def evaluate(self) -> Errors:
        nlp = self._nlp
        bound_duals = self._gap_duals[self._of_bounds]
        self.row_duals[self._inequalities] = self._gap_duals[self._of_rows]
        self._rows = nlp.rows(self.y)
        self._jacobian = nlp.jacobian(self.y)
        row, column = nlp.jacobian_pattern
        self._slope = nlp.gradient(self.y) + np.bincount(
            column, self._jacobian * self.row_duals[row], len(self.y)
        )
        mismatch = self._rows.copy()
        mismatch[self._inequalities] += self._gaps[self._of_rows]
        # Large multipliers have large rounding errors.
        mean_dual = (np.abs(self.row_duals).sum() + bound_duals.sum()) / max(
            len(mismatch) + len(bound_duals), 1
        )
        return Errors(
            np.abs(mismatch * self._row_weights).max(initial=0),
            np.abs(self._slope - self._by_unknown(self._signs * bound_duals)).max() / max(mean_dual / 100, 1),
            (self._gaps * self._gap_duals).max(initial=0),
        )

    def step(self, damping: float) -> float:
        """From the point that was last evaluated. Returns the share of a full step that it took."""
        count = len(self.y)
        stiffness = self._gap_duals / self._gaps
        diagonal = np.append(
            self._by_unknown(stiffness[self._of_bounds]) + damping, np.zeros(len(self._rows))
        )
        diagonal[count + self._inequalities] = -1 / stiffness[self._of_rows]
        self._kkt.factorise(diagonal, self._nlp.hessian(self.y, 1.0, self.row_duals), self._jacobian)

        barrier = self.barrier
        trial = self._direction(np.zeros(len(self._gaps)), refines=False)
        primal, dual = self._lengths(trial, 1.0)
        reached = (self._gaps + primal * trial.gaps) @ (self._gap_duals + dual * trial.gap_duals)
        share = reached / (barrier * len(self._gaps)) if barrier else 0.0
        goal = max(barrier * min(share, 1) ** 3, _LEAST_BARRIER)
        direction = self._direction(goal - primal * dual * trial.gaps * trial.gap_duals, refines=True)
        primal, dual = self._lengths(direction, min(max(0.99, 1 - barrier), 0.9999))
        self.y = self.y + primal * direction.both[:count]
        self.row_duals += dual * direction.both[count:]
        self._gaps += primal * direction.gaps
        self._gap_duals += dual * direction.gap_duals
        return primal

    def _direction(self, products: np.ndarray, refines: bool) -> _Direction:
        """Newton's, towards these products of each gap and its multiplier."""
        bounds, rows = self._of_bounds, self._of_rows
        gaps, duals = self._gaps, self._gap_duals
        inequalities = len(self.y) + self._inequalities
        pull = self._by_unknown(self._signs * products[bounds] / gaps[bounds])
        right_side = np.append(pull - self._slope, -self._rows)
        right_side[inequalities] -= products[rows] / duals[rows]
        both = self._kkt.solve(right_side, refines)
        bound_gaps = self._signs * both[self._bounded]
        row_duals = both[inequalities]
        row_gaps = (products[rows] - gaps[rows] * row_duals) / duals[rows] - gaps[rows]
        bound_duals = (products[bounds] - duals[bounds] * bound_gaps) / gaps[bounds] - duals[bounds]
        return _Direction(both, np.append(bound_gaps, row_gaps), np.append(bound_duals, row_duals))

    def _lengths(self, direction: _Direction, share_of_the_way: float) -> tuple[float, float]:
        """Of the primal and the dual step. Neither goes further towards a zero than this share."""
        primal = -(direction.gaps / self._gaps).min(initial=0)
        dual = -(direction.gap_duals / self._gap_duals).min(initial=0)
        return share_of_the_way / max(primal, share_of_the_way), share_of_the_way / max(
            dual, share_of_the_way
        )
