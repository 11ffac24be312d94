"""Nets that others published, against pandapower's own power flows."""

import copy

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
import simbench

import pp_microgrid_ems as ems
from tests.balanced import assert_as_pandapower
from tests.opendss import phase_voltages

pytestmark = pytest.mark.filterwarnings("error::pp_microgrid_ems.InputWarning")


@pytest.mark.parametrize(
    "name",
    [
        "create_kerber_landnetz_kabel_1",
        "create_cigre_network_lv",
        "create_cigre_network_hv",
        "mv_oberrhein",
        "example_multivoltage",
        "case33bw",
        "case14",
        "case89pegase",
        "case118",
        "GBreducednetwork",
    ],
)
def test_a_balanced_net_of_pandapower(name):
    assert_as_pandapower(getattr(pn, name)())


def test_the_cigre_feeder_meshed_and_with_all_its_sources():
    net = pn.create_cigre_network_mv(with_der="all")
    net.switch["closed"] = True
    assert_as_pandapower(net)


def test_a_simbench_net():
    assert_as_pandapower(simbench.get_simbench_net("1-LV-rural1--2-sw"))


@pytest.mark.parametrize("scenario", ["on_peak_566", "off_peak_1440"])
def test_the_european_low_voltage_feeder(scenario):
    net = pn.ieee_european_lv_asymmetric(scenario)
    reference = copy.deepcopy(net)
    pp.runpp_3ph(reference, tolerance_mva=1e-11, numba=False)
    ems.runpp_3ph(net)
    np.testing.assert_allclose(
        phase_voltages(net.res_bus_3ph), phase_voltages(reference.res_bus_3ph), rtol=0, atol=1e-5
    )
    tolerances = {"pu": 1e-5, "degree": 1e-3, "mw": 1e-5, "mvar": 1e-5, "ka": 1e-5, "percent": 1e-2}
    for table in ("bus", "line", "trafo", "ext_grid", "asymmetric_load"):
        for column, expected in reference[f"res_{table}_3ph"].items():
            ours, tolerance = net[f"res_{table}_3ph"][column], tolerances[column.split("_")[-1]]
            np.testing.assert_allclose(ours, expected, rtol=0, atol=tolerance, err_msg=f"{table}.{column}")
