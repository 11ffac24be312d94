import ast
import re
import runpy
from pathlib import Path

import pytest

import pp_microgrid_ems as ems
from tests.sites import village

ROOT = Path(__file__).parents[1]
PAGES = {page.name: page for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]}
TEXTS = {name: page.read_text("utf-8") for name, page in PAGES.items()}


@pytest.mark.parametrize("name", sorted(name for name in TEXTS if "```python" in TEXTS[name]))
def test_the_examples_run_and_print_figures(name, capsys, recwarn, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(re.findall(r"```python\n(.*?)```", TEXTS[name], re.DOTALL)), {})
    printed = capsys.readouterr().out
    assert re.search(r"\d\.\d", printed)
    assert not re.search("nan|relaxed|fallback", printed, re.IGNORECASE)
    assert not [str(warning.message) for warning in recwarn if warning.category is ems.InputWarning]


def test_every_public_name_setting_and_step_column_is_documented():
    result, manual = ems.schedule(*village()), "".join(TEXTS.values())
    names = [*ems.__all__, *ems.Settings.model_fields, *result.steps, *result.summary]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", manual)] == []


def test_the_reference_is_what_the_code_says():
    assert runpy.run_path(str(ROOT / "docs" / "write_reference.py"))["page"]() == TEXTS["reference.md"]


def test_the_defaults_in_the_inputs_page_are_the_settings_own():
    rows = re.findall(
        r'(?m)^\| `(\w+)` \| (?:`"(\w+)"`|([\d.]+)) \|', TEXTS["inputs.md"].split("## Settings")[1]
    )
    assert len(rows) > 3
    for key, text, number in rows:
        assert ems.Settings.model_fields[key].default == (text or float(number))


def constraint_names(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.FunctionDef) and re.search(
            r"[._][Cc]onstraint\(", "".join(map(ast.unparse, node.decorator_list))
        ):
            yield node.name
    yield from re.findall(r"\.(\w+) = pyo\.Constraint\(", source)
    yield from re.findall(r'\.equate\(\s*"(\w+)"', source)


def test_the_equations_stand_under_the_constraints_own_names():
    sources = [file.read_text("utf-8") for file in (ROOT / "pp_microgrid_ems").rglob("*.py")]
    cells = re.findall(r"(?m)^\| (`.*?) \|", TEXTS["equations.md"])
    listed = set(re.findall(r"`(\w+)`", " ".join(cells)))
    assert {name for source in sources for name in constraint_names(source)} - listed == set()
    words = set(re.findall(r"\w+", "".join(sources)))
    # Some names are made for each end or each way.
    stems = {name: re.sub(r"(full|empty|up|down)$", "", name) for name in listed}
    assert [name for name, stem in stems.items() if not {name, stem, stem.rstrip("_")} & words] == []


@pytest.mark.parametrize("name", sorted(TEXTS))
def test_links_lead_somewhere(name):
    for file, anchor in re.findall(r"\]\(([\w/-]+\.md)(?:#([\w-]+))?\)", TEXTS[name]):
        headings = re.findall(r"(?m)^#+ (.*)", (PAGES[name].parent / file).read_text("utf-8"))
        assert anchor in {
            "",
            *(re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings),
        }
