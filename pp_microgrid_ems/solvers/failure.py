"""How a solver says that it has no answer."""


class SolveError(Exception):
    """There is no solution to report. The text says why."""


class InfeasibleError(SolveError):
    """The solver proved that there is none."""
