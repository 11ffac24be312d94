import copy
import subprocess
import sys

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
import simbench
from pandapower.control import ConstControl, DiscreteTapControl, run_control
from pandapower.control.basic_controller import Controller
from pandapower.timeseries import DFData, OutputWriter, run_timeseries

import pp_microgrid_ems as ems
from tests.nets import add_line, add_trafo, feeder
from tests.sites import column, engine, hourly, one_bus, profiles, village

LOGGED = "res_gen.p_mw", "res_gen.committed", "res_storage.p_mw", "res_storage.soc_percent", "res_bus.vm_pu"
OURS = {"run": ems.runpp_3ph}


def run(net, steps, logged=LOGGED, **options):
    writer = OutputWriter(net, output_path=None, log_variables=[tuple(name.split(".")) for name in logged])
    run_timeseries(net, steps, verbose=False, **options)
    return writer.output


def follow(net, table, variable, values, element=0):
    ConstControl(net, table, variable, [element], ["x"], DFData(pd.DataFrame({"x": values})))


def assert_same(found, expected, names=LOGGED, within=1e-9):
    for name in names:
        np.testing.assert_allclose(found[name], expected[name], atol=within, rtol=0, err_msg=name)


def test_with_our_power_flow_it_is_simulate():
    net, series, settings = village()
    expected = ems.simulate(net, series, settings, progress=False)
    control = ems.EMSControl(net, series, settings)
    names = (*LOGGED, "res_bus_3ph.vm_b_pu", "res_gen_3ph.p_a_mw", "res_sgen.pl_mw", "res_sgen.p_mw")
    assert_same(run(net, range(24), names, **OURS), expected, names)
    np.testing.assert_allclose(control.steps.cost_eur, expected.steps.cost_eur)
    # The test means little unless the slack engine stops and starts again.
    assert np.abs(np.diff(column(expected, "res_gen.committed"))).sum() >= 2


def test_pandapowers_own_power_flow_follows_the_plan_while_the_slack_engine_stands():
    net, series, settings = village()
    net.asymmetric_load[["p_a_mw", "p_b_mw", "p_c_mw"]], net.asymmetric_load["const_z_p_percent"] = 1 / 3, 0
    net.asymmetric_load[["q_a_mvar", "q_b_mvar", "q_c_mvar"]] = 0.05
    expected = ems.simulate(net, series, settings, progress=False)
    assert 0 in column(expected, "res_gen.committed")
    ems.EMSControl(net, series, settings)
    assert_same(run(net, range(24)), expected, within=1e-6)
    pp.runpp(net)
    np.testing.assert_allclose(net.res_gen.p_mw, expected["res_gen.p_mw"].iloc[-1], atol=1e-6)


@pytest.mark.parametrize("options", [{}, OURS])
def test_const_controls_are_read_ahead_and_the_charge_is_logged_in_its_own_row(options):
    net = one_bus(utility=True)
    net.ext_grid["buy_eur_per_mwh"] = 0.0
    ems.create_battery(
        net, 0, 1.0, 2.0, soc_percent=0.0, charge_efficiency_percent=80.0, discharge_efficiency_percent=100.0
    )
    ems.EMSControl(net, settings=hourly(3, network_model="unbalanced"))
    follow(net, "load", "p_mw", [0.5, 0.5, 2.0])
    follow(net, "ext_grid", "buy_eur_per_mwh", [100.0, 150.0, 300.0])
    log = run(net, range(2), ("res_storage.soc_percent", "res_ext_grid.p_mw"), **options)
    # 1 MW stores 0.8 MWh of 2 in each of the two cheap hours.
    assert column(log, "res_storage.soc_percent") == pytest.approx([40, 80], abs=1e-4)
    assert column(log, "res_ext_grid.p_mw") == pytest.approx([1.5, 1.5], abs=1e-6)


@pytest.mark.parametrize("variable", ["p_mw", "scaling"])
def test_a_curtailed_source_keeps_its_rating(variable):
    net = one_bus()
    net.load.p_mw = 0.5
    engine(net, 1.0, 200, min_p_mw=0.1)
    ems.create_pv(net, 0, 1.0)
    follow(net, "sgen", variable, [1.0, 0.2, 1.0, 0.3])
    ems.EMSControl(net, settings=hourly(2))
    log = run(net, range(4), ["res_sgen.p_mw"])
    assert column(log, "res_sgen.p_mw") == pytest.approx([0.4, 0.2, 0.4, 0.3])


