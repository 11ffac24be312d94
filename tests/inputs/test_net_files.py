import importlib
import json

import numpy as np
import openpyxl
import pandapower as pp
import pandas as pd
import pytest
from pandapower import control, networks, timeseries
from pandapower.io_utils import JSONSerializableClass

import pp_microgrid_ems as ems
from pp_microgrid_ems.data.packing import from_text, replace_file
from pp_microgrid_ems.inputs.net_classes import ALLOWED
from pp_microgrid_ems.inputs.net_files import read_net_file
from tests.sites import tied_site, village, write_case


def named(module, name, content, **more):
    return {"_module": module, "_class": name, "_object": content, **more}


def table(cell, column="x", **options):
    text = json.dumps({"columns": [column], "index": [0], "data": [[cell]]})
    return named("pandas.core.frame", "DataFrame", text, orient="split", **options)


def controller(**attributes):
    return named(control.ConstControl.__module__, "ConstControl", json.dumps(attributes))


FUNCTION = named("builtins", "function", "print")
SPLINE = json.dumps({"index": 0, "x_vals": FUNCTION, "y_vals": []})
PLACES = {
    "value": FUNCTION,
    "list": [{"key": [FUNCTION]}],
    "cell": table(FUNCTION),
    "attribute": table(controller(data_source=FUNCTION)),
    "cell of an attribute": table(controller(data_source=table(FUNCTION))),
    "array in a cell": table(named("numpy", "array", [FUNCTION])),
    "spline": named(control.SplineCharacteristic.__module__, "SplineCharacteristic", SPLINE),
    "net as text": named("pandapower.auxiliary", "pandapowerNet", json.dumps({"x": FUNCTION})),
    "table by lines": named(
        "pandas", "DataFrame", json.dumps({"x": 1}) + "\n" + json.dumps({"x": FUNCTION}), lines=True
    ),
    "geodata": table({"type": "GeoJSON", "iterable": list(FUNCTION.items())}, "geo"),
}


def net_with(folder, content):
    file = folder / "net.json"
    file.write_text(json.dumps(named("pandapower.auxiliary", "pandapowerNet", {"extra": content})))
    return file


@pytest.mark.parametrize("place", PLACES)
def test_a_function_is_refused_at_any_depth(tmp_path, place):
    with pytest.raises(ems.InputError, match='function "print"'):
        read_net_file(net_with(tmp_path, PLACES[place]))


@pytest.mark.parametrize(
    "content",
    [
        named("pandas", "function", "read_pickle"),
        named("pandapower.file_io", "function", "from_pickle"),
        named("pp_microgrid_ems", "Settings", {}),
        named("numpy", "void", 1),
        named("pandas", "DataFrame", "/profiles.json"),
        named("pandapower.auxiliary", "pandapowerNet", list(FUNCTION.items())),
    ],
)
def test_being_in_a_known_package_is_not_enough(tmp_path, content):
    with pytest.raises(ems.InputError, match="a case runs no code"):
        read_net_file(net_with(tmp_path, content))


def test_a_workbook_may_have_brackets_in_names_but_no_function(tmp_path):
    net = tied_site()
    net.bus["name"] = "[old] feeder"
    file = tmp_path / "net.xlsx"
    pp.to_excel(net, str(file), include_empty_tables=False)
    assert read_net_file(file).bus.name[0] == "[old] feeder"
    with pd.ExcelWriter(file, mode="a", engine="openpyxl") as workbook:
        pd.DataFrame({"object": [json.dumps(controller(x=FUNCTION))]}).to_excel(workbook, sheet_name="extra")
    with pytest.raises(ems.InputError, match='function "print"'):
        read_net_file(file)


def test_all_that_pandapower_can_save_is_on_the_list():
    def descendants(kind):
        return {found for child in kind.__subclasses__() for found in (child, *descendants(child))}

    importlib.import_module("pandapower.protection.protection_devices.fuse")
    kinds = {(kind.__module__, kind.__name__) for kind in descendants(JSONSerializableClass)}
    assert {kind for kind in kinds if kind[0].startswith("pandapower.")} <= ALLOWED


def test_a_net_with_controllers_opens_as_in_pandapower(tmp_path):
    net = networks.simple_four_bus_system()
    source = timeseries.DFData(pd.DataFrame({"a": [0.01, 0.02]}))
    control.ConstControl(net, "load", "p_mw", net.load.index[:1], np.array([0]), timeseries.DFData([0.1]))
    control.ConstControl(net, "load", "q_mvar", [0], ["a"], source)
    control.DiscreteTapControl(net, 0, 0.98, 1.02)
    control.SplineCharacteristic(net, [0, 1, 2], [0, 1, 4])
    timeseries.OutputWriter(net)
    file = tmp_path / "net.json"
    pp.to_json(net, str(file))
    assert pp.to_json(read_net_file(file)) == pp.to_json(pp.from_json(str(file)))


def test_a_stored_run_holds_no_objects():
    array = {"array": "AAAAAAAAAAA=", "dtype": "O", "shape": [1]}
    with pytest.raises(ValueError, match="OBJECT"):
        from_text(json.dumps({"format_version": 1, "state": array}), "run")


def test_saving_follows_no_link_that_was_left_in_the_folder(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    (tmp_path / ".state.json.partial").symlink_to(tmp_path / "notes.txt")
    replace_file(tmp_path / "state.json", "{}")
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_a_stray_cell_in_a_nets_workbook_is_named(tmp_path):
    folder = write_case(tmp_path / "case", *village())
    pp.to_excel(pp.from_json(str(folder / "net.json")), str(folder / "net.xlsx"))
    (folder / "net.json").unlink()
    workbook = openpyxl.load_workbook(folder / "net.xlsx")
    workbook["bus"]["XFD3"] = "stray"
    workbook.save(folder / "net.xlsx")
    with pytest.raises(ems.InputError, match='sheet "bus", line 3: a cell lies beyond column 500'):
        ems.load_case(folder)
