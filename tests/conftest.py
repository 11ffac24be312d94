import gc
import os

import pytest
from hypothesis import HealthCheck, settings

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
