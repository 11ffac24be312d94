"""Imported circuits against OpenDSS's own solution of them."""

import os
import sys

import numpy as np
import opendssdirect
import pandapower as pp
import pandas as pd
import pytest

import pp_microgrid_ems as ems
from pp_microgrid_ems.cli import main
from tests.feeders import (
    BASES,
    PUBLIC,
    REGULATED,
    SOURCE,
    assert_as_opendss,
    needs_public_feeders,
    random_feeder,
    replayed,
    solved,
    with_units,
    written,
)

pytestmark = pytest.mark.filterwarnings("error::pp_microgrid_ems.InputWarning")
FEEDER = SOURCE + "new line.main bus1=src bus2=end linecode=three length=4 units=km\n"
LOAD = "new load.works bus1=end kv=12.47 kw=900 kvar=400\n"
CENTRE_TAP = (
    "new transformer.x phases=1 windings=3 buses=[end.1 low.1.0 low.0.2] kvs=[7.2 .12 .12] kvas=[50 50 50]\n"
)
HIGH_LEG = "new transformer.y phases=1 buses=[end.2 low.2.3] kvs=[7.2 .24] kvas=[25 25]\n"
IEEE_4 = "4wire_delta", "dy", "gyd", "oyod", "oyod_unbal", "yd", "yy", "yyd"
PUBLIC_NAMES = [
    *(f"ieee4_{name}" for name in IEEE_4),
    *(f"ieee{name}" for name in (13, 34, 37, 123, 8500, "_european_lv")),
    *(f"epri_ckt{number}" for number in (5, 7, 24)),
]


@pytest.mark.parametrize("seed", [*range(24), 36, 45])
def test_a_random_feeder(tmp_path, seed):
    assert_as_opendss(written(tmp_path, random_feeder(seed)))


@needs_public_feeders
@pytest.mark.parametrize("name", PUBLIC_NAMES)
def test_a_public_feeder(name):
    net = assert_as_opendss(PUBLIC / name / "Master.dss")
    if name in ("ieee13", "ieee34", "ieee123", "ieee8500"):
        theirs = net.regulator.tap_pos.copy()
        net.regulator["tap_pos"] = 0.0
        ems.runpp_3ph(net, run_control=True)
        assert (net.regulator.tap_pos - theirs).abs().max() <= 1


@needs_public_feeders
def test_a_feeder_with_more_than_four_conductors_is_refused_by_name():
    with pytest.raises(ems.InputError, match=r"line\.\S+: it is connected to node \d+"):
        ems.from_opendss(PUBLIC / "ieee_nev" / "Master.dss")


@needs_public_feeders
def test_the_evening_peak_of_ieee_123_with_30_units_replays_in_opendss():
    file = PUBLIC / "ieee123" / "Master.dss"
    net, profiles = with_units(ems.from_opendss(file))
    result = ems.simulate(net, profiles, start="2024-06-03 17:00", end="2024-06-03 18:00", progress=False)
    errors_pu, lowest_pu, highest_pu = np.transpose(list(replayed(file, net, profiles, result)))
    assert set(result.steps.status) == {"optimal"}
    assert errors_pu.max() < 1e-4
    assert 0.95 - 1e-5 < lowest_pu.min() < highest_pu.max() < 1.05 + 1e-5


