import json
import os

import pytest

from distcar.errors import InputError
from distcar.jobs.folder import FORMAT_VERSION, check_destination, files_in, read_summary, result_folder
from distcar.jobs.summary import write_summary


def write_results(out, files, *, overwrite=False):
    with result_folder(out, overwrite=overwrite) as folder:
        for name, text in files.items():
            (folder / name).parent.mkdir(exist_ok=True)
            (folder / name).write_text(text)
        write_summary(folder, {"versions": {"distcar": "0"}})


def test_nothing_shows_until_the_folder_is_whole(tmp_path):
    out = tmp_path / "deep" / "results"
    with result_folder(out) as folder:
        (folder / "a.csv").write_text("1")
        assert not out.exists()
    assert files_in(tmp_path) == ["deep/results/a.csv"]


@pytest.mark.parametrize("earlier", [False, True])
def test_a_failure_leaves_things_as_they_were(tmp_path, earlier):
    out = tmp_path / "results"
    if earlier:
        write_results(out, {"a.csv": "old"})
    before = sorted(tmp_path.rglob("*"))
    with pytest.raises(OSError, match="disk full"), result_folder(out, overwrite=True) as folder:
        (folder / "a.csv").write_text("new")
        raise OSError("disk full")
    assert sorted(tmp_path.rglob("*")) == before
    assert not earlier or (out / "a.csv").read_text() == "old"


def test_an_empty_folder_is_filled_where_it_stands(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_results(type(tmp_path)("."), {"a.csv": "1"})
    assert sorted(os.listdir(".")) == ["a.csv", "summary.json"]  # noqa: PTH208


def test_earlier_results_need_the_flag(tmp_path):
    write_results(tmp_path, {"a.csv": "old"})
    with pytest.raises(InputError, match="--overwrite"):
        write_results(tmp_path, {"a.csv": "new"})
    assert (tmp_path / "a.csv").read_text() == "old"


def test_results_that_arrive_meanwhile_are_not_replaced(tmp_path):
    out = tmp_path / "results"
    with pytest.raises(InputError, match="not empty"), result_folder(out) as folder:
        (folder / "a.csv").write_text("second")
        write_results(out, {"a.csv": "first"})
    assert (out / "a.csv").read_text() == "first"


def test_overwriting_replaces_our_files_and_keeps_all_others(tmp_path):
    write_results(tmp_path, {"a.csv": "old", "stale.csv": "old", "figures/stale.svg": "old", "gone/x.svg": "old"})
    for name in ("notes.txt", "figures/mine.png", "b.csv", "b.csv.bak"):
        (tmp_path / name).write_text(f"my {name}")
    write_results(tmp_path, {"a.csv": "new", "b.csv": "new"}, overwrite=True)
    found = {name: (tmp_path / name).read_text() for name in files_in(tmp_path) if name != "summary.json"}
    assert found == {
        "a.csv": "new",
        "b.csv": "new",
        "b.csv.bak": "my b.csv.bak",
        "b.csv.bak1": "my b.csv",
        "notes.txt": "my notes.txt",
        "figures/mine.png": "my figures/mine.png",
    }
    assert not (tmp_path / "gone").exists()


def test_another_programs_summary_is_kept(tmp_path):
    (tmp_path / "summary.json").write_text('{"format_version": 1, "files": ["data.csv"]}')
    (tmp_path / "data.csv").write_text("mine")
    write_results(tmp_path, {}, overwrite=True)
    assert files_in(tmp_path) == ["data.csv", "summary.json", "summary.json.bak"]


def test_a_summary_cannot_remove_files_outside_its_folder(tmp_path):
    out, outside = tmp_path / "results", tmp_path / "thesis.tex"
    outside.write_text("mine")
    write_results(out, {})
    (out / "summary.json").write_text(json.dumps(read_summary(out) | {"files": ["../thesis.tex", str(outside)]}))
    write_results(out, {}, overwrite=True)
    assert outside.exists()


@pytest.mark.parametrize("name", ["file", "file/results"])
def test_a_file_in_the_way_is_named(tmp_path, name):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="file is not a folder"):
        check_destination(tmp_path / name, overwrite=True)


def test_a_later_format_is_refused(tmp_path):
    write_results(tmp_path, {})
    (tmp_path / "summary.json").write_text(json.dumps(read_summary(tmp_path) | {"format_version": FORMAT_VERSION + 1}))
    with pytest.raises(InputError, match="later distcar"):
        read_summary(tmp_path)
