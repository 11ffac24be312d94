import copy
import os

import joblib
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import pp_microgrid_ems as ems
from tests.sites import hourly, lossless_battery, near, profiles, tied_site


def sizing(n_jobs):
    """Each MWh of battery, up to the load, moves 1 MWh from the dear hour to the cheap one."""
    site, keys, series = tied_site(1.0), hourly(2), profiles(ext_grid_0_buy_eur_per_mwh=[100.0, 300.0])
    lossless_battery(site, 1.0, 1.0, soc_percent=0.0)

    def day(battery_mwh, load_mw):
        net = copy.deepcopy(site)
        net.storage.max_e_mwh, net.load.p_mw = battery_mwh, load_mw
        return ems.schedule(net, series, keys)

    with pytest.warns(ems.InputWarning, match="2 of 6 runs failed"):
        return ems.sweep(
            day, battery_mwh=[0.25, -1.0, 1.0], load_mw=[0.5, 1.0], n_jobs=n_jobs, progress=False
        )


def check(table):
    assert table[["battery_mwh", "load_mw"]].to_numpy().tolist() == [
        [e, p] for e in (0.25, -1, 1) for p in (0.5, 1)
    ]
    assert table.cost_eur.dropna().tolist() == near([150, 350, 100, 200])
    assert table.error.str.contains("max_e_mwh is -1").tolist() == [False, False, True, True, False, False]


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_a_row_for_each_run_and_a_failure_loses_no_other(n_jobs):
    check(sizing(n_jobs))


def test_a_dask_cluster_needs_no_other_change():
    with (
        LocalCluster(n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):
        check(sizing(-1))
        found = ems.sweep(lambda k: {"pid": os.getpid()}, k=[0], progress=False)
        assert found.pid.tolist() == [*client.run(os.getpid).values()]


def test_a_worker_that_dies_loses_no_other_run():
    with pytest.warns(ems.InputWarning, match="1 of 3 runs failed"):
        table = ems.sweep(
            lambda k: os._exit(1) if k == 1 else {"square": k * k}, k=range(3), n_jobs=2, progress=False
        )
    assert table.square.fillna(-1).tolist() == [0, -1, 4]
    assert table.error.astype(bool).tolist() == [False, True, False]


def test_ctrl_c_keeps_the_finished_runs():
    def run(k):
        if k == 2:
            raise KeyboardInterrupt
        return pd.Series({"k": -k})

    with pytest.warns(ems.InputWarning, match="interrupted"):
        table = ems.sweep(run, k=range(4), n_jobs=1, progress=False)
    assert table.error.tolist() == ["", "", "interrupted", "interrupted"]
    assert table.k_found.tolist()[:2] == [0, -1]


@pytest.mark.parametrize(
    "values", [{}, {"day": "2024-06-03"}, {"seed": 3}, {"seed": []}, {"settings": ems.Settings()}]
)
def test_values_must_be_lists(values):
    with pytest.raises(ems.InputError, match="list"):
        ems.sweep(dict, **values)
