"""Laterals, neutral wires and single-phase units in nets that are built by hand."""

import warnings
from functools import partial
from importlib.resources import files

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandapower.timeseries import OutputWriter, run_timeseries

import pp_microgrid_ems as ems
from networks.ieee13_microgrid.build import BUS, build_feeder
from pp_microgrid_ems.cli import main
from tests.feeders import REGULATED, random_feeder, replayed, with_units, written
from tests.sites import column, hourly, profiles, simulate

pytestmark = pytest.mark.filterwarnings("error::pp_microgrid_ems.InputWarning")
PHASE_KV = 0.4 / np.sqrt(3)
BATTERY = partial(ems.create_battery, max_e_mwh=1.0, grid_forming=True)


@pytest.fixture
def typical_values():
    warnings.filterwarnings("ignore", "Typical values")


def two_buses(phases, r_ohm=0.1):
    """A stiff source, and a line of wires that have only a resistance."""
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 0.4)
    pp.create_ext_grid(net, 0, x_ohm=1e-9, buy_eur_per_mwh=100.0)
    pp.create_line_from_parameters(net, 0, 1, 1.0, r_ohm, 0.0, 0.0, 1.0, phases=phases)
    net.line["r_matrix_ohm_per_km"] = [(r_ohm * np.eye(len(phases))).tolist()]
    net.line["x_matrix_ohm_per_km"] = [np.zeros((len(phases),) * 2).tolist()]
    return net


def current_ka(p_mw, loop_ohm, kv=PHASE_KV):
    """From P = (V - R I) I."""
    return (kv - np.sqrt(kv**2 - 4 * loop_ohm * p_mw)) / (2 * loop_ohm)


def test_a_lateral_has_only_its_own_phase():
    net = two_buses("b")
    pp.create_load(net, 1, 0.01)
    ems.runpp_3ph(net)
    i_ka = current_ka(0.01, 0.1)
    bus = net.res_bus_3ph.loc[1]
    assert bus[["vm_b_pu", "va_b_degree"]].tolist() == pytest.approx([1 - 0.1 * i_ka / PHASE_KV, -120])
    assert bus[["vm_a_pu", "vm_c_pu", "unbalance_percent"]].isna().all()
    assert net.res_bus.vm_pu[1] == pytest.approx(bus.vm_b_pu)
    assert net.res_line.loc[0, ["i_ka", "pl_mw"]].tolist() == pytest.approx([i_ka, 0.1 * i_ka**2])


def test_a_neutral_wire_carries_the_current_back():
    net = two_buses("abcn")
    pp.create_load(net, 1, 0.01, phases="a")
    ems.runpp_3ph(net)
    i_ka = current_ka(0.01, 0.2)
    assert net.res_bus_3ph.vm_n_pu[1] == pytest.approx(0.1 * i_ka / PHASE_KV)
    assert net.res_line_3ph.loc[0, ["i_a_ka", "i_n_ka", "i_b_ka"]].tolist() == pytest.approx([i_ka, i_ka, 0])
    assert net.res_line.pl_mw[0] == pytest.approx(0.2 * i_ka**2)
    assert net.res_bus.p_mw[1] == pytest.approx(0.01)


@pytest.mark.parametrize(
    ("wires", "phases", "kind", "loop_ohm", "kv"),
    [
        ("abc", "b", "wye", 0.1, PHASE_KV),
        ("abcn", "c", "wye", 0.2, PHASE_KV),
        ("bc", "bc", "delta", 0.2, 0.4),
    ],
)
def test_the_price_of_a_phase_includes_its_marginal_losses(wires, phases, kind, loop_ohm, kv):
    net = two_buses(wires)
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.7, 1.3
    pp.create_load(net, 1, 0.01, phases=phases, type=kind)
    ems.runopp_3ph(net)
    assert net.res_cost == pytest.approx(100 * kv * current_ka(0.01, loop_ohm, kv), rel=1e-5)
    if wires == "abc":
        slope = kv / np.sqrt(kv**2 - 4 * loop_ohm * 0.01)
        assert net.res_bus_3ph.loc[1, ["lam_p_a", "lam_p_b"]].tolist() == pytest.approx(
            [100, 100 * slope], rel=1e-4
        )


