"""The general way through a run, which the faster ways build on."""

from __future__ import annotations

import numpy as np

from ..data.result import Collector
from .step import Operator


class StepByStep:
    """`edges_s` are those of all the run's steps. It goes on after those that the collector has."""

    def __init__(self, operator: Operator, edges_s: np.ndarray, collector: Collector) -> None:
        self._operator = operator
        self._study = operator.study
        self._edges_s = edges_s
        self._collector = collector

    @property
    def taken(self) -> int:
        """How many steps have been taken, for a progress bar."""
        return len(self._collector.rows)

    def go_on(self) -> None:
        """Do some more. The operator is then in the state that follows the collector's last row."""
        self._collector.add(self._operator.step(float(self._edges_s[self.taken])))
