"""A primal-dual interior-point method for an OPF that starts near its solution.

It has Mehrotra's corrector and no line search, and its matrix is factorised without pivoting.
That makes it several times faster than Ipopt, and less robust. What it cannot solve is left to Ipopt.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..algebra.system import System
from .failure import seconds_left
from .kkt import Accuracy, Kkt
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
_MOST_ITERATIONS = 60
_DIVERGED = 1e10
_FULL_STEP = 0.9
_TINY_STEP = 1e-3
_MOST_TINY_STEPS = 8
# The least gap at the start. The further the rows are from holding, the more the binding limits may change.
_PUSH_RANGE = 1e-4, 1e-2
# At the start, a gap times its multiplier is at least this share of the mean.
_LEAST_SHARE_OF_MEAN = 0.1
_LEAST_BARRIER = 1e-9
# An inequality's gap takes up the row's error, if that is below this share of the gap.
_ABSORBED = 0.1
# Near the end, steps along ties in cost may undo the rows. They are then damped.
_LOW_BARRIER = 1e-5
_DAMPING_RANGE = 1e-5, 1e-2
# A step this short may come from negative curvature. The diagonal is then raised until there is none.
_SHORT_STEP = 0.3
_FIRST_RAISE = 1e-2
_RAISE_RANGE = 1e-4, 1e4


def solve(system: System, nlp: Nlp, deadline: float, is_rough: bool = False) -> bool:
    """Returns whether it found a minimum, which is then in the instances. If not, they stay at the start."""
    start = nlp.start()
    if not len(start[0]):
        return False
    kkt = Kkt(system, nlp)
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
    has_stalled = False
    length = 0.0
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
        is_slow = errors.primal > max(last_primal / 2, _EXACT.primal) and point.barrier < _LOW_BARRIER
        has_stalled |= is_slow and not wanders and length > _FULL_STEP
        last_primal = errors.primal
        accuracy = Accuracy.REFINED if point.barrier < _LOW_BARRIER else Accuracy.ROUGH
        try:
            length = point.step(damping, Accuracy.EXACT if has_stalled else accuracy)
        except RuntimeError:
            return False
        tiny_steps = (tiny_steps + 1) * (length < _TINY_STEP)
    return False


class _Direction(NamedTuple):
    # Of the unknowns, and then of the rows' multipliers.
    both: np.ndarray
    gaps: np.ndarray
    gap_duals: np.ndarray


class _Iterate:
    """A gap stands for the distance to a bound or, after those, to an inequality. Each has a multiplier.

    Gaps are variables of their own. So they can start well above 0 while the unknowns stay where they are.
    """

    def __init__(
        self, nlp: Nlp, kkt: Kkt, y: np.ndarray, bound_duals: np.ndarray, row_duals: np.ndarray
    ) -> None:
        self._nlp = nlp
        self._kkt = kkt
        self._was_short = False
        self._raise = 0.0
        with_lower, with_upper = (np.flatnonzero(np.isfinite(bound)) for bound in (nlp.lower, nlp.upper))
        self._bounded = np.append(with_lower, with_upper)
        self._signs = np.append(np.ones(len(with_lower)), -np.ones(len(with_upper)))
        self._inequalities = np.flatnonzero(nlp.row_lower < 0)
        self._row_weights = np.maximum(nlp.row_weights / _LEAST_EXACT_ROW, 1)
        self._of_bounds = slice(len(self._bounded))
        self._of_rows = slice(len(self._bounded), None)

        self._bounds = np.append(nlp.lower[with_lower], nlp.upper[with_upper])

        self.y = np.clip(y, nlp.lower, nlp.upper)
        self.row_duals = row_duals.copy()
        rows = nlp.rows(self.y)
        error = np.where(nlp.row_lower < 0, rows, np.abs(rows)).max(initial=0)
        push = float(np.clip(10 * error, *_PUSH_RANGE))
        self._gaps = np.maximum(np.append(self._to_bounds(), -rows[self._inequalities]), push)
        gap_duals = np.append(-self._signs * bound_duals[self._bounded], row_duals[self._inequalities])
        self._gap_duals = np.maximum(gap_duals, push**2 / self._gaps)
        self._gap_duals = np.maximum(self._gap_duals, _LEAST_SHARE_OF_MEAN * self.barrier / self._gaps)

    def _to_bounds(self) -> np.ndarray:
        return self._signs * (self.y[self._bounded] - self._bounds)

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
        self._slope = nlp.gradient(self.y) + self._kkt.transposed(self._jacobian) @ self.row_duals
        gaps = self._gaps[self._of_rows]
        room = -self._rows[self._inequalities]
        gaps[:] = np.where(np.abs(room - gaps) < _ABSORBED * gaps, room, gaps)
        mismatch = self._rows.copy()
        mismatch[self._inequalities] += gaps
        self._bound_mismatch = self._to_bounds() - self._gaps[self._of_bounds]
        # Large multipliers have large rounding errors.
        mean_dual = (np.abs(self.row_duals).sum() + bound_duals.sum()) / max(
            len(mismatch) + len(bound_duals), 1
        )
        return Errors(
            np.abs(np.append(mismatch * self._row_weights, self._bound_mismatch)).max(initial=0),
            np.abs(self._slope - self._by_unknown(self._signs * bound_duals)).max() / max(mean_dual / 100, 1),
            (self._gaps * self._gap_duals).max(initial=0),
        )

    def step(self, damping: float, accuracy: Accuracy) -> float:
        """From the point that was last evaluated. Returns the share of a full step that it took."""
        count = len(self.y)
        stiffness = self._gap_duals / self._gaps
        diagonal = np.append(
            self._by_unknown(stiffness[self._of_bounds]) + damping, np.zeros(len(self._rows))
        )
        diagonal[count + self._inequalities] = -1 / stiffness[self._of_rows]
        self._factorise(diagonal)

        barrier = self.barrier
        trial = self._direction(np.zeros(len(self._gaps)), Accuracy.ROUGH)
        primal, dual = self._lengths(trial, 1.0)
        reached = (self._gaps + primal * trial.gaps) @ (self._gap_duals + dual * trial.gap_duals)
        share = reached / (barrier * len(self._gaps)) if barrier else 0.0
        goal = max(barrier * min(share, 1) ** 4, _LEAST_BARRIER)
        # The corrector is of little worth if the trial hardly got anywhere.
        weight = min(10 * primal * dual, 1.0)
        direction = self._direction(goal - weight * trial.gaps * trial.gap_duals, accuracy)
        primal, dual = self._lengths(direction, min(max(0.99, 1 - barrier), 0.9999))
        self.y = self.y + primal * direction.both[:count]
        self.row_duals += dual * direction.both[count:]
        self._gaps += primal * direction.gaps
        self._gap_duals += dual * direction.gap_duals
        self._was_short = primal < _SHORT_STEP
        return primal

    def _factorise(self, diagonal: np.ndarray) -> None:
        hessian = self._nlp.hessian(self.y, 1.0, self.row_duals)
        is_unknown = np.arange(len(diagonal)) < len(self.y)
        least, most = _RAISE_RANGE
        while True:
            self._kkt.factorise(diagonal + self._raise * is_unknown, hessian, self._jacobian)
            is_in_doubt = self._was_short or self._raise > 0
            if not is_in_doubt or self._raise > most or self._kkt.is_at_a_minimum:
                break
            self._raise = max(8 * self._raise, _FIRST_RAISE)
        self._raise = self._raise / 3 if self._raise > least else 0.0

    def _direction(self, products: np.ndarray, accuracy: Accuracy) -> _Direction:
        """Newton's, towards these products of each gap and its multiplier."""
        bounds, rows = self._of_bounds, self._of_rows
        gaps, duals = self._gaps, self._gap_duals
        inequalities = len(self.y) + self._inequalities
        wanted = products[bounds] - duals[bounds] * self._bound_mismatch
        pull = self._by_unknown(self._signs * wanted / gaps[bounds])
        right_side = np.append(pull - self._slope, -self._rows)
        right_side[inequalities] -= products[rows] / duals[rows]
        both = self._kkt.solve(right_side, accuracy)
        bound_gaps = self._signs * both[self._bounded] + self._bound_mismatch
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
