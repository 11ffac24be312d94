import importlib
import json
import sys

import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ConstControl

import pp_microgrid_ems as ems
from tests.sites import village, write_case

BUNDLED = [
    "cigre_mv_benchmark",
    "cigre_mv_microgrid",
    "commercial_site",
    "european_lv_feeder",
    "ieee13_microgrid",
    "microgrid_community",
    "pv_diesel_island",
    "pv_wind_battery_site",
    "two_inverter_bench",
]


@pytest.mark.parametrize("name", BUNDLED)
def test_a_bundled_case_is_what_its_build_script_writes(tmp_path, name):
    importlib.import_module(f"networks.{name}.build").write(tmp_path)
    bundled, built = ems.load_case(name), ems.load_case(tmp_path)
    for table, frame in bundled.net.items():
        if isinstance(frame, pd.DataFrame) and len(frame):
            pd.testing.assert_frame_equal(
                built.net[table][frame.columns], frame, check_dtype=False, rtol=1e-12
            )
    pd.testing.assert_frame_equal(built.profiles, bundled.profiles)
    assert built.settings == bundled.settings


@pytest.mark.filterwarnings("error::pp_microgrid_ems.InputWarning")
@pytest.mark.parametrize("name", BUNDLED)
def test_a_bundled_case_has_nothing_missing(name):
    assert ems.check(*ems.load_case(name)[:2]) == []


def test_the_cigre_case_has_the_papers_totals():
    net, profiles, _ = ems.load_case("cigre_mv_microgrid")
    loads = net.asymmetric_load
    assert (len(net.bus), len(net.gen) + len(net.sgen) + len(net.storage) + len(net.load)) == (16, 25)
    assert loads.filter(regex="^p_._mw").to_numpy().sum() == pytest.approx(6.15, abs=0.005)
    assert (
        profiles[loads.profile].to_numpy() @ loads.filter(regex="^p_._mw").sum(axis=1)
    ).max() == pytest.approx(4.8, abs=1e-4)


def test_a_case_in_excel_runs_as_the_one_in_json(tmp_path):
    net, profiles, settings = village()
    tank = ems.create_hydrogen_tank(net, 1.0, 50.0)
    ems.create_fuel_cell(net, 1, 0.1, tank)
    pp.create_pwl_cost(net, 1, "sgen", [[0, 0.05, 5.0], [0.05, 0.1, 9.0]])
    pp.to_excel(net, str(tmp_path / "net.xlsx"))
    profiles.to_excel(tmp_path / "profiles.xlsx")
    case = ems.load_case(tmp_path)
    costs = [ems.schedule(n, p, settings).summary["cost_eur"] for n, p in (case[:2], (net, profiles))]
    assert costs[0] == pytest.approx(costs[1], rel=1e-6)


@pytest.mark.parametrize("form", ["json", "escaped json", "xlsx"])
def test_a_net_cannot_make_a_module_run(tmp_path, monkeypatch, form):
    (tmp_path / "planted.py").write_text("raise SystemExit('the module ran')")
    monkeypatch.syspath_prepend(tmp_path)
    net, profiles, settings = village()
    ConstControl(net, "gen", "vm_pu", 0)
    file, real = write_case(tmp_path, net, profiles, settings) / "net.json", ConstControl.__module__
    if form == "xlsx":
        file.unlink()
        monkeypatch.setattr(ConstControl, "__module__", "planted")
        pp.to_excel(net, str(tmp_path / "net.xlsx"))
    else:
        content = file.read_text().replace(real, "planted")
        file.write_text(content.replace("_module", r"\u005fmodule") if form == "escaped json" else content)
    with pytest.raises(ems.InputError, match='names the module "planted"'):
        ems.load_case(tmp_path)
    assert "planted" not in sys.modules


def test_a_net_cannot_open_a_file(tmp_path):
    file = write_case(tmp_path, *village()) / "net.json"
    content = json.loads(file.read_text())
    content["_object"]["name"] = {"_module": "builtins", "_class": "open", "_object": str(tmp_path.name)}
    file.write_text(json.dumps(content))
    with pytest.raises(ems.InputError, match="not allowed"):
        ems.load_case(tmp_path)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("net.json", "{", "net.json: cannot be read"),
        ("net.json", "[]", "net.json: .*Save the net"),
        ("settings.toml", "opf_step = 3", 'Did you mean "opf_steps"'),
        ("settings.toml", "opf_steps: 3", "settings.toml: cannot be read"),
        ("net.xlsx", "", "both net.json and net.xlsx"),
    ],
)
def test_a_bad_file_is_named(tmp_path, name, content, message):
    (write_case(tmp_path, *village()) / name).write_text(content)
    with pytest.raises(ems.InputError, match=message):
        ems.load_case(tmp_path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_net_and_settings_that_an_editor_saved_again(tmp_path, encoding):
    net, _, settings = case = village()
    for file in (write_case(tmp_path, *case) / "net.json", tmp_path / "settings.toml"):
        file.write_text(file.read_text(), encoding)
    loaded = ems.load_case(tmp_path)
    assert (loaded.net.gen.max_p_mw.tolist(), loaded.settings) == (net.gen.max_p_mw.tolist(), settings)


def test_a_pickled_net_is_never_opened(tmp_path):
    (write_case(tmp_path, *village()) / "net.json").rename(tmp_path / "net.p")
    with pytest.raises(ems.InputError, match="a pickle can run code"):
        ems.load_case(tmp_path)
