"""Input that would quietly give another result than its author means is named."""

import warnings

import numpy as np
import pandapower as pp
import pandapower.networks
import pytest

import pp_microgrid_ems as ems
from tests.nets import feeder
from tests.sites import hourly, profiles, simulate, tied_site, village


def remarks(run, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ems.InputWarning)
        run(*arguments, **options)
    return "\n".join(str(warning.message) for warning in caught if warning.category is ems.InputWarning)


@pytest.mark.parametrize(
    ("table", "column", "value", "remark"),
    [
        ("storage", "max_p_mw", 0.3, "storage 0: sn_mva 0.1875 caps the 0.3 MW of its max_p_mw"),
        ("storage", "min_p_mw", -0.3, "storage 0: sn_mva 0.1875 caps the 0.3 MW of its min_p_mw"),
        ("gen", "max_p_mw", 1.1, "gen 1: sn_mva 0.5 caps the 1.1 MW of its max_p_mw"),
        ("sgen", "p_mw", 1.0, "sgen 0: max_p_mw 0.9 caps the 1 MW of its p_mw"),
        ("sgen", "scaling", 2.0, "sgen 0: sn_mva 1.125 caps the 1.8 MW of its p_mw"),
        ("gen", "grid_forming", True, "net.gen: grid_forming has no effect on this table"),
        ("sgen", "shed_eur_per_mwh", 900.0, "It is read from load, asymmetric_load"),
        ("storage", "energy_mwh", 0.1, "net.storage: energy_mwh has no effect"),
        ("asymmetric_load", "controllable", True, "net.asymmetric_load: controllable has no effect"),
        ("line", "profile", "sun", "net.line: profile has no effect"),
        ("gen", "fuel_eur_per_mwh", 300.0, "Give the cost in poly_cost"),
        ("gen", "shutdown_cost_eur", 3.0, 'Did you mean "shut_down_cost_eur"?'),
    ],
)
def test_a_column_that_does_not_do_what_it_says(table, column, value, remark):
    net, series, _ = village()
    assert remarks(ems.check, net, series) == ""
    net[table][column] = value
    assert remark in remarks(ems.check, net, series)


@pytest.mark.parametrize("name", ["case9", "create_cigre_network_mv", "example_multivoltage", "mv_oberrhein"])
def test_pandapowers_own_columns_are_not_taken_for_ours(name):
    assert "on this table" not in remarks(ems.check, getattr(pandapower.networks, name)())


def test_voltage_limits_that_pandapower_filled_in():
    net = feeder(2)
    assert "vm_pu" not in remarks(ems.check, net)
    pp.create_bus(net, 10.0, min_vm_pu=0.95, max_vm_pu=1.05)
    found = remarks(ems.check, net)
    assert "bus 0: min_vm_pu is 0, as pandapower fills it in" in found
    assert "max_vm_pu is 2" in found
    assert "So too in 1 more rows" in found


def test_a_forecast_that_is_padded():
    net, series = tied_site(), profiles(load_0_p_mw=np.arange(12.0))

    def first_step(forecast):
        return remarks(simulate, net, series, hourly(6), end=series.index[1], forecast=forecast)

    assert first_step(series) == first_step(series[:6]) == ""
    assert "it ends at 2024-06-03 04:00:00" in first_step(series[:4])
    assert "it ends at 2024-06-03 02:00:00" in first_step(lambda now, horizon: series[now:][:2])
    assert "it begins only at" in first_step(series[2:])
    assert "there is a gap before 2024-06-03 06:00:00" in first_step(series.drop(series.index[4:6]))


def test_check_takes_the_settings_too():
    assert ems.check(tied_site(0.1)) == []
    (finding,) = ems.check(tied_site(0.1), None, hourly(2, island_hours=1))
    assert finding.column == "island_hours"


def test_a_profile_far_above_a_units_limit():
    net = tied_site(1.0)
    ems.create_pv(net, 0, 0.1)
    assert remarks(ems.check, net, profiles(sgen_0_p_mw=[0.05, 0.104])) == ""
    assert "max_p_mw 0.1 caps the 0.2 MW" in remarks(ems.check, net, profiles(sgen_0_p_mw=[0.05, 0.2]))
