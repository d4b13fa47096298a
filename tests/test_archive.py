import io
import json
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from distcar import InputError
from distcar.archive import read_archive, write_archive

plain = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text(),
    lambda inner: st.lists(inner) | st.tuples(inner, inner) | st.dictionaries(st.text() | st.integers(), inner),
    max_leaves=10,
)


@given(value=plain)
def test_plain_values_come_back_the_same(tmp_path_factory, value):
    path = tmp_path_factory.getbasetemp() / "value"
    write_archive(path, value)
    assert read_archive(path) == value


def test_a_frame_comes_back_the_same(tmp_path):
    frame = pd.DataFrame({"id": ["007", "é"], "risk": [np.nan, 1 / 3], "converged": [True, False]})
    write_archive(tmp_path / "frame", frame)
    pd.testing.assert_frame_equal(read_archive(tmp_path / "frame"), frame, check_exact=True)


def test_a_failed_write_keeps_the_old_file(tmp_path):
    write_archive(tmp_path / "value", 1)
    with pytest.raises(TypeError):
        write_archive(tmp_path / "value", object())
    assert [read_archive(path) for path in tmp_path.iterdir()] == [1]


@pytest.mark.parametrize(
    ("version", "value", "message"),
    [(1, {"array": 0}, "damaged"), (1, {"record": ["Path", {"dict": []}]}, "damaged"), (99, None, "later distcar")],
)
def test_pickles_unknown_classes_and_later_formats_are_refused(tmp_path, version, value, message):
    pickled = io.BytesIO()
    np.save(pickled, np.array([{}], dtype=object))
    with zipfile.ZipFile(tmp_path / "file", "w") as archive:
        archive.writestr("content.json", json.dumps({"format_version": version, "value": value}))
        archive.writestr("0.npy", pickled.getvalue())
    with pytest.raises(InputError, match=message):
        read_archive(tmp_path / "file")