def test_a_net_that_was_run_serves_a_new_study_as_the_original_does():
    net, series, settings = village()
    net.asymmetric_load["const_z_p_percent"] = 0.0
    ems.EMSControl(net, series, settings)
    run(net, range(9), **OURS)
    assert not net.gen.in_service.all()
    net = pp.from_json_string(pp.to_json(net))
    net.controller = net.controller.iloc[:0]
    again = ems.simulate(net, series, settings, start=series.index[9], progress=False)
    np.testing.assert_allclose(again.steps.load_mw, series.homes[9:])
    assert again["res_gen.committed"].any().all()
    assert again.summary["shed_mwh"] == 0


def test_a_rating_that_the_user_changes_between_steps_counts():
    net = one_bus(utility=True)
    net.load[["p_mw", "profile"]] = 2.0, "homes"
    ems.EMSControl(net, profiles(homes=[0.5] * 4), hourly(2))
    assert column(run(net, range(2), ["res_load.p_mw"]), "res_load.p_mw") == [1.0, 1.0]
    net.load.p_mw = 3.0
    with pytest.warns(ems.InputWarning, match="its rating is now 3"):
        assert column(run(net, range(2, 4), ["res_load.p_mw"]), "res_load.p_mw") == [1.5, 1.5]


@pytest.mark.parametrize("rows", [4, 200_000])
def test_data_and_settings_that_the_user_edits_between_steps_count(rows):
    net = one_bus(utility=True)
    follow(net, "load", "p_mw", np.ones(rows))
    engine(net, 1.0, 100, 5, committed=False)
    net.ext_grid["max_p_mw"] = 2.5
    control = ems.EMSControl(net, settings=hourly(2))
    run(net, range(2), [])
    net.controller.object[0].data_source.df.loc[2:, "x"] = 2.0
    assert column(run(net, [2], ["res_load.p_mw"]), "res_load.p_mw") == [2.0]
    control.settings.reserve_mw = 1.0
    assert column(run(net, [3], ["res_gen.committed"]), "res_gen.committed") == [1]


def test_const_controls_that_cannot_be_planned_ahead_still_act():
    net = feeder(2)
    net.ext_grid["buy_eur_per_mwh"] = 100.0
    pp.create_load(net, 1, 1.0)
    engine(net, 1.0, 300, bus=1)
    follow(net, "line", "max_i_ka", [0.4, 0.03])
    follow(net, "line", "temperature_degree_celsius", [20.0, 60.0])
    with pytest.warns(ems.InputWarning, match="line.max_i_ka cannot be planned ahead"):
        ems.EMSControl(net, settings=hourly(2, network_model="balanced"))
    log = run(net, range(2), ["res_line.loading_percent"], **OURS)
    assert column(log, "res_line.loading_percent")[1] == pytest.approx(100, abs=1e-3)


def test_a_blackout_is_a_step_like_any_other_for_pandapowers_power_flow():
    net = feeder(2)
    pp.create_load(net, 1, 1.0)
    control = ems.EMSControl(net, profiles(ext_grid_0_in_service=[1, 0, 1]), hourly(2))
    assert column(run(net, range(3), ["res_load.p_mw"]), "res_load.p_mw") == [1, 0, 1]
    assert control.steps.shed_mw.tolist() == [0, 1, 0]
    assert (len(net.bus), len(net.gen)) == (2, 0)


def test_a_step_that_is_broken_off_leaves_no_generator_for_a_later_study():
    net = one_bus()
    ems.create_battery(net, 0, 1.0, 4.0, grid_forming=True)
    series, settings = profiles(load_0_p_mw=[0.5]), hourly(1, terminal_soc="free")
    ems.EMSControl(net, series, settings).initialize_control(net)
    assert len(net.gen) == 1
    assert column(ems.schedule(net, series, settings), "res_storage.p_mw") == pytest.approx([-0.5])


def test_a_limit_and_a_charge_that_the_user_changes_between_steps_count():
    net = one_bus(utility=True)
    net.load.p_mw, net.ext_grid["buy_eur_per_mwh"] = 1.0, 100.0
    engine(net, 1.0, 50)
    ems.create_battery(net, 0, 1.0, 1.0, soc_percent=0.0, discharge_efficiency_percent=100.0)
    ems.EMSControl(net, settings=hourly(1))
    run_control(net)
    assert net.res_gen.p_mw[0] == pytest.approx(1.0)
    net.gen.max_p_mw, net.storage.soc_percent = 0.6, 30.0
    run_control(net)
    assert (net.res_gen.p_mw[0], net.res_storage.p_mw[0], net.res_ext_grid.p_mw[0]) == pytest.approx(
        (0.6, -0.3, 0.1)
    )