ELEMENTS = {
    "crossed phases": "new line.x bus1=end.1.2 bus2=far.3.1 linecode=two length=1\nnew load.x bus1=far.3 phases=1 kv=7.2 kw=99",
    "an open tie": "new line.tie bus1=src bus2=end linecode=three length=1\nopen line.tie 2",
    "a disabled line": "new line.off bus1=end bus2=far linecode=three length=1 enabled=no",
    "a dead bus": "new line.x bus1=end bus2=far linecode=three length=1\nnew load.x bus1=far kw=5\nopen line.x 1",
    "a switch": "new line.x bus1=end bus2=far switch=y r1=1e-5 r0=1e-5 x1=0 x0=0\nnew load.x bus1=far kw=500",
    "sequence data": "new line.x bus1=end bus2=far r1=.1 x1=.3 r0=.4 x0=1 length=2 units=mi\nnew load.x bus1=far kw=500",
    "a series reactor": "new reactor.series bus1=end bus2=far r=.1 x=2\nnew load.x bus1=far kw=500",
    "a shunt reactor": "new reactor.x bus1=end kv=12.47 kvar=300",
    "a floating capacitor": "new capacitor.x bus1=end bus2=end.4.4.4 kv=12.47 kvar=600",
    "a capacitor in steps": "new capacitor.x bus1=end kv=12.47 numsteps=3 kvar=[200 200 200] states=[1 1 0]",
    "a load in open delta": "new load.x bus1=end.1.2.3 phases=2 conn=delta kv=12.47 kw=300",
    "a floating load": "new load.x bus1=end.1.2.3.4 kv=12.47 kw=300 model=2",
    "a fixed load": "new load.x bus1=end kw=300 status=fixed\nset loadmult=0.5",
    "a collapsed load": "new load.x bus1=end kv=30 kw=300",
    "a generator": "new generator.x bus1=end.2 phases=1 kv=7.2 kw=200 pf=.9",
    "storage": "new storage.x bus1=end kv=12.47 kwrated=200 kwhrated=800 %stored=60 state=discharging kw=150",
    "a second source": "new vsource.x bus1=end basekv=12.47 pu=1.01 angle=-1 mvasc3=50 mvasc1=40",
    "a step-up transformer": "new transformer.x buses=[low end] conns=[wye delta] kvs=[.48 12.47] kvas=[300 300] %imag=2\n"
    "new load.x bus1=low.1 phases=1 kv=.277 kw=50",
    "a grounding resistor": "new transformer.x buses=[end low.1.2.3.4] conns=[delta wye] kvs=[12.47 .48] wdg=2 rneut=.1\n"
    "new load.x bus1=low.1 phases=1 kv=.277 kw=20",
    "a neutral that shifts far": "new transformer.x buses=[end low.1.2.3.4] conns=[delta wye] kvs=[12.47 .48] kvas=[500 500]\n"
    "~ wdg=2 rneut=.5 xneut=.2\nnew load.x bus1=low.1 phases=1 kv=.277 kw=30\nnew load.y bus1=low kv=.48 kw=200 pf=.9",
    "variables": "var @kw=50 @Bus=end @twice=(@kw 2 *)\nnew load.x bus1=@bus.2 phases=1 kv=7.2 kw=@KW kvar=@twice\n"
    "var @low=.48\nnew transformer.x buses=[end, @12] kvs=[12.47 @low] %imag=1",
}


@pytest.mark.parametrize("name", ELEMENTS)
def test_an_element(tmp_path, name):
    assert_as_opendss(written(tmp_path, FEEDER + LOAD + ELEMENTS[name] + BASES))


def test_a_switch_keeps_its_lines_rating_and_an_opf_says_that_it_is_no_limit(tmp_path):
    rated = ELEMENTS["a switch"].replace("switch=y", "switch=y normamps=50")
    net = assert_as_opendss(written(tmp_path, FEEDER + LOAD + rated + BASES))
    assert net.switch.in_ka.tolist() == [0.05]
    net.ext_grid["buy_eur_per_mwh"] = 100.0
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.8, 1.2
    with pytest.warns(ems.InputWarning, match="in_ka is not kept as a limit"):
        ems.runopp_3ph(net)


def test_a_script_with_no_bases_and_no_solve(tmp_path):
    net = assert_as_opendss(written(tmp_path, FEEDER + LOAD + ELEMENTS["a step-up transformer"]))
    assert net.bus.vn_kv.tolist() == [12.47, 12.47, 0.48]


@pytest.mark.parametrize(
    ("script", "bases", "vn_kv"),
    [
        (CENTRE_TAP + HIGH_LEG, "12.47 .24 .208", 0.24),
        (CENTRE_TAP + HIGH_LEG, "12.47", 0.24),
        (CENTRE_TAP, "12.47 .24 .208", 0.208),
        (CENTRE_TAP, "12.47", 0.12 * 3**0.5),
        ("new transformer.x buses=[end low] conns=[delta wye] kvs=[12.47 .48]", "12.47", 0.48),
    ],
)
def test_a_bus_gets_the_voltage_of_its_windings(tmp_path, script, bases, vn_kv):
    drop = "\nnew line.drop bus1=low.1.2 bus2=house.1.2 linecode=two length=.01\n"
    net = ems.from_opendss(written(tmp_path, f"{FEEDER}{script}{drop}set voltagebases=[{bases}]\ncalcv"))
    assert net.bus.vn_kv.tolist() == pytest.approx([12.47, 12.47, vn_kv, vn_kv])


