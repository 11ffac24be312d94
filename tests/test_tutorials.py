from pathlib import Path

import nbformat
import pytest
from jupyter_client import AsyncKernelManager
from nbclient import NotebookClient
from nbclient.util import run_sync

FOLDER = Path(__file__).parents[1] / "tutorials"
# The test has longer steps and fewer sizes for the years of sizing, and less of CIGRE and of the island.
QUICKER = {
    "STEP_H = 6 ": "STEP_H = 72 ",
    "[200, 500], [300, 900]": "[400], [500]",
    '"end": "2016-05-10 08:00"': '"end": "2016-05-10 06:20"',
    "periods=48": "periods=24",
    "np.repeat([1.0, 0.5], 24)": "np.repeat([1.0, 0.5], 12)",
}


@pytest.fixture(scope="module")
def kernel():
    """One serves all tutorials, since its imports take longer than many of them."""
    manager = AsyncKernelManager()
    yield manager
    run_sync(manager.shutdown_kernel)(now=True)


@pytest.mark.parametrize("file", sorted(FOLDER.glob("*.ipynb")), ids=lambda file: file.stem)
def test_a_tutorial_runs_with_no_warning(file, kernel, tmp_path):
    notebook = nbformat.read(file, 4)
    for cell in notebook.cells:
        for slow, quick in QUICKER.items():
            cell.source = cell.source.replace(slow, quick)
    afresh = f"%reset -f\n__import__('os').chdir({str(tmp_path)!r})"
    notebook.cells.insert(0, nbformat.v4.new_code_cell(afresh))
    client = NotebookClient(notebook, kernel, timeout=300)
    client.execute()
    client.kc.stop_channels()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert [output.text for output in outputs if output.get("name") == "stderr"] == []
    texts = "".join(output.get("data", {}).get("text/plain", "") for output in outputs)
    assert texts and not any(word in texts for word in ("NaN", "fallback", "Error"))
    assert f"({file.name})" in (FOLDER / "README.md").read_text("utf-8")
