"""The state folder: where uploads, inputs, checkpoints and results lie, and the lock that keeps it to one server."""

import fcntl
import os
import shutil
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from distcar import __version__
from distcar.errors import InputError

BALLAST_BYTES = 4 * 2**20


@dataclass(frozen=True)
class JobFolder:
    path: Path

    @property
    def checkpoints(self) -> Path:
        """Another version's steps may mean something else, so after an upgrade a job starts afresh."""
        return self.path / f"checkpoints-{__version__}"

    @property
    def inputs(self) -> Path:
        return self.path / "inputs"

    @property
    def scratch(self) -> Path:
        return self.path / "scratch"

    @property
    def result(self) -> Path:
        return self.path / "result"

    def count_checkpoints(self) -> int:
        return sum(not path.name.startswith(".") for path in self.checkpoints.glob("*"))

    def keep_only(self, *kept: Path) -> None:
        for path in self.path.glob("*"):
            if path not in kept:
                shutil.rmtree(path, ignore_errors=True)

    def remove(self) -> None:
        shutil.rmtree(self.path, ignore_errors=True)


class StateFolder:
    def __init__(self, path: Path) -> None:
        self.path = path.absolute()
        self.database = self.path / "jobs.sqlite"
        self.uploads = self.path / "uploads"
        self._jobs = self.path / "jobs"
        self._ballast = self.path / "ballast"
        self.path.mkdir(mode=0o700, parents=True, exist_ok=True)
        # Start-up removes whatever it does not recognise in these two, so they must be the server's own.
        if not self.database.exists() and any(any(folder.glob("*")) for folder in (self.uploads, self._jobs)):
            raise InputError(
                f"{path} has files in jobs/ or uploads/ but no {self.database.name}. Choose another --state."
            )
        self._lock = (self.path / "lock").open("a")
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            self._lock.close()
            raise InputError(f"Another server is using {path}. Stop it, or choose another --state.") from None
        self.uploads.mkdir(mode=0o700, exist_ok=True)
        self._jobs.mkdir(mode=0o700, exist_ok=True)

    def close(self) -> None:
        self._lock.close()

    def job(self, job_id: str) -> JobFolder:
        return JobFolder(self._jobs / job_id)

    def free_bytes(self) -> int:
        return shutil.disk_usage(self.path).free

    def remove_strays(self, job_ids: Collection[str], upload_ids: Collection[str]) -> None:
        """A crash can fall between writing files and recording them, or between forgetting and removing them."""
        for path in self._jobs.iterdir():
            if path.name not in job_ids:
                JobFolder(path).remove()
        for path in self.uploads.iterdir():
            if path.name not in upload_ids:
                path.unlink()

    def hold_ballast(self) -> None:
        """Set space aside, so that on a full disk there is still room to record that a job has failed or gone."""
        if not self._ballast.exists() and self.free_bytes() > 2 * BALLAST_BYTES:
            with suppress(OSError):
                self._ballast.write_bytes(os.urandom(BALLAST_BYTES))

    def drop_ballast(self) -> None:
        self._ballast.unlink(missing_ok=True)


def flush(*paths: Path) -> None:
    """Put files, or the names in folders, beyond the reach of a power cut."""
    for path in paths:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
