import dataclasses
import io
import json
import tracemalloc
import zipfile
from dataclasses import make_dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import distcar
from distcar import InputError
from distcar import archive as archive_module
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


def npy(array, claimed_shape=None):
    content = io.BytesIO()
    header = np.lib.format.header_data_from_array_1_0(array) | ({"shape": claimed_shape} if claimed_shape else {})
    np.lib.format.write_array_header_1_0(content, header)
    return content.getvalue() + array.tobytes()


COLUMN = np.zeros(50_000)
SWELLING = {
    "an array used again and again": ([{"array": 0}] * 200, npy(COLUMN), zipfile.ZIP_STORED),
    "a compressed array": ({"array": 0}, npy(np.tile(COLUMN, 100)), zipfile.ZIP_DEFLATED),
    "a header that lies": ({"array": 0}, npy(COLUMN, (10**8,)), zipfile.ZIP_STORED),
    "elements of no size": ({"frame": {"dict": [["a", {"array": 0}]]}}, npy(np.empty(0, "V0"), (10**7,)), 0),
    "single values as columns": (
        {"frame": {"dict": [["a", {"array": 0}], *([str(name), 1.0] for name in range(200))]}},
        npy(COLUMN),
        zipfile.ZIP_STORED,
    ),
}


@pytest.mark.parametrize("trick", SWELLING)
def test_a_small_file_cannot_take_much_memory(tmp_path, trick):
    value, array, compression = SWELLING[trick]
    with zipfile.ZipFile(tmp_path / "file", "w", compression) as archive:
        archive.writestr("content.json", json.dumps({"format_version": 1, "value": value}))
        archive.writestr("0.npy", array)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="damaged"):
            read_archive(tmp_path / "file")
        assert tracemalloc.get_traced_memory()[1] < 4 * COLUMN.nbytes
    finally:
        tracemalloc.stop()


def test_endless_nesting_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "file", "w") as archive:
        archive.writestr("content.json", f'{{"format_version": 1, "value": {"[" * 100_000}{"]" * 100_000}}}')
    with pytest.raises(InputError, match="damaged"):
        read_archive(tmp_path / "file")


def test_a_renamed_field_is_refused_unless_it_keeps_its_stored_key(tmp_path, monkeypatch):
    monkeypatch.setitem(archive_module.RECORDS, "sample", frozenset({"value"}))
    before, after = make_dataclass("Before", ["value"]), make_dataclass("After", ["amount"])
    write_archive(tmp_path / "file", archive_module.storable("sample")(before)(3), lasting=True)
    with pytest.raises(TypeError, match="differ in amount, value"):
        archive_module.storable("sample")(after)
    archive_module.storable("sample", renamed={"amount": "value"})(after)
    assert read_archive(tmp_path / "file") == after(amount=3)


def test_a_saved_model_takes_no_record_that_later_versions_may_not_know(tmp_path):
    passing = archive_module.checkpointed(make_dataclass("Passing", ["value"]))(3)
    write_archive(tmp_path / "checkpoint", passing)
    assert read_archive(tmp_path / "checkpoint") == passing
    with pytest.raises(TypeError, match="storable"):
        write_archive(tmp_path / "model", passing, lasting=True)


def test_a_model_whose_parts_do_not_fit_together_is_refused_by_name(tmp_path):
    release = Path(__file__).parent / "releases" / "0.1.0"
    model = distcar.load_model(release / "models" / "linear.distcar")
    model.fitted_ = dataclasses.replace(model.fitted_, encoder=7)
    model.save(tmp_path / "edited.distcar")
    with pytest.raises(InputError, match=r"edited\.distcar cannot be used, and seems to be damaged"):
        distcar.load_model(tmp_path / "edited.distcar").predict(pd.read_csv(release / "areas.csv"))
