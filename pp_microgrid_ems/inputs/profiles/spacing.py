"""The spacing of sorted stamps: jitter, gaps and changes of resolution."""

from __future__ import annotations

import numpy as np
import pandas as pd

SECOND_NS = 10**9
MINUTE_NS = 60 * SECOND_NS
_USUAL_STEPS_NS = SECOND_NS * np.array(
    [1, 2, 5, 10, 15, 20, 30, 60, 120, 180, 300, 600, 900, 1200, 1800, 3600, 7200, 10800, 21600, 86400]
)
_REGULAR_SHARE = 0.6
_JITTER_SHARE = 0.1
_MOST_JITTER_NS = 2 * MINUTE_NS
# So many equal spacings in a row are a new resolution, and not a series of gaps.
_RUN_AT_AN_END = 3
_RUN_IN_THE_MIDDLE = 6


def nanoseconds(stamps: pd.DatetimeIndex) -> np.ndarray:
    return stamps.as_unit("ns").asi8


def resolutions(stamps_ns: np.ndarray) -> np.ndarray | None:
    """For each spacing, the resolution of the rows around it. None if the stamps have no regular spacing."""
    spacings = np.diff(stamps_ns)
    if not len(spacings):
        return None
    middle = np.quantile(spacings, 0.5, method="lower")
    if middle <= 0:
        return None
    spacings[np.abs(spacings - middle) <= min(_JITTER_SHARE * middle, _MOST_JITTER_NS)] = middle
    starts = np.flatnonzero(np.diff(spacings, prepend=-1))
    lengths = np.diff(starts, append=len(spacings))
    steps = spacings[starts]
    rows_by_step = pd.Series(lengths).groupby(steps).sum()
    has_one_resolution = rows_by_step.max() >= _REGULAR_SHARE * len(spacings)
    shortest_run = np.full(len(steps), _RUN_IN_THE_MIDDLE if has_one_resolution else _RUN_AT_AN_END)
    shortest_run[[0, -1]] = _RUN_AT_AN_END
    is_regular = (steps == rows_by_step.idxmax()) | (lengths >= shortest_run)
    if lengths[is_regular].sum() < _REGULAR_SHARE * len(spacings):
        return None
    regular = pd.Series(steps, dtype=float).where(is_regular)
    around = np.fmax(regular.ffill(), regular.bfill()).to_numpy()
    return np.repeat(np.where(is_regular, steps, around.astype(np.int64)), lengths)


def row_lengths(stamps_ns: np.ndarray) -> np.ndarray:
    """How long each row but the last lasts: until the next or, before a gap, as long as the others."""
    spacings = np.diff(stamps_ns)
    usual = resolutions(stamps_ns)
    return spacings if usual is None else np.where(spacings >= 1.5 * usual, usual, spacings)


def gaps(stamps: pd.DatetimeIndex) -> np.ndarray:
    """The rows that follow a gap."""
    stamps_ns = nanoseconds(stamps)
    return np.flatnonzero(row_lengths(stamps_ns) < np.diff(stamps_ns)) + 1


def unevenness(stamps: pd.DatetimeIndex) -> tuple[int, int]:
    """The number of stamps that do not exist or stand twice, and then the number of gaps."""
    known_ns = np.unique(nanoseconds(stamps.dropna()))
    gap_count = (row_lengths(known_ns) < np.diff(known_ns)).sum()
    return len(stamps) - len(known_ns), int(gap_count)


def snapped(stamps_ns: np.ndarray) -> np.ndarray:
    """Stamps that all lie close to an even grid, moved onto it. Any others as they are."""
    spacings = np.diff(stamps_ns)
    if len(spacings) < 2:
        return stamps_ns
    for spacing in (np.quantile(spacings, 0.5, method="lower"), spacings.min()):
        step = int(_USUAL_STEPS_NS[np.argmin(np.abs(_USUAL_STEPS_NS - spacing))])
        tolerance = min(_JITTER_SHARE * step, _MOST_JITTER_NS)
        if abs(spacing - step) > 2 * tolerance:
            continue
        offsets = _off_the_grid(stamps_ns, stamps_ns[0], step)
        if not offsets.any():
            break
        centre = int(stamps_ns[0]) + int(np.median(offsets))
        # The grid most likely runs through a round time.
        for unit in (step, 5 * MINUTE_NS, MINUTE_NS, SECOND_NS):
            offsets = _off_the_grid(stamps_ns, (centre + unit // 2) // unit * unit, step)
            if np.abs(offsets).max() > tolerance:
                continue
            moved = stamps_ns - offsets
            if np.diff(moved).all() and resolutions(moved) is not None:
                return moved
    return stamps_ns


def _off_the_grid(stamps_ns: np.ndarray, origin_ns: int, step_ns: int) -> np.ndarray:
    return (stamps_ns - origin_ns + step_ns // 2) % step_ns - step_ns // 2
