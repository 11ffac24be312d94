"""The limit of a branch holds however short the branch is."""

import pandapower as pp
import pytest

from pp_microgrid_ems.simulation.step import Operator
from pp_microgrid_ems.simulation.study import Study
from tests.sites import column, hourly, lossless_battery, profiles, simulate, tied_site


@pytest.mark.parametrize(
    ("vn_kv", "length_m", "limit_mw", "network_model"),
    [
        (0.4, 10, 0.005, "unbalanced"),
        (0.4, 1, 0.005, "balanced"),
        (0.4, 0.1, 0.005, "unbalanced"),
        (0.4, 0.01, 0.05, "unbalanced"),
        (20, 1, 2.0, "unbalanced"),
        (20, 1, 0.05, "balanced"),
        (110, 1, 20.0, "balanced"),
    ],
)
def test_a_battery_trades_at_the_limit_of_a_short_line(vn_kv, length_m, limit_mw, network_model):
    net = tied_site()
    net.bus.vn_kv = float(vn_kv)
    max_i_ka = limit_mw / vn_kv / 3**0.5
    pp.create_line_from_parameters(net, 0, pp.create_bus(net, vn_kv), length_m / 1e3, 0.1, 0.1, 0, max_i_ka)
    lossless_battery(net, 2 * limit_mw, 2 * limit_mw, bus=1, soc_percent=0.0)
    price = [60.0, 50, 300, 290, 200, 200, 200, 200]
    series = profiles(ext_grid_0_buy_eur_per_mwh=price, ext_grid_0_sell_eur_per_mwh=price)
    result = simulate(net, series, hourly(4, network_model=network_model), end=series.index[4])
    wanted_mw = [limit_mw, limit_mw, -limit_mw, -limit_mw]
    assert column(result, "res_ext_grid.p_mw") == pytest.approx(wanted_mw, rel=2e-3)
    assert set(result.steps.status) == {"optimal"}


def test_the_sections_of_one_cable_are_stated_as_one_limit():
    """Stated one by one, the hundreds along a real feeder would make each OPF ten times slower."""
    net = tied_site()
    for bus in range(40):
        pp.create_line_from_parameters(
            net, bus, pp.create_bus(net, 0.4), 0.001 + bus / 1e4, 0.1, 0.1, 0, 0.05
        )
    lossless_battery(net, 0.1, 0.2, bus=40, soc_percent=0.0)
    price = [50.0, 300]
    series = profiles(ext_grid_0_buy_eur_per_mwh=price, ext_grid_0_sell_eur_per_mwh=price)
    operator = Operator(Study(net, series, hourly(2, network_model="balanced")), 0.0)
    assert operator.step(0.0).results["res_line.loading_percent"] == pytest.approx(100, abs=0.5)
    (stated,) = operator.planner.memory.warm.active_limits.values()
    assert len(stated["limits"]) < 6
