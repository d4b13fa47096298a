"""What a server makes of the state folder that an earlier one left."""

import time
from contextlib import closing

from distcar.client import Client, JobState
from distcar.service.calls.tokens import ANONYMOUS
from distcar.service.scheduling.scheduler import MOST_STRIKES
from distcar.service.server import running_server
from distcar.service.settings import Settings
from distcar.service.state.folder import StateFolder
from distcar.service.state.store import Store, Ticket


def test_unfinished_jobs_are_requeued_and_old_and_stray_things_removed(tmp_path, absent_ray, monkeypatch):
    with closing(StateFolder(tmp_path)) as state, closing(Store(state.database)) as store:
        for name in ("running", "poison", "old", "recent"):
            store.add_job(Ticket(name, ANONYMOUS, {"kind": "erf", "table": "zones.csv"}, 1, 1, time.time()), None)
            store.start(name)
        for name in ("running", "poison", "old", "recent", "stray"):
            state.job(name).inputs.mkdir(parents=True)
            state.job(name).result.mkdir()
        store.add_strikes("poison", MOST_STRIKES - 1, 0)
        store.end("recent", JobState.SUCCEEDED)
        with monkeypatch.context() as past:
            past.setattr(time, "time", lambda: 1e9)
            store.end("old", JobState.SUCCEEDED)
        store.add_upload("fresh", ANONYMOUS, "a.csv", 0, time.time() + 3600)
        store.add_upload("expired", ANONYMOUS, "a.csv", 0, 1e9)
        for name in ("fresh", "expired", "stray"):
            (state.uploads / name).touch()

    settings = Settings(tmp_path, listen="127.0.0.1:0", metrics=None, ray=absent_ray, keep_days=1)
    with running_server(settings) as server, Client(server.address) as client:
        states = {job.id: job.state for job in client.list()}
    assert states == {"running": "queued", "poison": "failed", "recent": "succeeded"}
    assert {path.name for path in (tmp_path / "jobs").iterdir()} == {"running", "recent"}
    assert [path.name for path in state.job("recent").path.iterdir()] == ["result"]
    assert [path.name for path in state.uploads.iterdir()] == ["fresh"]
