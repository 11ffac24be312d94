import copy
import gc
import io
import os
from importlib.util import find_spec
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

ROOT = Path(__file__).parents[1]

# Tests run side by side, and threads of their own only get in each other's way.
os.environ.setdefault("OMP_NUM_THREADS", "1")

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def empty_tables_are_copied():
    """pandapower takes a tenth of a second to type the tables of each new or loaded net."""
    from pandapower.auxiliary import pandapowerNet

    create = pandapowerNet.create_dataframes
    empty = {}

    def copies(structure):
        for name, columns in structure.items():
            if isinstance(columns, dict):
                key = repr(columns)
                if key not in empty:
                    empty[key] = create({name: columns})[name]
                structure[name] = empty[key].copy()
        return structure

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pandapowerNet, "create_dataframes", staticmethod(copies))
        yield


@pytest.fixture(autouse=True, scope="session")
def empty_tables_are_parsed_once():
    """They are most of a saved net, and take most of the time to load it."""
    import pandas as pd

    read_json = pd.read_json
    empty = {}

    def copies(source, **options):
        if not (isinstance(source, io.StringIO) and source.getvalue().endswith('"index":[],"data":[]}')):
            return read_json(source, **options)
        key = source.getvalue(), repr(options)
        if key not in empty:
            empty[key] = read_json(source, **options)
        return empty[key].copy()

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pd, "read_json", copies)
        yield


def read_once(read, folder):
    """`read`, which gives copies of what it has read from this folder before."""
    known = {}

    def remembering(file, *arguments, **options):
        if not (isinstance(file, str | Path) and Path(file).is_relative_to(folder)):
            return read(file, *arguments, **options)
        key = repr((file, arguments, options))
        if key not in known:
            known[key] = read(file, *arguments, **options)
        return copy.deepcopy(known[key])

    return remembering


@pytest.fixture(autouse=True, scope="session")
def fixed_files_are_read_once():
    """A bundled net takes half a second to read, and SimBench's profiles take several."""
    import pandas as pd

    from pp_microgrid_ems.inputs import net_files

    simbench = Path(find_spec("simbench").origin).parent
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(net_files, "read_net_file", read_once(net_files.read_net_file, ROOT / "networks"))
        patch.setattr(pd, "read_csv", read_once(pd.read_csv, simbench))
        yield


def pytest_collection_finish():
    """The collector would otherwise walk through all that is imported, again and again."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture
def uncorrected(monkeypatch):
    """Plans take the forecast as it is, so that the planned load shows which of its rows they read."""
    monkeypatch.setattr(
        "pp_microgrid_ems.forecasts.correction.Correction.applied_to", lambda self, values, edges_s: values
    )
