"""Reactive capability curves: the limits of a unit's reactive power, as they depend on its active power."""

from __future__ import annotations

import numpy as np

from ..inputs.characteristics import POINTS
from ..inputs.tables import Column, Table, planning

COLUMNS = dict.fromkeys(("gen", "sgen"), planning(Column("reactive_capability_curve", False), POINTS))


class CapabilityCurve:
    """As in pandapower, straight lines join its points, and it is flat beyond the ends."""

    def __init__(self, points: dict[str, list[float]]) -> None:
        self.p_mw = np.array(points["p_mw"])
        self._q_mvar = np.array([points["q_min_mvar"], points["q_max_mvar"]])
        self.widest_mvar = self._q_mvar[0].min(), self._q_mvar[1].max()
        self.is_ordered = bool((self._q_mvar[0] <= self._q_mvar[1]).all())
        self.segment_count = len(self.p_mw) + 1

    def at(self, p_mw: np.ndarray | float) -> np.ndarray:
        """The lower and the upper limit."""
        return np.array([np.interp(p_mw, self.p_mw, q_mvar) for q_mvar in self._q_mvar])

    def lines(self, low_mw: float, high_mw: float, near_mw: float) -> tuple[np.ndarray, np.ndarray]:
        """Intercepts and slopes, (side, segment), of lines that keep -Q and Q within the curve in this range.

        They are exact for a convex area. A segment whose line would cut off the curve's point at `near_mw`
        is replaced by a line through that point.
        """
        edges_mw = np.concatenate([[low_mw], self.p_mw.clip(low_mw, high_mw), [high_mw]])
        near_mw = min(max(near_mw, low_mw), high_mw)
        sides = np.array([[-1], [1]])
        edges_mvar = sides * self.at(edges_mw)
        near_mvar = sides * self.at(near_mw)[:, None]
        with np.errstate(divide="ignore", invalid="ignore"):
            slopes = np.diff(edges_mvar) / np.diff(edges_mw)
            chords = (edges_mvar - near_mvar) / (edges_mw - near_mw)
        intercepts_mvar = edges_mvar[:, :-1] - slopes * edges_mw[:-1]
        cuts_off = intercepts_mvar + slopes * near_mw < near_mvar - 1e-9 * np.abs(self._q_mvar).max()
        slopes = np.where(cuts_off, np.where(edges_mw[:-1] > near_mw, chords[:, :-1], chords[:, 1:]), slopes)
        intercepts_mvar = np.where(cuts_off, near_mvar - slopes * near_mw, intercepts_mvar)
        is_empty = np.diff(edges_mw) <= 0
        intercepts_mvar[:, is_empty] = near_mvar if is_empty.all() else np.inf
        slopes[:, is_empty] = 0
        return intercepts_mvar, slopes


def curves_of(elements: list[tuple[Table, int]]) -> dict[int, CapabilityCurve]:
    """By unit."""
    return {
        unit: CapabilityCurve(rows[POINTS.name][row])
        for unit, (rows, row) in enumerate(elements)
        if rows.name in COLUMNS and rows[POINTS.name][row]
    }
