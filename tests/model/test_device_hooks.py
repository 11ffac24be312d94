"""Devices that the package does not have, written as docs/architecture.md says."""

import re
from pathlib import Path
from typing import ClassVar

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import run_control

import pp_microgrid_ems as ems
from pp_microgrid_ems.devices.converter import CONVERTER_COLUMNS, Converter
from pp_microgrid_ems.inputs.tables import Column, Varies, merge_schemas, planning
from pp_microgrid_ems.model.device import DeviceRule
from pp_microgrid_ems.model.storage import Storage
from pp_microgrid_ems.model.store import STORE_COLUMNS
from pp_microgrid_ems.model.unit import UNIT_COLUMNS
from pp_microgrid_ems.simulation import kinds
from tests.sites import column, engine, hourly, near, profiles, simulate, tied_site


@pytest.fixture
def add_kind(monkeypatch):
    def add(kind):
        present = {table: columns.values() for table, columns in kinds.SCHEMA.items()}
        monkeypatch.setattr(kinds, "SCHEMA", merge_schemas([present, kind.COLUMNS]))
        monkeypatch.setattr(kinds, "DEVICES", (*kinds.DEVICES, kind))

    return add


class Levy(DeviceRule):
    """A charge on an engine's energy, which counts its hours and its energy too."""

    NAME = "levy"
    STATE = "run_h", "made_mwh"
    COLUMNS: ClassVar = {
        "gen": planning(
            Column("levy_eur_per_mwh", 0.0, varies=Varies.BY_PROFILE),
            *(Column(name, 0.0, varies=Varies.AS_STATE) for name in STATE),
        )
    }

    def cost_eur(self, step):
        return step.hours * (step.value("levy_eur_per_mwh") * step.output_mw + 10 * step.on)

    def account(self, point, carried):
        hours = point.limits.clock.hours[point.step]
        return {
            "run_h": carried["run_h"] + hours * point.running[self.numbers],
            "made_mwh": carried["made_mwh"] + hours * point.output_mw[self.numbers],
        }


def levied_site():
    net = tied_site(0.5, price=300.0)
    engine(net, 1.0, 100)
    return net, profiles(gen_0_levy_eur_per_mwh=[50.0, 250.0, 100.0])


@pytest.mark.parametrize("model", ["copper_plate", "unbalanced"])
def test_a_rules_cost_is_stated_once_and_both_planned_and_booked(add_kind, model):
    add_kind(Levy)
    result = simulate(*levied_site(), hourly(2, network_model=model))
    assert column(result, "res_gen.p_mw") == pytest.approx([0.5, 0, 0.5], abs=1e-5)
    assert result.steps.cost_eur.tolist() == pytest.approx([75 + 10, 150, 100 + 10], abs=1e-2)


def test_a_device_carries_several_figures_across_saving(add_kind):
    add_kind(Levy)
    net, series = levied_site()
    ems.EMSControl(net, series, hourly(2))
    for _ in range(3):
        run_control(net, run=ems.runpp_3ph)
        net = pp.from_json_string(pp.to_json(net))
    assert net.gen.loc[0, ["run_h", "made_mwh"]].tolist() == pytest.approx([2, 1])


def test_a_charge_that_would_not_be_booked_is_refused(add_kind):
    class Unbooked(Levy):
        def add_dispatch(self, dispatch, block):
            dispatch.charge(self.numbers.tolist(), dispatch.output)

    add_kind(Unbooked)
    with pytest.raises(TypeError, match="Use cost_eur"):
        simulate(*levied_site(), hourly(2))


class Reservoir(Storage):
    NAME = "reservoir"
    COLUMNS: ClassVar = {"reservoir": (*UNIT_COLUMNS, *STORE_COLUMNS)}

    @property
    def charge_efficiency(self):
        return np.full(len(self.rows), 0.5)