def test_elements_may_follow_the_last_solve(tmp_path):
    more = "new line.x bus1=end bus2=far linecode=three length=1\nnew load.x bus1=far kw=100"
    file = written(tmp_path, FEEDER + LOAD + BASES + more)
    # OpenDSS leaves the new nodes' voltages to chance, so one import would prove little.
    for _ in range(6):
        assert ems.from_opendss(file).load.p_mw.tolist() == [0.9, 0.1]


SUN = "new loadshape.s npts=6 interval=1 mult=[.1 .25 .7 1 .25 .1]\n"
PV = "new pvsystem.p bus1=end kv=12.47 pmpp=700 "
ACTUAL = "new loadshape.s npts=3 interval=1 mult=[300 900 500] useactual=yes "
SHAPES = {
    "clipping": SUN
    + "new xycurve.e npts=2 xarray=[.1 1] yarray=[.86 .97]\n"
    + PV
    + "kva=500 daily=s effcurve=e",
    "fixed kvar and cut-in": SUN + PV + "kva=900 kvar=200 daily=s %cutin=30 %cutout=15",
    "two PV systems alike": SUN + PV + "kva=500 pf=.9 daily=s\nnew pvsystem.q like=p bus1=src pf=.9 daily=s",
    "temperature": "new tshape.t npts=3 interval=1 temp=[25 60 40]\n"
    "new xycurve.c npts=2 xarray=[25 75] yarray=[1 .8]\n" + PV + "kva=900 tdaily=t p-tcurve=c",
    "actual kW": ACTUAL + "\nedit load.works pf=.9 daily=s\nset loadmult=.5",
    "actual kvar": ACTUAL + "qmult=[0 50 90]\nedit load.works pf=.9 daily=s\nset loadmult=.5",
    "actual kvar, no power factor": ACTUAL + "qmult=[0 50 90]\nedit load.works daily=s",
    "given hours": "new loadshape.s npts=4 interval=0 hour=[0 2 5 6] mult=[.3 .5 1 .4]\nload.works.daily=s",
    "two intervals": SUN + "new loadshape.e npts=3 interval=2 mult=[.2 1 .5]\nload.works.daily=e\n"
    "new load.x bus1=end kw=100 daily=s",
}


@pytest.mark.parametrize("name", SHAPES)
def test_shapes_give_the_powers_of_opendss_in_its_daily_mode(tmp_path, name):
    file = written(tmp_path, FEEDER + LOAD + SHAPES[name] + BASES)
    result = ems.simulate(ems.from_opendss(file), settings=ems.Settings(horizon_minutes=[60]), progress=False)
    engine = solved(file)
    engine.Text.Command("set mode=daily stepsize=1h number=1")
    assert len(result.steps) in (3, 6)
    for ours_mva in result["res_ext_grid.p_mw"][0] + 1j * result["res_ext_grid.q_mvar"][0]:
        engine.Text.Command("solve")
        assert -1000 * ours_mva == pytest.approx(complex(*engine.Circuit.TotalPower()), abs=0.01)


def test_a_shape_that_has_nothing_to_multiply_is_named(tmp_path):
    script = FEEDER + LOAD + ACTUAL + "qmult=[10 50 90]\nedit load.works pf=1 daily=s" + BASES
    with pytest.warns(ems.InputWarning, match=r"load\.works: its kW or kvar is 0"):
        ems.from_opendss(written(tmp_path, script))


