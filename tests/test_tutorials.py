from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

FOLDER = Path(__file__).parents[1] / "tutorials"
# The test has longer steps and fewer sizes for the years of sizing, and less of CIGRE and of the island.
QUICKER = {
    "STEP_H = 6 ": "STEP_H = 72 ",
    "[200, 500], [300, 900]": "[400], [500]",
    '"end": "2016-05-10 08:00"': '"end": "2016-05-10 06:20"',
    "periods=48": "periods=24",
    "np.repeat([1.0, 0.5], 24)": "np.repeat([1.0, 0.5], 12)",
}


@pytest.mark.parametrize("file", sorted(FOLDER.glob("*.ipynb")), ids=lambda file: file.stem)
def test_a_tutorial_runs_with_no_warning(file, tmp_path):
    notebook = nbformat.read(file, 4)
    for cell in notebook.cells:
        for slow, quick in QUICKER.items():
            cell.source = cell.source.replace(slow, quick)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert [output.text for output in outputs if output.get("name") == "stderr"] == []
    texts = "".join(output.get("data", {}).get("text/plain", "") for output in outputs)
    assert texts and not any(word in texts for word in ("NaN", "fallback", "Error"))
    assert f"({file.name})" in (FOLDER / "README.md").read_text("utf-8")