@pytest.mark.parametrize("keys", [{}, {"network_model": "unbalanced"}])
def test_storage_in_a_table_of_its_own_is_planned_booked_and_drawn(add_kind, keys, tmp_path):
    add_kind(Reservoir)
    net = tied_site(1.0)
    row = {"bus": 0, "p_mw": 0.0, "min_p_mw": -1.0, "max_p_mw": 1.0, "max_e_mwh": 2.0, "soc_percent": 0.0}
    net["reservoir"] = pd.DataFrame([row | {"controllable": True}])
    prices = profiles(ext_grid_0_buy_eur_per_mwh=[100.0, 300.0, 100.0])
    result = simulate(net, prices, hourly(2, **keys), end=prices.index[2])
    assert column(result, "res_reservoir.p_mw") == pytest.approx([1, -0.5], abs=1e-5)
    assert column(result, "res_reservoir.soc_percent") == pytest.approx([25, 0], abs=1e-3)
    assert result.summary["cost_eur"] == pytest.approx(200 + 150, abs=1e-2)
    drawn = [trace.y[:2] for trace in ems.plot_dispatch(result).data if trace.name == "reservoir 0"]
    assert np.sum(drawn, axis=0) == pytest.approx([-1, 0.5], abs=1e-4)
    result.save(tmp_path)
    assert ems.load_result(tmp_path) == result


def test_two_kinds_cannot_share_a_row(add_kind):
    class Second(Storage):
        NAME = "second"
        COLUMNS: ClassVar = {"storage": ()}

    add_kind(Second)
    net = tied_site(1.0)
    ems.create_battery(net, 0, 1.0, 1.0)
    with pytest.raises(TypeError, match="Battery and Second select the same row"):
        ems.check(net)


def test_a_rules_state_is_a_result(add_kind):
    add_kind(Levy)
    result = simulate(*levied_site(), hourly(2))
    assert column(result, "res_gen.run_h") == near([1, 1, 2])
    assert column(result, "res_gen.made_mwh") == near([0.5, 0.5, 1])


@pytest.mark.parametrize("name", ["levy_eur_per_mwh", "undeclared_mwh"])
def test_state_must_be_declared_as_state(add_kind, name):
    class Misdeclared(Levy):
        STATE = (name,)

    add_kind(Misdeclared)
    with pytest.raises(TypeError, match=f'Misdeclared.STATE names "{name}".*Varies.AS_STATE'):
        ems.check(levied_site()[0])


def reporting(key):
    class Reporting(Levy):
        def results(self, point):
            return {key: 1000 * point.output_mw[self.numbers]}

    return Reporting


@pytest.mark.parametrize("key", ["p_kw", "res_gen.p_kw"])
def test_a_result_is_named_with_or_without_its_table(add_kind, key):
    add_kind(reporting(key))
    result = simulate(*levied_site(), hourly(2))
    assert column(result, "res_gen.p_kw") == near([500, 0, 500])


@pytest.mark.parametrize("key", ["gen.p_kw", "res_load.p_kw"])
def test_a_result_outside_the_devices_table_is_refused(add_kind, key):
    add_kind(reporting(key))
    with pytest.raises(TypeError, match='Use "p_kw" alone'):
        simulate(*levied_site(), hourly(2))


def test_a_rule_may_split_the_output_of_a_one_way_unit(add_kind):
    class Capped(Levy):
        def add_dispatch(self, dispatch, block):
            @block.Constraint(dispatch.steps, self.numbers.tolist())
            def cap(b, t, unit):
                return dispatch.forward(t, unit) + dispatch.backward(t, unit) <= 0.2

    add_kind(Capped)
    net, series = levied_site()
    net.ext_grid["max_p_mw"] = 0.1
    result = simulate(net, series, hourly(2))
    assert column(result, "res_gen.p_mw") == near([0.2] * 3)
    # With no slack, the constraint outranks the load.
    assert result.steps.shed_mw.tolist() == near([0.2] * 3)


@pytest.fixture
def quota_site(add_kind):
    """The rule of the architecture page, on an engine that is cheaper than the utility."""
    page = (Path(__file__).parents[2] / "docs" / "architecture.md").read_text("utf-8")
    (source,) = [code for code in re.findall(r"```py\n(.*?)```", page, re.DOTALL) if "class Quota" in code]
    names = {"__package__": "pp_microgrid_ems.devices"}
    exec(source, names)
    add_kind(names["Quota"])
    net = tied_site(0.5, price=200.0)
    engine(net, 1.0, 100)
    net.gen["quota_mwh"] = 0.7
    return net, profiles(ext_grid_0_buy_eur_per_mwh=[200.0, 400.0, 150.0])