@pytest.mark.parametrize("create", [ems.create_pv, ems.create_diesel])
@pytest.mark.parametrize("phases", ["b", "ac"])
def test_a_unit_has_its_whole_rating_on_its_own_phases(create, phases):
    net = two_buses("abc", r_ohm=1e-3)
    pp.create_load(net, 0, 0.1)
    columns = {"fuel_eur_per_mwh": 1.0, "controllable": True} if create is ems.create_diesel else {}
    create(net, 1, 0.005, phases=phases, sn_mva=0.005, min_q_mvar=0.0, max_q_mvar=0.0, **columns)
    ems.runopp_3ph(net)
    found = (net.res_gen_3ph if len(net.gen) else net.res_sgen_3ph).loc[0, ["p_a_mw", "p_b_mw", "p_c_mw"]]
    expected = [0.005 / len(phases) * (phase in phases) for phase in "abc"]
    assert found.tolist() == pytest.approx(expected, abs=2e-5)


def test_the_voltage_limit_holds_from_phase_to_neutral():
    net = two_buses("abcn")
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.9, 1.05
    pp.create_load(net, 0, 0.1)
    ems.create_pv(net, 1, 0.05, phases="a", min_q_mvar=0.0, max_q_mvar=0.0)
    ems.runopp_3ph(net)
    assert net.res_sgen.p_mw[0] == pytest.approx(1.05 * PHASE_KV * 0.05 * PHASE_KV / 0.2, rel=1e-4)


def test_a_single_phase_battery_holds_its_own_phase_in_an_outage():
    net = two_buses("abc", r_ohm=1e-3)
    for phase in "ab":
        pp.create_load(net, 1, 0.002, phases=phase)
    ems.create_battery(net, 1, 0.005, 0.1, phases="b", grid_forming=True, x2_pu=0.1, x0_pu=0.1)
    result = simulate(net, profiles(ext_grid_0_in_service=[1, 0, 1]), hourly(2, network_model="unbalanced"))
    assert result["res_load.p_mw"].iloc[1].tolist() == pytest.approx([0, 0.002])
    assert result.steps.shed_mw.tolist() == pytest.approx([0, 0.002, 0])
    assert result["res_bus_3ph.vm_a_pu"][1].isna().tolist() == [False, True, False]


@pytest.mark.usefixtures("typical_values")
@pytest.mark.parametrize(
    ("create", "wires", "phases", "kind"),
    [
        (ems.create_diesel, "b", "b", "wye"),
        (ems.create_diesel, "ac", "ac", "wye"),
        (BATTERY, "abc", "c", "wye"),
        (BATTERY, "bc", "bc", "delta"),
        (BATTERY, "abc", "ab", "delta"),
    ],
)
def test_an_island_of_one_bus_with_fewer_than_three_phases(create, wires, phases, kind):
    net = two_buses(wires)
    net.line["in_service"] = False
    pp.create_load(net, 1, 0.002, phases=phases, type=kind)
    create(net, 1, 0.005, phases=phases, type=kind)
    ems.runpp_3ph(net)
    assert net.res_gen.p_mw.sum() - net.res_storage.p_mw.sum() == pytest.approx(0.002)
    expected = [1 if phase in phases else np.nan for phase in "abc"]
    np.testing.assert_allclose(net.res_bus_3ph.loc[1, ["vm_a_pu", "vm_b_pu", "vm_c_pu"]], expected)


@pytest.mark.usefixtures("typical_values")
@pytest.mark.parametrize(
    ("columns", "served_mw"),
    [
        ({"hv_coils": "ac ba cb", "lv_coils": "ag bg cg"}, 0),
        ({"hv_coils": "ag bg cg", "lv_coils": "ag bg cg"}, 0.001),
        ({"hv_coils": "ab", "lv_coils": "bg", "vn_lv_kv": 0.12}, 0),
        ({"vector_group": "Dyn", "shift_degree": 150}, 0),
    ],
)
def test_a_single_phase_engine_serves_what_its_phase_reaches_in_an_outage(columns, served_mw):
    net = two_buses("abc", r_ohm=1e-3)
    pp.create_bus(net, 0.208)
    ratings = {"sn_mva": 0.05, "vn_hv_kv": 0.4, "vn_lv_kv": 0.208, "vkr_percent": 1, "vk_percent": 2}
    pp.create_transformer_from_parameters(net, 1, 2, pfe_kw=0, i0_percent=0, **ratings | columns)
    pp.create_loads(net, [1, 1, 2], [0.002, 0.002, 0.001], phases=["a", "b", "b"])
    ems.create_diesel(net, 1, 0.005, phases="b")
    result = simulate(net, profiles(ext_grid_0_in_service=[1, 0]), hourly(2, network_model="unbalanced"))
    assert "fallback" not in set(result.steps.status), result.steps.message.tolist()
    assert result["res_load.p_mw"].iloc[1].tolist() == pytest.approx([0, 0.002, served_mw])


