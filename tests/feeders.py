"""OpenDSS scripts of our own, and OpenDSS's solution of them to compare with."""

import os
from pathlib import Path

import numpy as np
import opendssdirect
import pandas as pd
import pytest

import pp_microgrid_ems as ems

PUBLIC = Path(os.environ.get("PP_EMS_FEEDERS", ""))
needs_public_feeders = pytest.mark.skipif(not PUBLIC.name, reason="PP_EMS_FEEDERS names no folder")

SOURCE = """
new circuit.test basekv=12.47 pu=1.02 bus1=src mvasc3=400 mvasc1=350
new linecode.three nphases=3 units=km rmatrix=[.29|.10 .28|.09 .10 .29] xmatrix=[.67|.31 .65|.24 .26 .66]
~ cmatrix=[9|-3 10|-1 -2 9] normamps=300
new linecode.two nphases=2 units=km rmatrix=[.82|.13 .83] xmatrix=[.84|.29 .85] cmatrix=[7|-1.4 7]
new linecode.one nphases=1 units=km rmatrix=[.83] xmatrix=[.84] cmatrix=[7]
new linecode.four nphases=4 units=km rmatrix=[.26|.05 .26|.05 .05 .26|.05 .05 .05 .37]
~ xmatrix=[.78|.70 .78|.68 .70 .78|.70 .68 .70 .80] cmatrix=[300|0 300|0 0 300|0 0 0 300]
"""
BASES = "\nset voltagebases=[12.47 4.16 0.48 0.4 0.208]\ncalcvoltagebases\nsolve\n"

# A regulator on each phase, a lateral, a capacitor that switches itself, and houses behind a centre tap.
REGULATED = (
    SOURCE
    + "".join(
        f"new transformer.reg{k} phases=1 buses=[src.{k} out.{k}] kvs=[7.2 7.2] kvas=[2000 2000] xhl=0.01 %rs=[.005 .005]\n"
        f"new regcontrol.reg{k} transformer=reg{k} winding=2 vreg=122 band=2 ptratio=60 ctprim=200 r=2 x=4\n"
        for k in (1, 2, 3)
    )
    + """
new line.main bus1=out bus2=mid linecode=three length=5 units=km
new line.lateral bus1=mid.2 bus2=end.2 linecode=one length=2 units=km
new transformer.pole phases=1 windings=3 buses=[end.2.0 house.1.0 house.0.2] kvs=[7.2 .12 .12] kvas=[50 50 50]
~ xhl=2.04 xht=2.04 xlt=1.36 %rs=[.6 1.2 1.2] %imag=.5 %noloadloss=.2
new loadshape.day npts=4 interval=1 mult=[.2 1 1 .2]
new load.works bus1=mid kv=12.47 kw=2400 kvar=1200 daily=day
new load.farm bus1=end.2 phases=1 kv=7.2 kw=300 pf=.95 model=5 daily=day
new load.house bus1=house.1.2 phases=1 kv=.24 kw=20 pf=.97 daily=day
new capacitor.bank bus1=mid kv=12.47 kvar=600
new capcontrol.bank capacitor=bank element=line.main terminal=1 type=kvar ptratio=1 ctratio=1 on=500 off=-200
"""
    + BASES
)


def written(folder, script):
    (folder / "Master.dss").write_text(script)
    return folder / "Master.dss"


def solved(file):
    before = opendssdirect.dss.Basic.AllowChangeDir()
    opendssdirect.dss.Basic.AllowChangeDir(False)
    engine = opendssdirect.dss.NewContext()
    engine.Text.Command(f'compile "{file}"')
    opendssdirect.dss.Basic.AllowChangeDir(before)
    engine.Text.Command("set tolerance=1e-9 maxiterations=500")
    engine.Text.Command("solve")
    return engine