@pytest.mark.parametrize("keys", [{}, {"network_model": "unbalanced", "opf_steps": 1}])
def test_the_pages_rule_keeps_its_quota_for_the_dearest_hour(quota_site, keys):
    result = simulate(*quota_site, hourly(2, **keys))
    assert column(result, "res_gen.p_mw") == pytest.approx([0.2, 0.5, 0], abs=1e-4)
    assert column(result, "res_gen.quota_mwh") == pytest.approx([0.5, 0, 0], abs=1e-4)
    assert set(result.steps.status) == {"optimal"}


def test_the_pages_rule_gives_way_before_the_load(quota_site):
    net, series = quota_site
    net.ext_grid["max_p_mw"] = 0.0
    result = simulate(net, series, hourly(2))
    assert column(result, "res_gen.p_mw") == near([0.5] * 3)
    assert "gen 0 passes its quota" in result.steps.message.iloc[1]


def test_the_pages_rule_binds_a_rule_based_strategy(quota_site):
    net, series = quota_site
    net.ext_grid["max_p_mw"] = 0.0
    result = simulate(net, series, hourly(2, strategy="load_following"))
    assert column(result, "res_gen.p_mw") == near([0.5, 0.2, 0])


def test_a_rule_does_not_bind_a_single_instant(quota_site):
    net, _ = quota_site
    net.gen["quota_mwh"] = 0.0
    ems.runopp_3ph(net)
    assert net.res_gen.p_mw[0] == pytest.approx(0.5, abs=1e-4)


class Flywheel(Storage, Converter):
    NAME = "flywheel"
    COLUMNS: ClassVar = {"flywheel": (*CONVERTER_COLUMNS, *STORE_COLUMNS)}

    @property
    def leak_mw(self):
        return np.full(len(self.rows), 0.1)


def flywheel_site(**columns):
    net = tied_site(1.0)
    row = {"bus": 0, "p_mw": 0.0, "q_mvar": 0.0, "controllable": True, "min_p_mw": -0.5, "max_p_mw": 0.5}
    net["flywheel"] = pd.DataFrame([row | {"max_e_mwh": 2.0, "soc_percent": 50.0} | columns])
    return net, profiles(ext_grid_0_buy_eur_per_mwh=[900.0, 100.0, 100.0])


def test_a_converters_limits_are_behind_its_losses(add_kind):
    add_kind(Flywheel)
    result = simulate(*flywheel_site(loss_idle_mw=0.01), hourly(3))
    assert column(result, "res_flywheel.p_mw")[0] == near(-0.5 + 0.01)
    assert column(result, "res_flywheel.soc_percent")[0] == near(20)


def test_a_store_leaks_out_of_service_and_draws_nothing_for_it(add_kind):
    add_kind(Flywheel)
    result = simulate(*flywheel_site(in_service=False), hourly(2))
    assert column(result, "res_flywheel.soc_percent") == near([45, 40, 35])
    assert column(result, "res_ext_grid.p_mw") == near([1] * 3)


def test_the_peak_and_the_delivered_energy_are_results_of_a_run_and_of_a_controller():
    net = tied_site(0.5)
    net.ext_grid["peak_eur_per_mw"] = 1.0
    pp.create_load(net, 0, 0.0, controllable=True, max_p_mw=0.2, energy_mwh=0.3, window_end_h=3.0)
    prices = profiles(ext_grid_0_buy_eur_per_mwh=[100.0, 200.0, 300.0])
    result = simulate(net, prices, hourly(3))
    assert column(result, "res_ext_grid.paid_peak_mw") == near([0.7] * 3)
    assert column(result, "res_load.delivered_mwh", 1) == near([0.2, 0.3, 0])
    assert result["res_load.delivered_mwh"][0].isna().all()

    ems.EMSControl(net, prices, hourly(3))
    run_control(net)
    assert [net.res_ext_grid.paid_peak_mw[0], net.res_load.delivered_mwh[1]] == near([0.7, 0.2])
