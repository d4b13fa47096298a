"""Jobs and uploads in SQLite. When a method that writes has returned, the change is on disk."""

import json
import sqlite3
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from distcar.errors import InputError
from distcar.service.model import Cause, Failure, Job, JobState
from distcar.service.refusals import is_disk_full

# The format's version is the number of these that have been applied. Add to the end; never edit one.
MIGRATIONS = [
    """
    CREATE TABLE jobs (
        number INTEGER PRIMARY KEY AUTOINCREMENT,
        id TEXT NOT NULL UNIQUE,
        owner TEXT NOT NULL,
        request_id TEXT,
        kind TEXT NOT NULL,
        table_name TEXT NOT NULL,
        settings TEXT NOT NULL,
        estimated_seconds REAL NOT NULL,
        estimated_bytes INTEGER NOT NULL,
        state TEXT NOT NULL DEFAULT 'queued',
        created REAL NOT NULL,
        started REAL,
        ended REAL,
        attempts INTEGER NOT NULL DEFAULT 0,
        strikes INTEGER NOT NULL DEFAULT 0,
        checkpoints INTEGER NOT NULL DEFAULT 0,
        findings TEXT NOT NULL DEFAULT '[]',
        warnings TEXT NOT NULL DEFAULT '[]',
        cause TEXT,
        message TEXT,
        UNIQUE (owner, request_id)
    );
    CREATE INDEX jobs_by_owner ON jobs (owner, number);
    CREATE INDEX jobs_by_state ON jobs (state, ended);
    CREATE TABLE uploads (
        id TEXT PRIMARY KEY,
        owner TEXT NOT NULL,
        name TEXT NOT NULL,
        size_bytes INTEGER NOT NULL,
        expires REAL NOT NULL
    );
    """,
]

_UNFINISHED = "state IN ('queued', 'running')"


@dataclass(frozen=True)
class Ticket:
    """What the scheduler needs to know of a job. In `settings` a file is given by its name alone."""

    id: str
    owner: str
    settings: dict[str, Any]
    estimated_seconds: float
    estimated_bytes: int
    created: float


