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
