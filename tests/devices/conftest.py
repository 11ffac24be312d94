import pytest


@pytest.fixture(params=["copper_plate", "unbalanced"])
def model(request):
    return {"network_model": request.param}
