"""How a solver says that it has no answer."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from ..data.errors import InputError


class SolveError(Exception):
    """There is no solution to report. The text says why."""


class InfeasibleError(SolveError):
    """The solver proved that there is none."""


def seconds_left(deadline: float) -> float:
    """Until a time of `time.monotonic`. Raises SolveError if that has passed."""
    seconds = deadline - time.monotonic()
    if seconds <= 0:
        raise SolveError("the time ran out")
    return seconds


@contextmanager
def calling(solver: str) -> Iterator[None]:
    """Whatever goes wrong in a solver costs the step its plan, and must not end the run.

    A fault of the installation would cost every step its plan, so that does end the run.
    """
    try:
        yield
    except (SolveError, InputError):
        raise
    except Exception as error:
        raise SolveError(f"{solver} raised {type(error).__name__}: {error}") from error
