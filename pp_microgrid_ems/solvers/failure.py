"""How a solver says that it has no answer."""

from collections.abc import Iterator
from contextlib import contextmanager


class SolveError(Exception):
    """There is no solution to report. The text says why."""


class InfeasibleError(SolveError):
    """The solver proved that there is none."""


@contextmanager
def calling(solver: str) -> Iterator[None]:
    """Whatever goes wrong in a solver costs the step its plan, and must not end the run."""
    try:
        yield
    except SolveError:
        raise
    except Exception as error:
        raise SolveError(f"{solver} raised {type(error).__name__}: {error}") from error