def test_a_unit_that_the_user_put_out_of_service_stays_out():
    net = one_bus()
    engine(net, 1.0, 100, in_service=False)
    engine(net, 1.0, 200, 10)
    engine(net, 1.0, 300, 10)
    ems.EMSControl(net, profiles(load_0_p_mw=[1.5, 0.5, 1.5]), hourly(2))
    log = run(net, range(3), ["res_gen.p_mw"])
    np.testing.assert_allclose(log["res_gen.p_mw"], [[0, 1, 0.5], [0, 0.5, 0], [0, 1, 0.5]], atol=1e-7)


def test_shed_load_comes_back(caplog):
    net = one_bus()
    net.load[["p_mw", "scaling"]] = 2.0, 0.5
    engine(net, 2.0, 100)
    control = ems.EMSControl(net, profiles(gen_0_max_p_mw=[0.7, 2.0]), hourly(1))
    assert column(run(net, range(2), ["res_load.p_mw"]), "res_load.p_mw") == pytest.approx([0.7, 1.0])
    assert control.steps.status.tolist() == ["relaxed", "optimal"]
    assert "time step 0 relaxed: shed 0.3 MW" in caplog.text


@pytest.mark.parametrize("options", [{}, OURS])
def test_an_island_of_converters_alone(options):
    net = feeder(2, utility=False)
    ems.create_battery(net, 0, 1.0, 4.0, grid_forming=True)
    pp.create_load(net, 1, 0.5, 0.1)
    ems.EMSControl(net, settings=hourly(2, network_model="balanced", terminal_soc="free"))
    log = run(net, range(2), ["res_storage.p_mw", "res_line.pl_mw"], **options)
    np.testing.assert_allclose(-log["res_storage.p_mw"], 0.5 + log["res_line.pl_mw"], atol=1e-6)
    assert net.gen.empty


@pytest.mark.parametrize("options", [{}, OURS])
def test_beside_a_tap_changer(options):
    net = feeder(1, vn_kv=20.0)
    pp.create_buses(net, 2, 0.4)
    taps = {
        "tap_side": "hv",
        "tap_neutral": 0,
        "tap_pos": 0,
        "tap_min": -4,
        "tap_max": 4,
        "tap_step_percent": 2.0,
    }
    add_trafo(net, 0, 1, "Dyn", 150, tap_changer_type="Ratio", **taps)
    add_line(net, 1, 2, 0.01)
    pp.create_load(net, 1, 0.1, 0.0)
    ems.create_battery(net, 2, 0.05, 0.1)
    follow(net, "load", "q_mvar", [0.0, 0.9, 0.9, 0.0])
    DiscreteTapControl(net, 0, 0.985, 1.015)
    control = ems.EMSControl(net, settings=hourly(2, network_model="unbalanced"))
    log = run(net, range(4), ["trafo.tap_pos", "res_bus.vm_pu"], **options)
    assert log["res_bus.vm_pu"][1].between(0.985, 1.015).all()
    assert log["trafo.tap_pos"][0][1] < 0 <= log["trafo.tap_pos"][0][3]
    assert set(control.steps.status) == {"optimal"}


def test_a_set_point_that_another_controller_changes_is_obeyed_and_booked():
    class Override(Controller):
        def is_converged(self, net):
            return net.storage.p_mw[0] == 0.25

        def control_step(self, net):
            net.storage.p_mw = 0.25

    net = one_bus(utility=True)
    ems.create_battery(net, 0, 1.0, 1.0, soc_percent=0.0, charge_efficiency_percent=100.0)
    ems.EMSControl(net, settings=hourly(2))
    Override(net)
    log = run(net, range(2), ["res_storage.soc_percent"], **OURS)
    assert column(log, "res_storage.soc_percent") == pytest.approx([25, 50])


def test_time_stamps_serve_as_time_steps():
    net, series, settings = village()
    series = series.tz_localize("Europe/Berlin")
    expected = ems.simulate(net, series, settings, start=series.index[4], end=series.index[7], progress=False)
    control = ems.EMSControl(net, series, settings)
    assert_same(run(net, list(series.index[4:7]), **OURS), expected)
    assert control.steps.index.tolist() == series.index[4:7].tolist()


def test_steps_that_are_not_a_control_interval_apart_are_pointed_out():
    net, series, settings = village()
    ems.EMSControl(net, series, settings)
    with pytest.warns(ems.InputWarning, match="not 15 minutes apart"):
        run(net, [0, 4])


def test_a_second_ems_is_refused():
    net, series, settings = village()
    ems.EMSControl(net, series, settings)
    with pytest.raises(ems.InputError, match="drop_same_existing_ctrl"):
        ems.EMSControl(net, series, settings)
    ems.EMSControl(net, series, settings, drop_same_existing_ctrl=True)
    assert len(net.controller) == 1


