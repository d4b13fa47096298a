"""The bytes that each client holds in the state folder: uploads, and its jobs' inputs, checkpoints and results.

The disk is the record. It is measured at start-up and after each change, so the count cannot drift across a crash.
"""

import threading
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from os import stat_result
from pathlib import Path
from stat import S_ISREG

from distcar.service.refusals import over_limit
from distcar.service.state.folder import StateFolder
from distcar.service.state.store import Store

# An empty upload or a failed job still takes a row in the store and an entry here, so nothing counts as less.
LEAST_BYTES = 16 * 2**10


@dataclass(frozen=True)
class _Holding:
    """Of one upload or job. An upload and the inputs that are links to it are one file: its inode and size."""

    owner: str
    record_bytes: int = 0
    promised_bytes: int = 0
    inputs: frozenset[tuple[int, int]] = frozenset()
    checkpoint_bytes: int = 0
    result_bytes: int = 0


@dataclass
class _Account:
    held_bytes: int = 0
    result_bytes: int = 0
    links: Counter[tuple[int, int]] = field(default_factory=Counter)


class Holdings:
    """The files of the jobs that are there at the start are counted by the scheduler, once it has tidied them."""

    def __init__(self, store: Store, state: StateFolder, most_bytes: int) -> None:
        self._state, self._most_bytes = state, most_bytes
        self._lock = threading.Lock()
        self._holdings: dict[str, _Holding] = {}
        self._accounts: defaultdict[str, _Account] = defaultdict(_Account)
        for upload_id, owner in store.upload_owners().items():
            self._put(upload_id, _Holding(owner))
            self.count_upload(upload_id)
        for job_id, (owner, record_bytes) in store.job_records().items():
            self._put(job_id, _Holding(owner, max(record_bytes, LEAST_BYTES)))

    def open_job(self, owner: str, job_id: str, record_bytes: int) -> None:
        with self._lock:
            record_bytes = max(record_bytes, LEAST_BYTES)
            self._check(owner, "this job", record_bytes)
            self._put(job_id, _Holding(owner, record_bytes))

    def promise(self, owner: str, holder: str, name: str, size_bytes: int) -> None:
        """Room for a file that an upload or a job is about to write. It lasts until the holder is next counted."""
        with self._lock:
            size_bytes = max(size_bytes, LEAST_BYTES)
            self._check(owner, name, size_bytes)
            holding = self._holdings.get(holder, _Holding(owner))
            self._put(holder, replace(holding, promised_bytes=holding.promised_bytes + size_bytes))

    def count_upload(self, upload_id: str) -> None:
        self._recount(upload_id, _inputs(self._state.uploads / upload_id))

    def count_job(self, job_id: str) -> None:
        folder = self._state.job(job_id)
        self._recount(job_id, _inputs(folder.inputs), _size(folder.checkpoints), _size(folder.result))

    def count_result(self, job_id: str) -> None:
        """Of a job that has just succeeded, and whose other files are about to go."""
        self._recount(job_id, frozenset(), result_bytes=_size(self._state.job(job_id).result))

    def release(self, holder: str) -> None:
        with self._lock:
            self._put(holder, None)

    def has_too_many_results(self, owner: str) -> bool:
        return self._accounts[owner].result_bytes > self._most_bytes

    def _recount(
        self, holder: str, inputs: frozenset[tuple[int, int]], checkpoint_bytes: int = 0, result_bytes: int = 0
    ) -> None:
        with self._lock:
            # It may have been deleted while its files were measured.
            if known := self._holdings.get(holder):
                self._put(holder, _Holding(known.owner, known.record_bytes, 0, inputs, checkpoint_bytes, result_bytes))

    def _check(self, owner: str, name: str, size_bytes: int) -> None:
        account = self._accounts[owner]
        if account.held_bytes + size_bytes > self._most_bytes:
            raise over_limit(
                f"With {name} you would hold {account.held_bytes + size_bytes:,} bytes of uploads, inputs and results "
                f"({account.result_bytes:,} of them results); this server's limit is {self._most_bytes:,}. Delete "
                "uploads or finished jobs (`distcar jobs delete`), or wait until your other jobs have ended."
            )

    def _put(self, holder: str, holding: _Holding | None) -> None:
        if known := self._holdings.pop(holder, None):
            self._book(known, -1)
        if holding:
            self._holdings[holder] = holding
            self._book(holding, 1)

    def _book(self, holding: _Holding, sign: int) -> None:
        account = self._accounts[holding.owner]
        own = holding.record_bytes + holding.promised_bytes + holding.checkpoint_bytes + holding.result_bytes
        account.held_bytes += sign * own
        account.result_bytes += sign * holding.result_bytes
        for file in holding.inputs:
            _, size_bytes = file
            account.held_bytes -= size_bytes if account.links[file] else 0
            account.links[file] += sign
            if account.links[file]:
                account.held_bytes += size_bytes
            else:
                del account.links[file]


def _inputs(path: Path) -> frozenset[tuple[int, int]]:
    return frozenset((file.st_ino, max(file.st_size, LEAST_BYTES)) for file in _files(path))


def _size(path: Path) -> int:
    return sum(file.st_size for file in _files(path))


def _files(path: Path) -> Iterator[stat_result]:
    """Those at or under a path, in which a driver may be writing and removing."""
    with suppress(FileNotFoundError):
        if S_ISREG((status := path.stat()).st_mode):
            yield status
        else:
            for entry in path.iterdir():
                yield from _files(entry)
