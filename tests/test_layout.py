import ast
import subprocess
import sys
from pathlib import Path

import pytest

import pp_microgrid_ems as ems

PACKAGE = Path(ems.__file__).parent
LAYERS = ["data", "network", "solvers", "devices", "powerflow", "problems", "control", "studies", "report"]


def imported_layers(file):
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level == 2:
            yield from [node.module.split(".")[0]] if node.module else [name.name for name in node.names]
        elif isinstance(node, ast.Import | ast.ImportFrom) and PACKAGE.name in ast.unparse(node):
            yield "the package itself"


def test_every_folder_is_a_layer():
    assert {file.parent.name for file in PACKAGE.glob("*/*.py")} == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_go_only_downward(layer):
    imported = {name for file in (PACKAGE / layer).glob("*.py") for name in imported_layers(file)}
    assert imported <= set(LAYERS[: LAYERS.index(layer)])


def test_help_does_not_wait_for_the_heavy_libraries():
    code = "import sys, pp_microgrid_ems.cli; print({'pandapower', 'pandas', 'pyomo'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
