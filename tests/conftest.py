from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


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