@pytest.mark.usefixtures("typical_values")
def test_a_240_v_battery_carries_a_house_whose_transformer_is_out(tmp_path):
    net = ems.from_opendss(written(tmp_path, REGULATED))
    house = net.load.bus[2]
    net.trafo3w["in_service"] = False
    pp.create_load(net, house, 0.001, phases="a")
    BATTERY(net, house, 0.03, phases="ab", type="delta")
    with pytest.warns(ems.InputWarning, match="ideal grounding transformer"):
        ems.runpp_3ph(net)
    assert net.res_load.p_mw[2:].tolist() == pytest.approx([0.02, 0.001])
    assert net.res_storage.p_mw[0] == pytest.approx(-0.021)


def test_an_open_single_phase_line_leaves_the_other_phases_live():
    net = two_buses("ab")
    pp.create_line_from_parameters(net, 0, 1, 1.0, 0.1, 0.1, 0, 1.0, phases="c", in_service=False)
    net.line[["r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km"]] = 0.1, 0.1, 0.0
    for phase in "ac":
        pp.create_load(net, 1, 0.002, phases=phase)
    ems.runpp_3ph(net)
    assert net.res_load.p_mw.tolist() == pytest.approx([0.002, 0])


@pytest.mark.parametrize(
    ("table", "name", "value", "message"),
    [
        ("line", "phases", "bb", "Give a text such as"),
        ("line", "phases", "abc", "r_matrix_ohm_per_km is missing or does not fit"),
        ("load", "phases", "a", "it needs phase a, but bus 1 has only b"),
        ("load", "vmin_pu", 95.0, "at most 2"),
        ("ext_grid", "r_ohm", -1.0, "at least 0"),
        ("load", "type", "delta", "it has only one phase"),
        ("bus", "rn_ohm", 5.0, "it has none"),
        ("asymmetric_load", "p_a_mw", 0.001, "p_a_mw is on a phase that it or its bus lacks"),
        ("sgen", "phase_control", "4wire", "needs three phases"),
    ],
)
def test_phases_that_do_not_fit_are_named(table, name, value, message):
    net = two_buses("b")
    pp.create_load(net, 1, 0.001)
    pp.create_asymmetric_load(net, 1, p_b_mw=0.001)
    ems.create_pv(net, 1, 0.001)
    assert ems.check(net) == []
    net[table][name] = value
    assert message in "".join(ems.check(net))


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        ([[0.5], [0.1, 0.5]], "has only its lower triangle. Give 2 lists of 2 numbers"),
        ([[0.5, 0.1], [0, 0.5]], "is not symmetric: row 1, column 2 has 0.1"),
        ([[0.5, 0], [0, np.nan]], "has nan in row 2, column 2"),
        ("[[0.5, 0], [0, nan]]", "has nan in row 2, column 2"),
    ],
)
def test_a_faulty_matrix_is_named(matrix, message):
    net = two_buses("bc")
    net.line["r_matrix_ohm_per_km"] = [matrix]
    assert f"line 0: r_matrix_ohm_per_km {message}" in "".join(ems.check(net))


@pytest.mark.usefixtures("typical_values")
@pytest.mark.parametrize("coil", [None, "ag", "ab"])
def test_a_branch_on_a_phase_that_nothing_feeds_is_named(coil):
    net = two_buses("bc")
    pp.create_bus(net, 0.4)
    if coil:
        pp.create_transformer_from_parameters(
            net, 1, 2, 0.05, 0.23, 0.23, 1, 2, 0, 0, hv_coils=coil, lv_coils="ag"
        )
    else:
        pp.create_line_from_parameters(net, 1, 2, 1.0, 0.1, 0.1, 0, 1.0, phases="a")
    with pytest.warns(
        ems.InputWarning, match="nothing can feed its phase a at bus 1, which is fed only on b and c"
    ):
        ems.runpp_3ph(net)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"vn_kv": 230.0}, "vn_kv 230 is far from the voltage of its bus"),
        ({"vmax_pu": 105.0}, "looks like a percentage"),
    ],
)
def test_a_load_with_unlikely_voltages_is_named(columns, message):
    net = two_buses("b")
    pp.create_load(net, 1, 0.001, **columns)
    with pytest.warns(ems.InputWarning, match=message):
        ems.runpp_3ph(net)