class Store:
    def __init__(self, path: Path, make_room: Callable[[], None] = lambda: None) -> None:
        self._make_room = make_room
        self._writer = _connect(path)
        self._migrate(path)
        # A connection of its own, so that a status call never waits for a commit to reach the disk.
        self._reader = _connect(path)
        self._writing, self._reading = threading.Lock(), threading.Lock()

    def close(self) -> None:
        with self._writing, self._reading:
            self._reader.close()
            self._writer.close()

    def add_job(self, ticket: Ticket, request_id: str | None) -> bool:
        """False if the owner already has a job with this request id."""
        return self._write(
            "INSERT INTO jobs (id, owner, request_id, kind, table_name, settings, estimated_seconds, estimated_bytes,"
            " created) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?) ON CONFLICT (owner, request_id) DO NOTHING",
            *(ticket.id, ticket.owner, request_id, ticket.settings["kind"], ticket.settings["table"]),
            *(json.dumps(ticket.settings), ticket.estimated_seconds, ticket.estimated_bytes, ticket.created),
            urgent=False,
        )

    def job(self, owner: str, job_id: str) -> Job | None:
        return next(map(_job, self._read("SELECT * FROM jobs WHERE id = ? AND owner = ?", job_id, owner)), None)

    def job_of_request(self, owner: str, request_id: str) -> Job | None:
        rows = self._read("SELECT * FROM jobs WHERE owner = ? AND request_id = ?", owner, request_id)
        return next(map(_job, rows), None)

    def jobs(self, owner: str, state: JobState | None, before: int | None, most: int) -> dict[int, Job]:
        """Jobs by their numbers, which rise with time, newest first."""
        rows = self._read(
            "SELECT * FROM jobs WHERE owner = ? AND state = coalesce(?, state) AND number < ?"
            " ORDER BY number DESC LIMIT ?",
            *(owner, state, before or float("inf"), most),
        )
        return {row["number"]: _job(row) for row in rows}

    def job_states(self) -> dict[str, JobState]:
        return {row["id"]: JobState(row["state"]) for row in self._read("SELECT id, state FROM jobs")}

    def job_records(self) -> dict[str, tuple[str, int]]:
        """Each job's owner, and the bytes that its settings take here."""
        rows = self._read("SELECT id, owner, length(settings) AS size FROM jobs")
        return {row["id"]: (row["owner"], row["size"]) for row in rows}

    def unfinished(self) -> list[Ticket]:
        names = "id, owner, settings, estimated_seconds, estimated_bytes, created"
        rows = self._read(f"SELECT {names} FROM jobs WHERE {_UNFINISHED}")
        return [Ticket(**{**row, "settings": json.loads(row["settings"])}) for row in rows]

    def ended_before(self, moment: float) -> list[str]:
        return [row["id"] for row in self._read("SELECT id FROM jobs WHERE ended < ?", moment)]

    def start(self, job_id: str) -> bool:
        """False if the job has ended meanwhile."""
        return self._write(
            "UPDATE jobs SET state = 'running', started = coalesce(started, ?), attempts = attempts + 1"
            f" WHERE id = ? AND {_UNFINISHED}",
            *(time.time(), job_id),
        )

    def requeue(self, job_id: str) -> bool:
        return self._write(f"UPDATE jobs SET state = 'queued' WHERE id = ? AND {_UNFINISHED}", job_id)

    def add_strikes(self, job_id: str, strikes: int, checkpoints: int) -> int:
        """The job's strikes since it last saved a step, which is when its count of checkpoints last rose."""
        self._write(
            "UPDATE jobs SET strikes = ? + CASE WHEN ? > checkpoints THEN 0 ELSE strikes END, checkpoints = ?"
            " WHERE id = ?",
            *(strikes, checkpoints, checkpoints, job_id),
        )
        return sum(row["strikes"] for row in self._read("SELECT strikes FROM jobs WHERE id = ?", job_id))

    def end(
        self,
        job_id: str,
        state: JobState,
        error: Failure | None = None,
        findings: Sequence[str] = (),
        warnings: Sequence[str] = (),
    ) -> bool:
        """False if the job had ended already: the first ending stands."""
        return self._write(
            "UPDATE jobs SET state = ?, ended = ?, cause = ?, message = ?, findings = ?, warnings = ?"
            f" WHERE id = ? AND {_UNFINISHED}",
            *(state, time.time(), error and error.cause, error and error.message),
            *(json.dumps(findings), json.dumps(warnings), job_id),
        )

    def delete_job(self, job_id: str) -> None:
        self._write("DELETE FROM jobs WHERE id = ?", job_id)

    def add_upload(self, upload_id: str, owner: str, name: str, size_bytes: int, expires: float) -> None:
        self._write(
            "INSERT INTO uploads VALUES (?, ?, ?, ?, ?)", upload_id, owner, name, size_bytes, expires, urgent=False
        )

    def upload_name(self, owner: str, upload_id: str) -> str | None:
        rows = self._read("SELECT name FROM uploads WHERE id = ? AND owner = ?", upload_id, owner)
        return rows[0]["name"] if rows else None

    def upload_owners(self) -> dict[str, str]:
        return {row["id"]: row["owner"] for row in self._read("SELECT id, owner FROM uploads")}

    def uploads_expiring_by(self, moment: float) -> list[str]:
        return [row["id"] for row in self._read("SELECT id FROM uploads WHERE expires <= ?", moment)]

    def delete_upload(self, upload_id: str) -> None:
        self._write("DELETE FROM uploads WHERE id = ?", upload_id)

    def _read(self, query: str, *values: object) -> list[sqlite3.Row]:
        with self._reading:
            return self._reader.execute(query, values).fetchall()

    def _write(self, statement: str, *values: object, urgent: bool = True) -> bool:
        """Whether a row changed. On a full disk, only what concerns work already accepted may use the reserve."""
        with self._writing:
            try:
                return self._writer.execute(statement, values).rowcount > 0
            except sqlite3.OperationalError as error:
                if not (urgent and is_disk_full(error)):
                    raise
                self._make_room()
                return self._writer.execute(statement, values).rowcount > 0

    def _migrate(self, path: Path) -> None:
        (version,) = self._writer.execute("PRAGMA user_version").fetchone()
        if version > len(MIGRATIONS):
            self._writer.close()
            raise InputError(f"{path} has format {version}, from a later distcar. Upgrade distcar to use it.")
        for number, migration in enumerate(MIGRATIONS[version:], start=version + 1):
            try:
                self._writer.executescript(f"BEGIN; {migration}; PRAGMA user_version = {number}; COMMIT;")
            except sqlite3.Error:
                self._writer.close()
                raise


def _connect(path: Path) -> sqlite3.Connection:
    connection = sqlite3.connect(path, isolation_level=None, check_same_thread=False)
    connection.row_factory = sqlite3.Row
    try:
        connection.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA secure_delete = ON;")
    except sqlite3.DatabaseError as error:
        connection.close()
        raise InputError(f"{path} cannot be opened ({error}). Restore it, or choose another --state.") from error
    return connection


def _job(row: sqlite3.Row) -> Job:
    times = {name: datetime.fromtimestamp(row[name], UTC) for name in ("created", "started", "ended") if row[name]}
    return Job(
        id=row["id"],
        kind=row["kind"],
        table=row["table_name"],
        state=JobState(row["state"]),
        created=times["created"],
        started=times.get("started"),
        ended=times.get("ended"),
        attempts=row["attempts"],
        findings=tuple(json.loads(row["findings"])),
        warnings=tuple(json.loads(row["warnings"])),
        error=row["cause"] and Failure(Cause(row["cause"]), row["message"]),
    )
