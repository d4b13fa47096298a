"""Input files: those that clients send, and those under the data root."""

import errno
import hashlib
import os
import re
import secrets
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from distcar.data.reading.files import parts_of
from distcar.errors import InputError
from distcar.service.refusals import disk_full, not_found, over_limit
from distcar.service.settings import Settings
from distcar.service.state.folder import BALLAST_BYTES, StateFolder, flush
from distcar.service.state.holdings import Holdings
from distcar.service.state.store import Store
from distcar.v1 import spec_pb2

LIFETIME_SECONDS = 24 * 3600
MOST_NAME_BYTES = 200
_NOT_A_NAME = re.compile(r"[/\\\x00-\x1f\x7f]|^\.*$")


@dataclass(frozen=True)
class Upload:
    id: str
    sha256: str
    expires: float


class Arrival:
    """An upload on its way. Its file is open only while a chunk is written, so a silent call holds none."""

    def __init__(self, owner: str, name: str, size_bytes: int, path: Path) -> None:
        self.owner, self.name, self.size_bytes, self.path = owner, name, size_bytes, path
        self.kept = False
        self._digest, self._received = hashlib.sha256(), 0

    def write(self, chunk: bytes) -> None:
        self._received += len(chunk)
        if self._received > self.size_bytes:
            raise self._wrong_size("more")
        with self.path.open("ab") as file:
            file.write(chunk)
        self._digest.update(chunk)

    def finish(self) -> str:
        """Put it safely on disk, and return its SHA-256."""
        if self._received < self.size_bytes:
            raise self._wrong_size("fewer")
        self.path.touch()
        flush(self.path, self.path.parent)
        return self._digest.hexdigest()

    def _wrong_size(self, more_or_fewer: str) -> InputError:
        return InputError(
            f"The upload of {self.name} was announced as {self.size_bytes:,} bytes, and {more_or_fewer} arrived."
        )


class Uploads:
    def __init__(self, store: Store, state: StateFolder, holdings: Holdings, settings: Settings) -> None:
        self._store, self._state, self._holdings = store, state, holdings
        self._limits = settings.limits
        self._data_root = settings.data_root and settings.data_root.resolve()
        if self._data_root and not self._data_root.is_dir():
            raise InputError(f"--data-root {settings.data_root} is not a folder.")

    @contextmanager
    def receiving(self, owner: str, name: str, size_bytes: int) -> Iterator[Arrival]:
        """Room for an upload. What has arrived is discarded, unless it has been passed to `keep`."""
        if _NOT_A_NAME.search(name) or len(name.encode()) > MOST_NAME_BYTES:
            raise InputError(f"An upload's name must be a file name with no folders; got {name[:MOST_NAME_BYTES]!r}.")
        if size_bytes < 0:
            raise InputError(f"The size of {name} cannot be negative.")
        arrival = Arrival(owner, name, size_bytes, self._state.uploads / secrets.token_hex(16))
        self._make_room(owner, arrival.path.name, name, size_bytes)
        try:
            yield arrival
        finally:
            if not arrival.kept:
                self._discard(arrival.path.name)

    def keep(self, arrival: Arrival) -> Upload:
        upload = Upload(arrival.path.name, arrival.finish(), time.time() + LIFETIME_SECONDS)
        self._store.add_upload(upload.id, arrival.owner, arrival.name, arrival.size_bytes, upload.expires)
        arrival.kept = True
        self._holdings.count_upload(upload.id)
        return upload

    def delete(self, owner: str, upload_id: str) -> None:
        self._name(owner, upload_id)
        self._remove(upload_id)

    def expire(self) -> None:
        for upload_id in self._store.uploads_expiring_by(time.time()):
            self._remove(upload_id)

    def place(self, owner: str, job_id: str, slot: str, file: spec_pb2.InputFile) -> str:
        """Give a job its own copy of a file, which will not change before it is resumed, and return its name."""
        folder = self._state.job(job_id).inputs / slot
        folder.mkdir(parents=True)
        if file.WhichOneof("source") == "path":
            for name, source in self._under_data_root(file.path).items():
                self._copy(owner, job_id, source, folder / name)
            name = Path(file.path).name
        else:
            name = self._name(owner, file.upload_id)
            try:
                if not _link(self._state.uploads / file.upload_id, folder / name):
                    self._copy(owner, job_id, self._state.uploads / file.upload_id, folder / name)
            except FileNotFoundError:
                raise not_found("upload", file.upload_id) from None
        flush(*folder.iterdir(), folder)
        self._holdings.count_job(job_id)
        return name

    def _copy(self, owner: str, job_id: str, source: Path, destination: Path) -> None:
        self._make_room(owner, job_id, destination.name, source.stat().st_size)
        shutil.copyfile(source, destination)

    def _under_data_root(self, path: str) -> dict[str, Path]:
        root = self._data_root
        if root is None:
            raise InputError("This server has no data root, so it reads only the files that you upload.")

        def inside(candidate: Path) -> Path:
            try:
                resolved = candidate.resolve()
                if resolved.is_relative_to(root) and resolved.is_file():
                    return resolved
            except (OSError, ValueError, RuntimeError):
                pass
            # One answer for what is absent and what is outside, so that it tells nothing of the rest of the disk.
            raise InputError(f"There is no file {path[:MOST_NAME_BYTES]!r} under the server's data root.")

        named = root / path
        # Climbing out and in again would reveal the names of the folders above.
        if Path(path).is_absolute() or ".." in Path(path).parts:
            named = root
        inside(named)
        return {part.name: inside(part) for part in (named, *parts_of(named))}

    def _name(self, owner: str, upload_id: str) -> str:
        name = self._store.upload_name(owner, upload_id)
        if name is None:
            raise not_found("upload", upload_id)
        return name

    def _remove(self, upload_id: str) -> None:
        self._store.delete_upload(upload_id)
        self._discard(upload_id)

    def _discard(self, upload_id: str) -> None:
        (self._state.uploads / upload_id).unlink(missing_ok=True)
        self._holdings.release(upload_id)

    def _make_room(self, owner: str, holder: str, name: str, size_bytes: int) -> None:
        if size_bytes > self._limits.upload_bytes:
            raise over_limit(f"{name} has {size_bytes:,} bytes; this server's limit is {self._limits.upload_bytes:,}.")
        if size_bytes + BALLAST_BYTES > self._state.free_bytes():
            raise disk_full()
        self._holdings.promise(owner, holder, name, size_bytes)


def _link(source: Path, destination: Path) -> bool:
    """False if the file system cannot."""
    try:
        os.link(source, destination)
    except OSError as error:
        if error.errno not in (errno.EPERM, errno.EOPNOTSUPP, errno.EXDEV, errno.EMLINK):
            raise
        return False
    return True