def worst_voltage_error_pu(net, engine, results=None):
    """Over all of OpenDSS's nodes. One that has no voltage here must be dead there."""
    results = net.res_bus_3ph if results is None else results
    volts = np.array(engine.Circuit.AllBusVolts()).view(complex)
    buses, nodes = zip(*(name.split(".") for name in engine.Circuit.AllNodeNames()), strict=True)
    rows = net.bus.reset_index().set_index("name")["index"][list(buses)].to_numpy()
    ours = np.zeros(len(rows), complex)
    for node in set(nodes):
        letter = "abcn"[int(node) - 1]
        phasors = results[f"vm_{letter}_pu"] * np.exp(1j * np.radians(results[f"va_{letter}_degree"]))
        ours = np.where(np.array(nodes) == node, phasors[rows], ours)
    return np.abs(np.nan_to_num(ours) - volts * np.sqrt(3) / 1000 / net.bus.vn_kv[rows].to_numpy()).max()


def assert_as_opendss(file, net=None):
    net = net or ems.from_opendss(file)
    ems.runpp_3ph(net)
    engine = solved(file)
    assert engine.Solution.Converged()
    assert worst_voltage_error_pu(net, engine) < 1e-5
    loss_mw = sum(
        net[f"res_{table}"].pl_mw.sum() for table in ("line", "trafo", "trafo3w") if len(net[table])
    )
    loss_mw += net.res_shunt.p_mw.sum()
    if "rn_ohm" in net.bus:
        neutral_kv = net.res_bus_3ph.vm_n_pu * net.bus.vn_kv / np.sqrt(3)
        loss_mw += (neutral_kv**2 * net.bus.rn_ohm / (net.bus.rn_ohm**2 + net.bus.xn_ohm**2)).sum()
    their_loss_w = 0
    for name in engine.Circuit.AllElementNames():
        if name.lower().startswith(("line.", "transformer.", "reactor.")):
            engine.Circuit.SetActiveElement(name)
            their_loss_w += engine.CktElement.Losses()[0] * engine.CktElement.Enabled()
    assert 1e6 * loss_mw == pytest.approx(their_loss_w, rel=1e-4)
    assert -1000 * net.res_ext_grid.p_mw.sum() == pytest.approx(
        engine.Circuit.TotalPower()[0], rel=1e-5, abs=1e-3
    )
    return net


