"""Steps of the closed loop on the CIGRE microgrid, solved again by OpenDSS."""

import numpy as np
import pandas as pd
import pytest

import pp_microgrid_ems as ems
from tests.opendss import OpenDss, phase_powers, phase_voltages, sequences


class FirstStep:
    """One result table of a run's first step, read as `table[column]`."""

    def __init__(self, result, table):
        self._result, self._table = result, table

    def __getitem__(self, column):
        return self._result[f"{self._table}.{column}"].iloc[0]


@pytest.mark.parametrize("when", ["peak", "night"])
def test_opendss_finds_the_same_voltages(when):
    net, profiles, settings = ems.load_case("cigre_mv_microgrid")
    nominal_mva = phase_powers(net.asymmetric_load)
    load_mw = profiles[net.asymmetric_load.profile] @ nominal_mva.to_numpy().real.sum(axis=1)
    start = load_mw.idxmax() if when == "peak" else load_mw.idxmin()
    result = ems.simulate(
        net, profiles, settings, start=start, end=start + pd.Timedelta(minutes=5), progress=False
    )
    assert result.steps.shed_mw.iloc[0] == 0
    voltages = phase_voltages(FirstStep(result, "res_bus_3ph"))

    # OpenDSS takes the set-points alone, and works out the loads and the machines for itself.
    reference = OpenDss(net)
    for index, load in net.asymmetric_load.iterrows():
        reference.add_load(load.bus, nominal_mva.loc[index] * profiles.loc[start, load.profile], load)
    for table, sign in (("sgen", -1), ("storage", 1), ("load", 1)):
        totals = FirstStep(result, f"res_{table}")
        for index, unit in net[table].iterrows():
            if unit.get("generator_type") == "async":
                reference.add_induction_machine(unit, totals["slip_percent"][index] / 100)
            else:
                mva = sign * complex(totals["p_mw"][index], totals["q_mvar"][index])
                reference.add_load(unit.bus, [mva / 3] * 3)
    running = net.gen[FirstStep(result, "res_gen")["committed"] > 0]
    machines = [
        reference.add_machine(gen, sequences(voltages.loc[gen.bus])[1]) for _, gen in running.iterrows()
    ]

    np.testing.assert_allclose(voltages, reference.solve(), rtol=0, atol=1e-5)
    supplied_mva = -sum(reference.drawn_mva(machine) for machine in machines)
    np.testing.assert_allclose(
        phase_powers(FirstStep(result, "res_gen_3ph")).sum(), supplied_mva, rtol=0, atol=1e-4
    )
