import ast
import re
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import networkx as nx
import pytest

import pp_microgrid_ems as ems

PACKAGE = Path(ems.__file__).parent
# From the top down.
LAYERS = [
    "cli",
    "studies",
    "live",
    "plugin",
    "simulation",
    "control",
    "community",
    "problems",
    "plant",
    "forecasts",
    "powerflow",
    "devices",
    "model",
    "solvers",
    "algebra",
    "network",
    "inputs",
    "report",
    "data",
]
FILES = {
    ".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts): file
    for file in PACKAGE.rglob("*.py")
    if file.name != "__init__.py"
}
# `Result.report` is a public method of the lowest layer. It loads the page when it is called.
THE_ONE_EXCEPTION = "pp_microgrid_ems.data.result", "pp_microgrid_ems.report.page"


def imported(module, source):
    """Wherever the import stands: under TYPE_CHECKING, in a function, or as a call of import_module."""
    folder = module.rpartition(".")[0]
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), folder)
            yield base
            yield from (f"{base}.{name.name}" for name in node.names)
        elif isinstance(node, ast.Import):
            yield from (name.name for name in node.names)
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith("import_module"):
            yield resolve_name(ast.unparse(node.args[0]).lstrip("f").strip("'"), folder)


IMPORTS = {module: set(imported(module, file.read_text("utf-8"))) for module, file in FILES.items()}
GRAPH = nx.DiGraph((module, name) for module, names in IMPORTS.items() for name in names & FILES.keys())


def layer(module):
    return module.split(".")[1]


def test_imports_for_types_and_late_ones_are_seen():
    source = "if TYPE_CHECKING:\n  from ..model.units import Units\ndef f():\n  from . import step"
    found = set(imported("pp_microgrid_ems.simulation.loop", source))
    assert {"pp_microgrid_ems.model.units", "pp_microgrid_ems.simulation.step"} <= found


def test_every_folder_is_a_layer_and_the_manual_has_them_in_order():
    assert {layer(module) for module in FILES} == set(LAYERS)
    manual = (PACKAGE.parent / "docs" / "architecture.md").read_text("utf-8")
    assert re.findall(r"(?m)^\| `(\w+)(?:/|\.py)` \|", manual) == LAYERS


def test_imports_go_only_downward():
    upward = [edge for edge in GRAPH.edges if LAYERS.index(layer(edge[1])) < LAYERS.index(layer(edge[0]))]
    assert upward == [THE_ONE_EXCEPTION]


def test_only_the_command_imports_the_package_itself():
    assert [layer(module) for module, names in IMPORTS.items() if PACKAGE.name in names] == ["cli"]


def test_no_files_import_each_other_in_a_circle():
    assert [files for files in nx.strongly_connected_components(GRAPH) if len(files) > 1] == []


@pytest.mark.parametrize("folder", [name for name in LAYERS if name != "cli"])
def test_the_tests_mirror_the_folders(folder):
    assert list((Path(__file__).parent / folder).glob("test_*.py"))


def test_help_does_not_wait_for_the_heavy_libraries():
    code = "import sys, pp_microgrid_ems.cli; print({'pandapower', 'pandas', 'pyomo'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