def random_feeder(seed):
    """A tree of laterals, with every kind of transformer and load somewhere on it."""
    rng = np.random.default_rng(seed)
    script = [SOURCE]
    phases_of = {"src": [1, 2, 3]}

    def nodes(numbers):
        return "".join(f".{number}" for number in numbers)

    def some_of(phases):
        return [int(k) for k in rng.permutation(phases)[: rng.integers(1, len(phases) + 1)]]

    def load(bus, wires, count, kv, kw, conn="wye"):
        model = rng.choice([1, 2, 3, 4, 5, 6, 7, 8])
        band = (
            rng.choice(["", "vminpu=1.0 vmaxpu=1.1", "vminpu=0.8 vmaxpu=0.93"])
            if model in (1, 2, 5, 7, 8)
            else "vminpu=.7 vmaxpu=1.2"
        )
        script.append(
            f"new load.l{len(script)} bus1={bus}{nodes(wires)} phases={count} conn={conn} kv={kv * rng.uniform(0.97, 1.03)} "
            f"kw={kw * rng.uniform(0.2, 1)} pf={rng.uniform(0.85, 1)} model={model} {band} cvrwatts=.8 cvrvars=3 "
            "zipv=[1.2 -1.1 .9 2.5 -2 .6 .5]"
        )

    def transformer(text):
        losses = f"%imag={rng.uniform(0, 2)} %noloadloss={rng.uniform(0, 0.5)}"
        script.append(f"new transformer.t{len(script)} {text} xhl={rng.uniform(2, 6)} {losses}")

    for k in range(rng.integers(3, 10)):
        start = str(rng.choice(list(phases_of)))
        bus = f"b{k}"
        phases = phases_of[start] if rng.random() < 0.6 else some_of(phases_of[start])
        code = ["one", "two", "three"][len(phases) - 1]
        if rng.random() < 0.2:
            for p in phases:
                transformer(f"phases=1 buses=[{start}.{p} r{k}.{p}] kvs=[7.2 7.2] kvas=[5000 5000]")
                script.append(
                    f"new regcontrol.r{k}{p} transformer=t{len(script) - 1} winding=2 vreg=121 ptratio=60 r=1 x=1"
                )
            start = f"r{k}"
        script.append(
            f"new line.{bus} bus1={start}{nodes(phases)} bus2={bus}{nodes(phases)} linecode={code} "
            f"length={rng.uniform(100, 8000)} units={rng.choice(['ft', 'm'])}"
        )
        phases_of[bus] = phases
        wires = some_of(phases)
        load(bus, wires, len(wires), 7.2 if len(wires) == 1 else 12.47, 200)
        if len(phases) > 1:
            load(bus, phases, 3 if len(phases) == 3 else 1, 12.47, 150, "delta")
        kind = rng.choice(
            ["centre tap", "capacitor", "pv", "three-phase", "four-wire", "open delta", "tertiary"]
        )
        low = f"x{k}"
        if kind == "centre tap" or (len(phases) < 3 and kind in ("three-phase", "four-wire", "tertiary")):
            transformer(
                f"phases=1 windings=3 buses=[{bus}.{wires[0]} {low}.1.0 {low}.0.2] kvs=[7.2 .12 .12] kvas=[50 50 50] xht=4 xlt=3"
            )
            load(low, [1], 1, 0.12, 10)
            load(low, [1, 2], 1, 0.24, 20)
        elif kind == "capacitor":
            conn = "delta" if len(wires) == 3 and rng.random() < 0.5 else "wye"
            script.append(
                f"new capacitor.{bus} bus1={bus}{nodes(wires)} phases={len(wires)} conn={conn} kv=12 kvar=150"
            )
        elif kind == "pv":
            script.append(
                f"new pvsystem.{bus} bus1={bus}{nodes(wires)} phases={len(wires)} kv={7.2 if len(wires) == 1 else 12.47} "
                "kva=120 pmpp=100 irradiance=.8 pf=-.95 vminpu=.7 vmaxpu=1.2"
            )
        elif kind == "three-phase":
            conns = rng.choice(["wye", "delta"], 2)
            taps = f"taps=[{rng.choice([1, 0.975])} {rng.choice([1, 1.0125]) if conns[1] == 'wye' else 1}]"
            transformer(
                f"buses=[{bus} {low}] conns=[{' '.join(conns)}] kvs=[12.47 .48] kvas=[500 500] {taps} leadlag={rng.choice(['lead', 'lag'])}"
            )
            load(low, [1, 2], 1, 0.48, 80, "delta")
            load(low, [1, 2, 3], 3, 0.48, 100, conns[1])
        elif kind == "four-wire":
            transformer(f"buses=[{bus} {low}.1.2.3.4] conns=[delta wye] kvs=[12.47 .4] kvas=[250 250]")
            script.append(f"new reactor.{low} phases=1 bus1={low}.4 r={rng.uniform(0.1, 10)} x=0")
            script.append(
                f"new line.{low} bus1={low}.1.2.3.4 bus2=y{k}.1.2.3.4 linecode=four length=.2 units=km"
            )
            load(f"y{k}", [int(rng.integers(1, 4)), 4], 1, 0.23, 25)
            load(f"y{k}", [1, 2, 3, 4], 3, 0.4, 40)
        elif kind == "open delta" and len(phases) > 1:
            for p, across in zip(sorted(phases), (".1.2", ".2.3"), strict=False):
                transformer(f"phases=1 buses=[{bus}.{p} {low}{across}] kvs=[7.2 .48] kvas=[150 150]")
            load(low, [1, 2, 3], 3, 0.48, 100, "delta")
        elif kind == "tertiary":
            transformer(
                f"windings=3 buses=[{bus} {low} y{k}] conns=[wye wye delta] kvs=[12.47 4.16 .48] kvas=[900 700 300] xht=9 xlt=5"
            )
            load(low, [2], 1, 2.4, 100)
            load(f"y{k}", [1, 2, 3], 3, 0.48, 100, "delta")
    script.append(f"set loadmult={rng.choice([1, 0.7])}")
    return "\n".join(script) + BASES


