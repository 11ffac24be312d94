"""Print the table of docs/performance.md. Name some parts to run only those."""

import sys

from . import community, cost, days, feeders, scenarios
from .measure import Row

PARTS = {
    "speed": days.speed,
    "start": days.start,
    "power_flow": feeders.power_flow,
    "growth": feeders.growth,
    "scenarios": scenarios.full_problem,
    "members": community.growth,
    "community": community.beside_pypsa,
    "week": days.week,
    "bound": cost.bound,
    "month": days.month,
    "afresh": cost.afresh,
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - PARTS.keys():
        sys.exit(f"There is no part {', '.join(unknown)}. The parts are {', '.join(PARTS)}.")
    print("| " + " | ".join(Row._fields) + " |\n" + "|---" * len(Row._fields) + "|", flush=True)
    for name in sys.argv[1:] or PARTS:
        for row in PARTS[name]():
            print("| " + " | ".join(row) + " |", flush=True)