def test_what_the_tables_hold(tmp_path):
    (tmp_path / "Places.CSV").write_text("src,1,2\nEnd,3,4\n")
    lateral = "new line.Side bus1=END.3.2 bus2=Far.3.2 linecode=two length=500 units=m\n"
    units = (
        "new pvsystem.roof bus1=far.2 phases=1 kv=7.2 kva=12 pmpp=10 irradiance=.5\n" + ELEMENTS["storage"]
    )
    script = (
        "set defaultbasefrequency=50\n" + FEEDER + LOAD + lateral + units + BASES + "buscoords places.csv"
    )
    net = ems.from_opendss(written(tmp_path, script))
    assert (net.f_hz, net.bus.name.tolist(), net.bus.phases[2]) == (50, ["src", "end", "far"], "bc")
    assert '"coordinates": [3.0, 4.0]' in net.bus.geo[1]
    side = net.line.loc[1]
    assert (side["name"], side.phases, side.length_km, side.std_type) == ("side", "bc", 0.5, "two")
    # Its first wire is on phase c.
    np.testing.assert_allclose(side.r_matrix_ohm_per_km, [[0.83, 0.13], [0.13, 0.82]])
    np.testing.assert_allclose(side.c_matrix_nf_per_km, [[7, -1.4], [-1.4, 7]], rtol=1e-6)
    assert net.line[["max_i_ka", "max_loading_percent"]].to_numpy().tolist() == [[0.3, 100], [0.4, 0]]
    assert net.sgen.loc[0, ["phases", "p_mw", "sn_mva", "max_p_mw"]].tolist() == ["b", 0.005, 0.012, 0.01]
    assert net.storage.loc[0, ["p_mw", "max_e_mwh", "soc_percent"]].tolist() == pytest.approx(
        [-0.15, 0.8, 60]
    )
    ems.runpp_3ph(net)
    assert net.res_bus_3ph.loc[2, ["vm_a_pu", "vm_b_pu"]].isna().tolist() == [True, False]
    pp.create_loads(net, [2], 0.01)
    ems.runpp_3ph(net)
    assert net.res_load_3ph.loc[1, ["p_a_mw", "p_b_mw", "p_c_mw"]].tolist() == pytest.approx(
        [0, 0.005, 0.005]
    )


def test_load_shapes_become_profiles(tmp_path):
    shapes = """
    new loadshape.halves npts=4 minterval=30 mult=[.1 .2 .3 .4] qmult=[1 1 .5 .5]
    new loadshape.hours npts=1 interval=1 mult=[300] useactual=yes
    new load.one bus1=end kw=1000 kvar=100 daily=halves model=1 vminpu=.5
    new load.two bus1=end daily=hours pf=1 vminpu=.5
    """
    net = ems.from_opendss(written(tmp_path, FEEDER + shapes + BASES))
    result = ems.simulate(net, progress=False)
    assert result.steps.index.strftime("%H:%M").tolist() == ["00:00", "00:30", "01:00", "01:30"]
    np.testing.assert_allclose(result["res_load.p_mw"].T, [[0.1, 0.2, 0.3, 0.4], [0.3] * 4])
    np.testing.assert_allclose(result["res_load.q_mvar"][0], [0.1, 0.1, 0.05, 0.05])


@pytest.mark.parametrize("form", ["json", "case", "xlsx"])
def test_an_imported_net_can_be_saved(tmp_path, form):
    file = written(tmp_path, REGULATED)
    if form == "case":
        assert main(["import", str(file), str(tmp_path / "case")]) == 0
        assert main(["import", str(file), str(tmp_path / "case")]) == 2
        assert main(["check", str(tmp_path / "case")]) == 0
        net, profiles, _ = ems.load_case(tmp_path / "case")
        assert profiles.day.tolist() == [0.2, 1, 1, 0.2]
    elif form == "json":
        net = pp.from_json_string(pp.to_json(ems.from_opendss(file)))
        assert len(ems.simulate(net, progress=False).steps) == 4
    else:
        net = ems.from_opendss(file)
        del net["profiles"]
        pp.to_excel(net, str(tmp_path / "net.xlsx"))
        net = pp.from_excel(str(tmp_path / "net.xlsx"))
    assert_as_opendss(file, net)


