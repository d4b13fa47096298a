from pathlib import Path

import pytest

from tests.releases import cases


@pytest.fixture(scope="module", params=sorted(Path(__file__).parent.glob("[0-9]*")), ids=lambda folder: folder.name)
def release(request):
    """The folder that `record.py` wrote under a release."""
    return request.param


@pytest.fixture(scope="module")
def areas(release):
    return cases.read(release / "areas.csv")
