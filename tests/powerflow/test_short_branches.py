"""An OPF through a very short branch, which has unknowns of its own, against OpenDSS and pandapower."""

import copy

import numpy as np
import pandapower as pp
import pytest

import pp_microgrid_ems as ems
from pp_microgrid_ems.powerflow import voltages
from tests.feeders import solved
from tests.nets import feeder
from tests.sites import engine, hourly, profiles

WIRE = "r1=0.25 x1=0.3 r0=0.8 x0=1.1 c1=0 c0=0 units=km normamps=400"
STIFF = "xhl=0.001 %loadloss=0.0001 ppm=1 kvas=[20000 20000]"
# The short branch from bus b to bus c, the phases behind it, and the number of its independent currents.
BRANCHES = {
    "line": (f"line.short bus1=b bus2=c {WIRE} length=1e-4", "1.2.3", 3),
    "lateral": (f"line.short phases=1 bus1=b.2 bus2=c.2 {WIRE} length=1e-4", "2", 1),
    "wye": (f"transformer.short buses=[b c] kvs=[10 10] taps=[1 1.025] {STIFF}", "1.2.3", 3),
    "delta": (f"transformer.short buses=[b c] kvs=[10 10] conns=[delta wye] {STIFF}", "1.2.3", 2),
}


@pytest.fixture
def currents(monkeypatch):
    """The number of currents that each short branch has been given."""
    counts = set()
    independent = voltages._independent

    def counting(*arguments):
        conductors = independent(*arguments)
        counts.add(len(conductors))
        return conductors

    monkeypatch.setattr(voltages, "_independent", counting)
    return counts


@pytest.mark.parametrize("kind", BRANCHES)
def test_the_planned_import_and_voltage_are_those_of_opendss(kind, currents, tmp_path):
    branch, phases, count = BRANCHES[kind]
    load = "phases=1 kv=5.77 pf=0.9 vminpu=0.5"
    script = tmp_path / "Master.dss"
    script.write_text(f"""clear
        new circuit.town bus1=a basekv=10 mvasc3=1e7 mvasc1=1e7
        new line.first bus1=a bus2=b {WIRE} length=3
        new {branch}
        new line.last phases={len(phases[::2])} bus1=c.{phases} bus2=d.{phases} {WIRE} length=3
        new load.before bus1=b.1 kw=200 {load}
        new load.behind bus1=c.2 kw=300 {load}
        new load.last bus1=d.2 kw=400 {load}
        set voltagebases=[10]
        calcvoltagebases""")
    reference = solved(script)
    net = ems.from_opendss(script)
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.8, 1.2
    net.ext_grid["buy_eur_per_mwh"] = 100.0
    series = profiles(ext_grid_0_buy_eur_per_mwh=[100.0])
    plan = ems.schedule(net, series, hourly(1, network_model="unbalanced"))
    assert currents == {count}
    assert plan["res_ext_grid.p_mw"].iloc[0, 0] == pytest.approx(-reference.Circuit.TotalPower()[0] / 1e3)
    reference.Circuit.SetActiveBus("d")
    wanted_pu = reference.Bus.puVmagAngle()[2 * reference.Bus.Nodes().index(2)]
    last = net.bus.index[net.bus.name == "d"][0]
    assert plan["res_bus_3ph.vm_b_pu"][last].iloc[0] == pytest.approx(wanted_pu, abs=1e-6)


def test_its_limit_binds_at_the_dispatch_and_the_prices_of_pandapower(currents):
    net = feeder(4)
    net.line.loc[1, ["length_km", "max_i_ka"]] = 0.002, 0.058
    net.line["max_loading_percent"] = 100.0
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.9, 1.1
    pp.create_loads(net, [1, 2, 3], [0.5, 0.5, 1.5], 0.1)
    reference = copy.deepcopy(net)
    limits = {"min_p_mw": 0.0, "min_q_mvar": 0.0, "max_q_mvar": 0.0}
    pp.create_sgen(reference, 3, 0.0, controllable=True, max_p_mw=3.0, **limits)
    pp.create_poly_costs(reference, [0, 0], ["ext_grid", "sgen"], [100.0, 250.0])
    pp.runopp(reference, numba=False)

    engine(net, 3.0, 250, bus=3, **limits)
    series = profiles(ext_grid_0_buy_eur_per_mwh=[100.0])
    plan = ems.schedule(net, series, hourly(1, network_model="unbalanced"))
    # A balanced net is solved as one phase.
    assert currents == {1}
    assert plan["res_gen.p_mw"].iloc[0, 0] == pytest.approx(reference.res_sgen.p_mw[0], rel=1e-4)
    assert np.ptp(reference.res_bus.lam_p) > 100
    assert plan["res_bus.lam_p"].iloc[0].tolist() == pytest.approx(reference.res_bus.lam_p.tolist(), rel=1e-3)