def test_a_lateral_has_no_balanced_model():
    with pytest.raises(ems.InputError, match="no balanced model"):
        ems.schedule(two_buses("b"), profiles(ext_grid_0_vm_pu=[1.0]), hourly(1, network_model="balanced"))


def test_ieee_13_gives_its_published_voltages():
    """The published solution spreads one load along its line, which is a point here."""
    net = build_feeder()
    ems.runpp_3ph(net)
    published = {
        "632": [1.0210, 1.0420, 1.0174],
        "634": [0.9940, 1.0218, 0.9960],
        "675": [0.9835, 1.0553, 0.9758],
        "611": [np.nan, np.nan, 0.9738],
    }
    found = net.res_bus_3ph.loc[[BUS[name] for name in published], ["vm_a_pu", "vm_b_pu", "vm_c_pu"]]
    np.testing.assert_allclose(found, list(published.values()), atol=0.0015)


def test_the_cigre_benchmark_gives_its_published_table():
    net = ems.load_case("cigre_mv_benchmark").net
    table = pd.read_csv(files("pp_microgrid_ems_networks") / "cigre_mv_benchmark" / "published.csv")
    voltages = table[table.quantity == "voltage_kv"]
    currents_a = table.set_index("place").magnitude
    ems.runpp_3ph(net)
    np.testing.assert_allclose(net.res_bus.vm_pu, voltages.magnitude / net.bus.vn_kv, atol=0.001, rtol=0)
    np.testing.assert_allclose(net.res_bus.va_degree, voltages.angle_degree, atol=0.02)
    np.testing.assert_allclose(1000 * net.res_trafo.i_lv_ka, currents_a[["0-1", "0-12"]], rtol=1e-3)
    np.testing.assert_allclose(
        1000 * net.res_line.i_from_ka[:4], currents_a[["1-2", "2-3", "3-4", "4-5"]], rtol=0.01
    )


def test_ieee_13_rides_through_its_outage_and_is_drawn_by_phase():
    net, series, chosen = ems.load_case("ieee13_microgrid")
    result = simulate(net, series, chosen, start="2024-06-03 15:30", end="2024-06-03 16:30")
    assert set(result.steps.status) == {"optimal"}
    assert result["res_ext_grid.p_mw"][0].gt(0).tolist() == [True, True, False, False]
    assert result["res_regulator.tap_pos"].iloc[1:].nunique().max() == 1
    drawing = ems.plot_network(result)
    assert {f"lateral with phase {phase}" for phase in "abc"} <= {trace.name for trace in drawing.data}
    assert any(text.startswith(("611: c 0.", "611: c 1.")) for text in drawing.data[-1].hovertext)


def test_a_regulator_that_is_fed_from_its_own_side_holds_its_tap():
    net = build_feeder()
    net.ext_grid["in_service"] = False
    pp.create_gen(net, BUS["680"], 0.0, slack=True, sn_mva=5.0, x2_pu=0.1, x0_pu=0.1)
    ems.runpp_3ph(net, run_control=True)
    assert net.regulator.tap_pos.tolist() == [10, 8, 11]


def test_regulators_end_within_their_bands():
    net = build_feeder()
    net.regulator["tap_pos"] = 0.0
    ems.runpp_3ph(net, run_control=True)
    for k, phase in enumerate("abc"):
        bus = net.res_bus_3ph.loc[BUS["rg60"]]
        volts = 4160 / np.sqrt(3) * bus[f"vm_{phase}_pu"]
        drawn_va = 1e6 * complex(*net.res_line_3ph.loc[0, [f"p_{phase}_from_mw", f"q_{phase}_from_mvar"]])
        assert abs(volts / 20 - (3 + 9j) * np.conj(drawn_va / volts) / 700) == pytest.approx(122, abs=1)
        assert bus[f"vm_{phase}_pu"] == pytest.approx(1 + 0.00625 * net.res_regulator.tap_pos[k], abs=2e-4)


