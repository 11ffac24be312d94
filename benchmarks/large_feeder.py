"""The plant's power flow and a whole step of a large feeder, beside OpenDSS's warm solve.

python -m benchmarks.large_feeder MASTER.dss
"""

import resource
import sys
import time
import warnings
from statistics import median
from unittest.mock import patch

import pp_microgrid_ems as ems
from pp_microgrid_ems.plant.plant import Plant
from tests.feeders import solved, with_units

_STEPS = 16


def opendss_seconds(file: str, loads: list[float]) -> float:
    engine = solved(file)
    engine.Text.Command("set tolerance=1e-8")
    seconds = []
    for share in loads:
        engine.Solution.LoadMult(share)
        started = time.perf_counter()
        engine.Solution.Solve()
        seconds.append(time.perf_counter() - started)
        assert engine.Solution.Converged()
    return median(seconds[1:])


def main(file: str) -> None:
    warnings.simplefilter("ignore")
    net = ems.from_opendss(file)
    is_primary = net.bus.vn_kv.between(1, 40) & (net.bus.phases == "abc")
    net, profiles = with_units(net, 100, at=net.bus.index[is_primary])
    # The feeder's own loads pass these limits, and a plan that must relax them is another matter.
    net.line.loc[net.bus.vn_kv[net.line.from_bus].to_numpy() < 1, "max_loading_percent"] = 0.0
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.9, 1.1
    start, end = profiles.index[[32, 32 + _STEPS]]
    their_s = opendss_seconds(file, profiles["load"][start:end].tolist())
    power_flows_s = []
    run = Plant.run

    def timed(*arguments):
        started = time.perf_counter()
        point = run(*arguments)
        power_flows_s.append(time.perf_counter() - started)
        return point

    with patch.object(Plant, "run", timed):
        settings = ems.Settings(opf_steps=4)
        steps = ems.simulate(net, profiles, settings, start=start, end=end, progress=False).steps
    print(steps[["status", "solve_s", "commitment_s", "opf_s", "power_flow_s"]].round(3).to_string())
    print(f"OpenDSS: {their_s:.3f} s")
    print(f"median of {len(power_flows_s)} power flows: {median(power_flows_s) / their_s:.1f} times as long")
    for name in ("power_flow_s", "solve_s"):
        ratios = steps[name].iloc[1:] / their_s
        print(f"{name} of later steps: median {ratios.median():.1f} times as long, mean {ratios.mean():.1f}")
    print(f"peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.1f} GB, under Linux")


if __name__ == "__main__":
    main(sys.argv[1])