def with_units(net, count=30, seed=0, at=None):
    """PV on single phases, batteries and two diesels at some of these buses or the loads', and a day's profiles."""
    rng = np.random.default_rng(seed)
    size_mw = net.load.p_mw.sum() / count
    net.load["profile"] = "load"
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.95, 1.05
    at = net.load.bus if at is None else pd.Series(at)
    buses = rng.choice(at.unique(), count, replace=count > at.nunique())
    for bus in rng.choice(at[net.bus.phases[at].to_numpy() == "abc"], 2):
        ems.create_diesel(
            net, bus, 2 * size_mw, fuel_eur_per_mwh=180.0, start_up_cost_eur=10.0, committed=False
        )
    for k, bus in enumerate(buses[2:]):
        phase = str(rng.choice(list(net.bus.phases[bus].rstrip("n"))))
        if k % 4:
            ems.create_pv(net, bus, size_mw, profile="sun", phases=phase)
        else:
            ems.create_battery(net, bus, size_mw / 2, 2 * size_mw, phases=phase if k % 8 else None)
    hours = np.arange(2 * 96) % 96 / 4
    evening = np.exp(-(((hours - 19) / 2.5) ** 2))
    columns = {
        "load": 0.5 + 0.2 * np.exp(-(((hours - 8) / 2) ** 2)) + 0.5 * evening,
        "sun": np.sin(np.pi * (hours - 6) / 12).clip(0),
        "ext_grid.0.buy_eur_per_mwh": 90 + 180 * evening,
        "ext_grid.0.sell_eur_per_mwh": 40.0,
    }
    return net, pd.DataFrame(columns, pd.date_range("2024-06-03", periods=len(hours), freq="15min"))


def replayed(file, net, profiles, result):
    """For each step: the worst difference of a voltage to OpenDSS's, and OpenDSS's lowest and highest.

    OpenDSS gets the positions of the taps, and each unit's power on each phase.
    """
    engine = solved(file)
    command = engine.Text.Command
    command("set controlmode=off")
    legs = [
        (table, index, phase)
        for table in ("gen", "sgen", "storage")
        for index, bus in net[table].bus.items()
        for phase in net.bus.phases[bus].rstrip("n")
    ]
    for table, index, phase in legs:
        bus = net.bus.loc[net[table].bus[index]]
        place = f"bus1={bus['name']}.{'abc'.index(phase) + 1} kv={bus.vn_kv / 3**0.5}"
        command(f"new generator.{table}{index}{phase} phases=1 {place} kw=0 kvar=0 vminpu=0.1 vmaxpu=2")
    for stamp in result.steps.index:
        command(f"set loadmult={profiles.load[stamp]}")
        for index, regulator in net.get("regulator", pd.DataFrame()).iterrows():
            tap = 1 + result["res_regulator.tap_pos"][index][stamp] * regulator.tap_step_percent / 100
            command(f"edit transformer.{regulator['name']} wdg=2 tap={tap}")
        for index, name in net.shunt.name.items():
            command(f"edit capacitor.{name} states=[{result['res_shunt.step'][index][stamp]:.0f}]")
        for table, index, phase in legs:
            p, q = (
                result[f"res_{table}_3ph.{name}"][index][stamp]
                for name in (f"p_{phase}_mw", f"q_{phase}_mvar")
            )
            sign = -1000 if table == "storage" else 1000
            command(f"edit generator.{table}{index}{phase} kw={sign * p} kvar={sign * q}")
        command("solve")
        assert engine.Solution.Converged()
        ours = {
            name.split(".")[1]: result[name].loc[stamp] for name in result if name.startswith("res_bus_3ph.v")
        }
        vm_pu = list(_voltages_at_loads_pu(net, engine))
        yield worst_voltage_error_pu(net, engine, ours), min(vm_pu), max(vm_pu)


def _voltages_at_loads_pu(net, engine):
    """OpenDSS's, from phase to ground. Behind a delta winding they are from phase to phase."""
    in_delta = set(net.bus.name[net.trafo.lv_bus[net.trafo.lv_coils.str.fullmatch("[abc]{2}( [abc]{2}){2}")]])
    for name in engine.Circuit.AllBusNames():
        engine.Circuit.SetActiveBus(name)
        voltages_pu = np.array(engine.Bus.PuVoltage()).view(complex)
        yield from np.abs(
            (voltages_pu - np.roll(voltages_pu, 1)) / 3**0.5 if name in in_delta else voltages_pu
        )
