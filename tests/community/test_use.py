"""A community in a time series, in files, and with faults in its input."""

import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import run_control

import pp_microgrid_ems as ems
from pp_microgrid_ems.cli import main
from tests.sites import bills, community, hourly, lossless_battery, near, profiles, simulate, write_case

SERIES = profiles(
    load_1_p_mw=[1.0, 2, 0.5, 1.5],
    load_2_p_mw=[2.0, 0.2, 1, 3],
    ext_grid_0_buy_eur_per_mwh=[50.0, 200, 80, 300],
)


def site():
    net = community([-1, 0, 0], [1, 2, 2], peak_eur_per_mw=20.0)
    lossless_battery(net, 1.0, 2.0, bus=2)
    net.member.loc[1, "ramp_up_mw_per_h"] = 1.5
    ems.create_member_group(net, [1, 2], "street", max_p_mw=3.8)
    return net


@pytest.mark.parametrize("objective", ["sum", "priority"])
def test_a_controller_saved_in_mid_run_bills_as_simulate_does(objective):
    net, settings = site(), hourly(3, community={"objective": objective}, network_model="unbalanced")
    expected = simulate(net, SERIES, settings)
    ems.EMSControl(net, SERIES, settings)
    for step in range(4):
        if step == 2:
            net = pp.from_json_string(pp.to_json(net))
        run_control(net, run=ems.runpp_3ph)
        for name in ("cost_eur", "alone_cost_eur"):
            assert net.res_member[name].tolist() == pytest.approx(
                expected[f"res_member.{name}"].iloc[step], abs=1e-3
            )


def test_a_resumed_run_has_the_same_bills(tmp_path):
    case, out = write_case(tmp_path / "case", site(), SERIES, hourly(3)), str(tmp_path / "out")
    with (case / "settings.toml").open("a") as file:
        file.write('[community]\nobjective = "l2"\n')
    assert main(["run", str(case), "--out", out, "--end", "2024-06-03 02:00"]) == 0
    assert main(["run", str(case), "--out", out, "--resume", "--end", "2024-06-03 04:00"]) == 0
    resumed, whole = ems.load_result(out), simulate(*ems.load_case(case))
    for name in ("cost_eur", "alone_cost_eur"):
        pd.testing.assert_frame_equal(
            resumed[f"res_member.{name}"], whole[f"res_member.{name}"], check_freq=False
        )
    assert resumed.summary["members_worse_off"] == whole.summary["members_worse_off"]


def test_members_and_groups_come_back_from_excel(tmp_path):
    pp.to_excel(site(), str(tmp_path / "net.xlsx"))
    found, expected = (
        bills(simulate(net, SERIES, hourly(3, community={})))
        for net in (pp.from_excel(str(tmp_path / "net.xlsx")), site())
    )
    assert found == near(expected)


def test_members_without_the_setting_are_not_ignored_in_silence():
    with pytest.warns(ems.InputWarning, match="community"):
        assert "res_member.cost_eur" not in simulate(site(), SERIES, hourly(1))


def test_a_column_that_a_group_does_not_have_and_a_shared_tank_are_pointed_out():
    net = site()
    net.member_group["ramp_up_mw_per_h"] = 0.1
    tank = ems.create_hydrogen_tank(net, 1.0, 50.0)
    ems.create_electrolyser(net, 1, 0.1, tank), ems.create_fuel_cell(net, 2, 0.1, tank)
    with pytest.warns(ems.InputWarning) as caught:
        simulate(net, SERIES.head(1), hourly(1, community={}))
    texts = " ".join(str(warning.message) for warning in caught)
    assert "ramp_up_mw_per_h has no effect" in texts and "several members use it" in texts


@pytest.mark.parametrize(
    ("spoil", "text"),
    [
        (lambda net: ems.create_member(net, [1], "twice"), "bus 1 belongs to member 0 already"),
        (lambda net: ems.create_member(net, [9], "nowhere"), "9"),
        (lambda net: ems.create_member_group(net, [7]), "7"),
        (lambda net: pp.create_ext_grid(net, 3), "at one ext_grid, and there are 2"),
        (lambda net: net.member.drop(2, inplace=True), "an index of net.member"),
        (lambda net: net.bus.replace({"member": {2: 1}}, inplace=True), "member 2 .*has no bus"),
        (lambda net: net.member.replace({"priority": {1: 0}}, inplace=True), "priority"),
        (lambda net: net.member_group.insert(0, "min_p_mw", 5.0), "min_p_mw"),
        (lambda net: net.member.insert(0, "paid_peak_eur", 5.0), "highest_purchase_mw"),
    ],
)
def test_a_fault_is_named(spoil, text):
    net = site()
    with pytest.raises(ems.InputError, match=text):
        spoil(net)
        simulate(net, SERIES, hourly(1, community={}))


def test_sellers_cannot_get_more_than_buyers_pay():
    with pytest.raises(ems.InputError, match=r"community\.local_sell_ratio cannot be 0\.5\. Make it"):
        ems.Settings(community={"local_buy_ratio": 0.4})
