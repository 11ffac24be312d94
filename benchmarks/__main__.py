"""Print the table of docs/performance.md. Name some parts to run only those, or `quick` for the README's."""

import sys

from . import community, cost, days, feeders, lifetime_cost, release, scenarios, year
from .measure import Row

PARTS = {
    "speed": days.speed,
    "release": release.beside_release,
    "year": year.island_year,
    "microgrids": lifetime_cost.speed,
    "feeder_day": days.feeder_day,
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
QUICK = ["speed", "year", "power_flow", "bound"]

if __name__ == "__main__":
    names = QUICK if sys.argv[1:] == ["quick"] else sys.argv[1:]
    if unknown := set(names) - PARTS.keys():
        sys.exit(f"There is no part {', '.join(unknown)}. The parts are {', '.join(PARTS)}.")
    print("| " + " | ".join(Row._fields) + " |\n" + "|---" * len(Row._fields) + "|", flush=True)
    for name in names or PARTS:
        for row in PARTS[name]():
            print("| " + " | ".join(row) + " |", flush=True)
