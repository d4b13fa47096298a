import sqlite3
from contextlib import closing

import pytest

from distcar.errors import InputError
from distcar.service.model import JobState
from distcar.service.state import store as store_module
from distcar.service.state.folder import StateFolder
from distcar.service.state.store import Store, Ticket


def ticket(job_id, owner="north"):
    return Ticket(job_id, owner, {"kind": "erf", "table": "zones.csv"}, 1.0, 1, 1e9)


@pytest.fixture
def path(tmp_path):
    with closing(Store(tmp_path / "jobs.sqlite")) as store:
        store.add_job(ticket("a"), "first")
    return tmp_path / "jobs.sqlite"


@pytest.fixture
def store(path):
    with closing(Store(path)) as store:
        yield store


def test_a_request_id_is_taken_once_for_each_owner(store):
    assert not store.add_job(ticket("b"), "first")
    assert store.add_job(ticket("c", "south"), "first")
    assert store.add_job(ticket("d"), None) and store.add_job(ticket("e"), None)
    assert store.job_of_request("north", "first").id == "a"


def test_the_first_ending_stands(store):
    assert store.end("a", JobState.CANCELLED)
    assert not (store.end("a", JobState.SUCCEEDED) or store.start("a") or store.requeue("a"))
    assert store.job("north", "a").state is JobState.CANCELLED


def test_strikes_are_forgiven_once_a_step_is_saved(store):
    assert [store.add_strikes("a", 1, checkpoints) for checkpoints in (0, 0, 1, 1, 1)] == [1, 2, 1, 2, 3]


def test_a_migration_keeps_the_jobs_and_bars_the_older_version(path, monkeypatch):
    with monkeypatch.context() as later:
        later.setattr(store_module, "MIGRATIONS", [*store_module.MIGRATIONS, "ALTER TABLE jobs ADD label TEXT"])
        for _ in range(2):
            with closing(Store(path)) as store:
                assert store.unfinished() == [ticket("a")]
    with pytest.raises(InputError, match="from a later distcar"):
        Store(path)


def test_a_migration_that_fails_changes_nothing(path, monkeypatch):
    with monkeypatch.context() as later:
        later.setattr(store_module, "MIGRATIONS", [*store_module.MIGRATIONS, "DELETE FROM jobs; NONSENSE"])
        with pytest.raises(sqlite3.Error):
            Store(path)
    with closing(Store(path)) as store:
        assert store.unfinished() == [ticket("a")]


def test_a_damaged_store_is_refused_and_left_alone(tmp_path):
    (tmp_path / "jobs.sqlite").write_text("not a database" * 100)
    with pytest.raises(InputError, match="cannot be opened"):
        Store(tmp_path / "jobs.sqlite")
    assert (tmp_path / "jobs.sqlite").read_text() == "not a database" * 100


def test_somebodys_own_folder_is_not_taken_for_a_state_folder(tmp_path):
    (tmp_path / "jobs").mkdir()
    (tmp_path / "jobs" / "asthma.toml").touch()
    with pytest.raises(InputError, match="Choose another --state"):
        StateFolder(tmp_path)