def test_a_band_that_is_too_narrow_is_an_error():
    net = build_feeder()
    net.regulator["band_v"] = 0.01
    with pytest.raises(pp.ControllerNotConverged, match=r"regulator \d.* does not come to rest"):
        ems.runpp_3ph(net, run_control=True)


def test_the_controller_and_a_resumed_run_move_the_taps_as_simulate_does(tmp_path):
    net = ems.from_opendss(written(tmp_path, REGULATED))
    ems.create_battery(net, 2, 0.1, 0.2, phases="b")
    net.ext_grid["buy_eur_per_mwh"] = 100.0
    expected = simulate(net)
    net.pop("profiles")["loadshapes"].to_csv(tmp_path / "profiles.csv", index=False)
    pp.to_json(net, str(tmp_path / "net.json"))
    run = ["run", str(tmp_path), "--out", str(tmp_path / "out"), "--end"]
    assert main([*run, "2001-01-01 02:00"]) == main([*run, "2001-01-01 04:00", "--resume"]) == 0
    resumed = ems.load_result(tmp_path / "out")

    ems.EMSControl(net, ems.read_profiles(tmp_path / "profiles.csv"))
    names = "res_regulator.tap_pos", "res_shunt.step", "res_bus.vm_pu"
    ems.runpp_3ph(net)
    writer = OutputWriter(net, output_path=None, log_variables=[tuple(name.split(".")) for name in names])
    run_timeseries(net, range(4), run=ems.runpp_3ph, verbose=False)
    for name in names:
        np.testing.assert_allclose(writer.output[name], expected[name], atol=1e-6)
        np.testing.assert_allclose(resumed[name], expected[name], atol=1e-6)
    assert net.regulator.tap_pos.tolist() == expected["res_regulator.tap_pos"].iloc[-1].tolist()


@pytest.mark.parametrize(
    "keys", [{"real_time": "redispatch"}, {"real_time": "droop"}, {"strategy": "load_following"}]
)
def test_a_feeder_on_a_wrong_forecast_replays_in_opendss(tmp_path, keys):
    file = written(tmp_path, REGULATED)
    net, series = with_units(ems.from_opendss(file), count=6)
    forecast = None if "strategy" in keys else ems.noisy_forecast(series[["load", "sun"]], seed=1)
    chosen = ems.Settings(horizon_minutes=[15, 15, 60], **keys)
    result = simulate(
        net, series, chosen, start="2024-06-03 11:00", end="2024-06-03 12:00", forecast=forecast
    )
    assert "fallback" not in set(result.steps.status)
    assert max(error for error, _, _ in replayed(file, net, series, result)) < 1e-4


@pytest.mark.filterwarnings("ignore::pp_microgrid_ems.InputWarning")
@settings(max_examples=8)
@given(seed=st.integers(0, 10**6))
def test_on_any_feeder_power_balances_and_units_keep_their_ratings(tmp_path_factory, seed):
    net = ems.from_opendss(written(tmp_path_factory.getbasetemp(), random_feeder(seed)))
    rng = np.random.default_rng(seed)
    for load in net.load.sample(min(4, len(net.load)), random_state=rng).itertuples():
        place = {"phases": load.phases, "type": load.type}
        ems.create_pv(net, load.bus, load.p_mw, **place)
        ems.create_battery(net, load.bus, load.p_mw / 2, load.p_mw, **place)
    result = simulate(
        net, profiles(ext_grid_0_buy_eur_per_mwh=[50.0, 200.0]), hourly(2, network_model="unbalanced")
    )

    def total_mw(name, *tables):
        return sum(result[f"res_{table}.{name}"].sum(axis=1) for table in tables if len(net[table]))

    assert "fallback" not in set(result.steps.status)
    drawn_mw = total_mw("p_mw", "load", "storage", "shunt") + result.steps.loss_mw
    np.testing.assert_allclose(total_mw("p_mw", "ext_grid", "sgen"), drawn_mw, atol=1e-7)
    assert (total_mw("pl_mw", "line", "trafo", "trafo3w") <= result.steps.loss_mw + 1e-7).all()
    assert (
        np.hypot(result["res_storage.p_mw"], result["res_storage.q_mvar"]) <= 1.11 * net.storage.sn_mva
    ).all(axis=None)
    assert min(column(result, "res_storage.soc_percent")) > -1e-3
