import pytest

from distcar.data.assembly.study import load_study
from distcar.spec import StudySpec


@pytest.fixture(scope="session")
def write(tmp_path_factory):
    """Put text or bytes in a file of their own, and give its path."""

    def write(content, name="areas.csv"):
        path = tmp_path_factory.mktemp("input") / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return str(path)

    return write


@pytest.fixture(scope="session")
def load(write):
    """The study of a file with this content."""

    def load(content, limits=None, **settings):
        return load_study(StudySpec(table=write(content), **settings), limits)

    return load
