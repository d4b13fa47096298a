from pathlib import Path

import pytest
from hypothesis import settings

from distcar.compute import one_blas_thread

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


# They take minutes, and would be left running alone at the end. Only one starts Ray: two at once can time out.
FIRST = ("test_durability.py", "test_nuts.py", "test_golden.py")


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: item.path.name not in FIRST)


@pytest.fixture(scope="session", autouse=True)
def quiet_blas():
    """Its threads spin while they wait, and then two test processes on two cores slow each other several times over."""
    with one_blas_thread():
        yield


@pytest.fixture(scope="session")
def reference_data():
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the reference data are not beside this checkout; their licences keep them out of it")
    return folder


@pytest.fixture
def no_stretch(monkeypatch):
    """Spares a test of CAR-Forest's point predictions the five refits that set only its limits."""
    monkeypatch.setattr("distcar.models.predict.stretch.MOST_AREAS", 0)
