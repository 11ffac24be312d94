"""Work done in a process of its own, so that no measurement inherits another's caches or memory."""

import logging
import multiprocessing
import resource
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple


class Row(NamedTuple):
    work: str
    ours: str
    beside: str
    ratio: str
    target: str


@dataclass(frozen=True)
class Measured:
    """`added_mb` is the peak above what the imports take."""

    value: Any
    seconds: float
    peak_mb: float
    added_mb: float


def measure(work: Callable[..., Any], *arguments: Any) -> Measured:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measured, work, arguments).result()


def _measured(work: Callable[..., Any], arguments: tuple[Any, ...]) -> Measured:
    from pp_microgrid_ems import simulate  # noqa: F401

    warnings.simplefilter("ignore")
    logging.disable()
    before_mb = _peak_mb()
    started = time.perf_counter()
    value = work(*arguments)
    return Measured(value, time.perf_counter() - started, _peak_mb(), _peak_mb() - before_mb)


def _peak_mb() -> float:
    if sys.platform == "linux":
        # getrusage would report the parent's peak, if that is higher.
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024**2
