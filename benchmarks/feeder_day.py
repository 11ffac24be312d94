"""A day of an imported feeder with 30 units, and its set-points replayed in OpenDSS.

python -m benchmarks.feeder_day MASTER.dss [STEPS]
"""

import sys
import time

import numpy as np
import pandas as pd

import pp_microgrid_ems as ems
from tests.feeders import replayed, with_units


def main(file, steps=96):
    net, profiles = with_units(ems.from_opendss(file))
    started = time.perf_counter()
    result = ems.simulate(
        net, profiles, end=profiles.index[0] + steps * pd.Timedelta("15min"), progress=False
    )
    seconds = time.perf_counter() - started
    errors_pu, lowest_pu, highest_pu = np.transpose(list(replayed(file, net, profiles, result)))
    print(result.steps.status.value_counts().to_string())
    print(*result.steps.message[result.steps.message != ""].head(), sep="\n")
    print(f"seconds for each step        {seconds / steps:.2f}")
    print(f"tap moves                    {result['res_regulator.tap_pos'].diff().abs().sum().sum():.0f}")
    print(f"worst difference to OpenDSS  {errors_pu.max():.1e} pu")
    print(f"voltages in OpenDSS          {lowest_pu.min():.5f} to {highest_pu.max():.5f} pu")


if __name__ == "__main__":
    main(sys.argv[1], *map(int, sys.argv[2:]))
