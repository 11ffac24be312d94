import pandapower as pp
import pytest

import pp_microgrid_ems as ems
from tests.sites import engine, hourly, near, one_bus, profiles, tied_site


def island():
    net = one_bus()
    engine(net, 1.0, 200, 20, committed=False)
    ems.create_pv(net, 0, 1.0)
    ems.create_battery(
        net,
        0,
        1.0,
        2.0,
        soc_percent=0.0,
        grid_forming=True,
        charge_efficiency_percent=100.0,
        discharge_efficiency_percent=80.0,
    )
    return net


SERIES = profiles(load_0_p_mw=[0.4, 0.4], sgen_0_p_mw=[0.0, 0.2])


def test_the_rules_and_the_ems_by_hand():
    table = ems.compare(island(), SERIES, hourly(1), progress=False)
    assert table.index.tolist() == ["load_following", "cycle_charging", "optimal"]
    # Cycle charging burns 2 MWh and stores 1.4, which would give 1.12. The others burn 0.6.
    price = 200
    assert table.stored_eur_per_mwh.tolist() == near([price] * 3)
    assert table.cost_eur.tolist() == table.fuel_eur.tolist() == near([160, 440, 160])
    assert table.stored_mwh.tolist() == near([0, 1.12, 0])
    assert (
        table.corrected_cost_eur.tolist()
        == table.corrected_fuel_eur.tolist()
        == near([160, 440 - 1.12 * price, 160])
    )
    assert table.saving_percent.tolist() == near([0, 100 * (1 - (440 - 1.12 * price) / 160), 0])
    assert table.renewable_percent.tolist() == near([25, 100 * 0.2 / 2.2, 25])
    assert table.starts.tolist() == [1, 1, 1]


def test_settings_by_name_or_in_a_list_and_a_price_of_ones_own():
    variants = {"now": hourly(1), "rule": dict(hourly(1)) | {"strategy": "cycle_charging"}}
    named = ems.compare(island(), SERIES, variants, stored_eur_per_mwh=100, progress=False)
    assert named.corrected_cost_eur.to_dict() == near({"now": 160, "rule": 440 - 112})
    assert ems.compare(island(), SERIES, [*variants.values()], progress=False).cost_eur.tolist() == near(
        [160, 440]
    )


@pytest.mark.parametrize("tariff", [100.0, 0.0])
def test_import_is_no_fuel_and_prices_the_hydrogen_that_is_used(tariff):
    net = tied_site(1.0, tariff)
    pp.create_poly_cost(net, 0, "ext_grid", 100 - tariff)
    ems.create_fuel_cell(net, 0, 0.4, ems.create_hydrogen_tank(net, 2.0, 50.0), tank_efficiency_percent=50.0)
    row = ems.compare(
        net, profiles(load_0_p_mw=[1.0]), [hourly(1, terminal_soc="free")], progress=False
    ).iloc[0]
    assert row[["cost_eur", "stored_mwh", "corrected_cost_eur", "corrected_fuel_eur"]].tolist() == near(
        [60, -0.4, 100, 0]
    )


def test_runs_that_shed_different_amounts_are_pointed_out():
    with pytest.warns(ems.InputWarning, match="shed different amounts"):
        table = ems.compare(
            island(), profiles(load_0_p_mw=[0.2, 1.4], sgen_0_p_mw=[0.0, 0.0]), hourly(2), progress=False
        )
    assert table.served_mwh.tolist() == near([1.2, 1.6, 1.6])


def test_a_bad_variant_is_found_before_any_run():
    with pytest.raises(ems.InputError, match="reserve"):
        ems.compare(None, None, {"good": {}, "bad": {"reserve": 1}})
