import re
from pathlib import Path

import pytest

import pp_microgrid_ems as ems
from tests.sites import village

ROOT = Path(__file__).parents[1]
PAGES = {page.name: page for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]}
TEXTS = {name: page.read_text("utf-8") for name, page in PAGES.items()}


@pytest.mark.parametrize("name", sorted(name for name in TEXTS if "```python" in TEXTS[name]))
def test_the_examples_run_and_print_figures(name, capsys, recwarn):
    exec("\n".join(re.findall(r"```python\n(.*?)```", TEXTS[name], re.DOTALL)), {})
    printed = capsys.readouterr().out
    assert re.search(r"\d\.\d", printed)
    assert not re.search("nan|relaxed|fallback", printed, re.IGNORECASE)
    assert not [str(warning.message) for warning in recwarn if warning.category is ems.InputWarning]


def test_every_public_name_setting_and_step_column_is_documented():
    result, manual = ems.schedule(*village()), "".join(TEXTS.values())
    names = [*ems.__all__, *ems.Settings.model_fields, *result.steps, *result.summary]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", manual)] == []


@pytest.mark.parametrize("name", sorted(TEXTS))
def test_links_lead_somewhere(name):
    for file, anchor in re.findall(r"\]\(([\w/]+\.md)(?:#([\w-]+))?\)", TEXTS[name]):
        headings = re.findall(r"(?m)^#+ (.*)", (PAGES[name].parent / file).read_text("utf-8"))
        assert anchor in {
            "",
            *(re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings),
        }
