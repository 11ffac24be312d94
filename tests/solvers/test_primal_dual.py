"""The fast solver of the OPF, on problems that are hard for it."""

import pandapower as pp
import pandas as pd
import pytest

import pp_microgrid_ems as ems
from pp_microgrid_ems.solvers import ipopt, primal_dual
from tests.sites import hourly, profiles, simulate, tied_site


def test_it_solves_a_feeder_at_its_limits_as_ipopt_does(monkeypatch):
    """At noon, many limits that are nearly the same bind together."""
    net, series, settings = ems.load_case("european_lv_feeder")
    start = series.index[0] + pd.Timedelta(hours=10)

    def run():
        return simulate(net, series, settings, start=start, end=start + pd.Timedelta(hours=1))

    calls = []
    solve = ipopt.solve
    monkeypatch.setattr(ipopt, "solve", lambda *arguments: calls.append(solve(*arguments)))
    own = run()
    assert len(calls) == 1, "only the first OPF has no warm start"
    monkeypatch.setattr(primal_dual, "solve", lambda *_: False)
    assert own.summary["cost_eur"] == pytest.approx(run().summary["cost_eur"], rel=1e-3)


def test_a_load_above_its_band_draws_the_voltage_down_no_further_than_it_gains():
    """Within the band it draws 0.1 MW. There a lower voltage only adds to the losses, 0.6 kW at 1 pu."""
    net = tied_site()
    net.ext_grid[["vm_pu", "controllable"]] = 1.09, True
    bus = pp.create_bus(net, 0.4)
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.9, 1.1
    pp.create_line_from_parameters(net, 0, bus, 0.1, 0.1, 0.0, 0, 1.0)
    pp.create_load(net, bus, 0.1, vmin_pu=0.8, vmax_pu=1.05)
    result = simulate(
        net, profiles(ext_grid_0_buy_eur_per_mwh=[100.0] * 3), hourly(2, network_model="balanced")
    )
    least_mw = 0.1 + 0.01 * (0.1 / 0.4 / 1.05) ** 2
    assert result["res_ext_grid.p_mw"][0].tolist() == pytest.approx([least_mw] * 3, rel=5e-4)