def test_a_circuit_with_no_shapes_gets_a_flat_day(tmp_path):
    assert main(["import", str(written(tmp_path, FEEDER + LOAD + BASES)), str(tmp_path / "case")]) == 0
    net, profiles, _ = ems.load_case(tmp_path / "case")
    assert (net.load.profile[0], profiles.load.tolist()) == ("load", [1] * 24)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("new isource.x bus1=end amps=5", r"isource\.x: the class isource is not modelled"),
        (
            "new transformer.x windings=4 buses=[end a b c]",
            r"transformer\.x: it has more than three windings",
        ),
        ("new load.x bus1=end.1.7 phases=1 kv=7.2 kw=1 model=2", r"load\.x: it is connected to node 7"),
        ("open line.main 1 2", r"line\.main: only some of its phases are open"),
        (
            "new pvsystem.p bus1=end\nnew invcontrol.x mode=voltvar enabled=no\nnew fault.x bus1=end r=99",
            r"fault\.x",
        ),
        ("new load.x bus1=end kww=1", r"line \d+: .*kww"),
        ("redirect absent.dss", 'there is no "absent.dss"'),
        ("redirect Master.dss", "in a circle"),
        ("doscmd echo", 'the command "doscmd" is not run'),
        ("new generator.x bus1=end userm=my.dll", "usermodel would load a program"),
        ("var @run=doscmd\n@run echo", 'the command "doscmd" is not run'),
        ("var @m=my.dll @kind=generator\nnew @kind.x bus1=end usermodel=@m", "would load a program"),
        ('var @n=2\nnew loadshape.s npts=@n "interval=1 action"=dblsave', "is no name of a property"),
        ("edit @result kw=1", "the variable @result has no value"),
        (
            "new load.x bus1=end.1.4 phases=1 kv=7.2 model=2 kw=1 rneut=1e6",
            r"load\.x: it has an rneut.*with a reactor",
        ),
        ("vsource.source.sequence=negative", r"vsource\.source: .*Give it phases=3, sequence=positive"),
    ],
)
def test_what_cannot_be_modelled_is_refused_by_name(tmp_path, line, message):
    with pytest.raises(ems.InputError, match=message):
        ems.from_opendss(written(tmp_path, "clear\n" + FEEDER + LOAD + line + BASES))


def test_an_import_writes_nothing_and_leaves_the_users_circuit_alone(tmp_path, monkeypatch):
    (tmp_path / "Parts").mkdir()
    (tmp_path / "Parts" / "loads.dss").write_text(
        "new loadshape.s npts=2 mult=(file=m.csv) act=dblsave\n" + LOAD
    )
    (tmp_path / "Parts" / "m.csv").write_text("1\n2\n")
    writers = """
    redirect parts\\Loads.dss
    new energymeter.m element=line.main action=zonedump
    new generator.g bus1=end kw=10
    ~ debugtrace=yes kvar=0
    loadshape.s.action=sngsave
    var @save=dblsave @shape=loadshape.s @out=export
    edit @shape action=@save
    @out voltages
    fileedit @lastexportfile
    set demandinterval=true tracecontrol=yes
    /* export voltages
    */
    """
    more = "solve mode=daily number=2\nexport voltages\nexp powers\nshow currents\nsave circuit\ndump\nplot profile"
    file = written(tmp_path, FEEDER + writers + BASES + more)
    monkeypatch.chdir(tmp_path / "Parts")
    opendssdirect.Text.Command("clear")
    opendssdirect.Text.Command("new circuit.mine")
    before = set(tmp_path.rglob("*")), os.getcwd(), opendssdirect.Basic.AllowChangeDir()
    net = ems.from_opendss(file)
    assert (set(tmp_path.rglob("*")), os.getcwd(), opendssdirect.Basic.AllowChangeDir()) == before
    assert opendssdirect.Circuit.Name() == "mine"
    assert (net.load.p_mw[0], net.sgen.q_mvar[0]) == (0.9, 0)


def test_without_the_extra_the_message_says_what_to_install(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "opendssdirect", None)
    with pytest.raises(ems.InputError, match=r"pp-microgrid-ems\[opendss\]"):
        ems.from_opendss(tmp_path / "Master.dss")


def test_controls_move_through_a_day_as_in_opendss(tmp_path):
    file = written(tmp_path, REGULATED)
    result = ems.simulate(ems.from_opendss(file), progress=False)
    engine = solved(file)
    engine.Text.Command("set mode=daily stepsize=1h number=1 controlmode=static")
    theirs = []
    for _ in range(4):
        engine.Text.Command("solve")
        theirs.append(
            [*(regulator.TapNumber() for regulator in engine.RegControls), engine.Capacitors.States()[0]]
        )
    ours = pd.concat([result["res_regulator.tap_pos"], result["res_shunt.step"]], axis=1)
    assert np.abs(ours.to_numpy() - theirs)[:, :3].max() <= 1
    assert result["res_shunt.step"][0].tolist() == [row[3] for row in theirs] == [0, 1, 1, 0]
    assert np.ptp(ours.iloc[:, 1]) > 1