GO_ON = """
import sys, pandapower as pp
from pandapower.timeseries import run_timeseries
net = pp.from_json(sys.argv[1])
import pp_microgrid_ems as ems
run_timeseries(net, range(int(sys.argv[2]), int(sys.argv[3])), run=ems.runpp_3ph, verbose=False)
net.controller.object[0].steps.to_csv(sys.argv[1] + ".csv")
pp.to_json(net, sys.argv[1])
"""


@pytest.mark.parametrize(
    ("case", "first", "saved", "end"),
    [(village, 0, 7, 24), (lambda: ems.load_case("cigre_mv_microgrid"), 84, 89, 96)],
)
def test_a_net_saved_in_mid_run_goes_on_in_a_new_process(tmp_path, case, first, saved, end):
    net, series, settings = case()
    control, file = ems.EMSControl(net, series, settings), tmp_path / "net.json"
    run(net, range(first, saved), **OURS)
    pp.to_json(net, str(file))
    run(net, range(saved, end), **OURS)
    subprocess.run([sys.executable, "-c", GO_ON, file, str(saved), str(end)], check=True)
    np.testing.assert_allclose(pd.read_csv(f"{file}.csv").cost_eur, control.steps.cost_eur, rtol=1e-6)
    np.testing.assert_allclose(
        pp.from_json(str(file)).storage.soc_percent, net.storage.soc_percent, atol=0.01
    )


def test_a_copy_goes_on_by_itself():
    net, series, settings = village()
    ems.EMSControl(net, series, settings)
    run(net, range(5), **OURS)
    twin = copy.deepcopy(net)
    assert twin.controller.object[0] == net.controller.object[0]
    assert_same(run(twin, range(5, 12), **OURS), run(net, range(5, 12), **OURS), within=1e-6)


def test_a_simbench_grid_as_it_comes_runs_a_day():
    net = simbench.get_simbench_net("1-LV-rural1--1-sw")
    absolute = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    net.storage = net.storage.assign(controllable=True, max_p_mw=net.storage.sn_mva, soc_percent=50.0)
    net.ext_grid[["buy_eur_per_mwh", "sell_eur_per_mwh"]] = 300.0, 50.0
    day, names = range(96 * 150, 96 * 151), ("res_load.p_mw", "res_storage.p_mw", "res_storage.soc_percent")
    with pytest.warns(ems.InputWarning, match="efficiency_percent is not used"):
        control = ems.EMSControl(net)
    log = run(net, day, names)
    np.testing.assert_allclose(log["res_load.p_mw"], absolute["load", "p_mw"].loc[day], atol=1e-9)
    stored_percent = 100 * log["res_storage.p_mw"].cumsum() / 4 / net.storage.max_e_mwh
    np.testing.assert_allclose(log["res_storage.soc_percent"], 50 + stored_percent, atol=1e-4)
    assert np.ptp(log["res_storage.soc_percent"].mean(axis=1)) > 10
    assert set(control.steps.status) == {"optimal"}


@pytest.mark.parametrize("is_reloaded", [False, True])
def test_the_net_can_grow_between_steps(is_reloaded):
    net = one_bus()
    engine(net, 0.5, 200)
    pp.create_load(net, 0, 0.0, controllable=True, committable=True, max_p_mw=0.1)
    ems.EMSControl(net, profiles(load_0_p_mw=[0.3] * 3), hourly(1))
    run_timeseries(net, range(1), verbose=False, **OURS)
    if is_reloaded:
        net = pp.from_json_string(pp.to_json(net))
    pp.create_gens(net, [0], 0.0, min_p_mw=0.0, max_p_mw=0.1)
    pp.create_loads(net, [0], 0.05)
    net.storage["grid_forming"] = False
    ems.create_battery(net, 0, 0.1, 0.1, soc_percent=0.0)
    assert run(net, [1], **OURS)["res_gen.p_mw"].loc[1].tolist() == pytest.approx([0.25, 0.1], abs=1e-5)


def test_simulate_needs_no_profiles_beside_const_controls():
    net = one_bus(utility=True)
    follow(net, "load", "p_mw", [0.1, 0.3])
    assert column(ems.simulate(net, settings=hourly(2), progress=False), "res_load.p_mw") == [0.1, 0.3]


@pytest.mark.filterwarnings("ignore::pp_microgrid_ems.InputWarning")
def test_simbench_storage_that_is_left_alone_stays_within_its_capacity():
    net = simbench.get_simbench_net("1-LV-rural1--1-sw")
    result = ems.simulate(net, start="2016-06-01 18:00", end="2016-06-01 20:00", progress=False)
    assert result["res_storage.soc_percent"].stack().between(-1e-6, 100).all()
    assert set(result.steps.status) == {"optimal"}
