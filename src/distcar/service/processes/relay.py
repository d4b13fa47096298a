"""A driver's backend: it reaches the Ray pools through the broker."""

import itertools
import socket
import threading
import weakref
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing.connection import Client
from typing import Any, TypeVar

from distcar.compute.backend import Pool
from distcar.compute.ray_worker import NoWorkersError, Packer, UnitOutcome
from distcar.errors import CancelledError
from distcar.service.processes.memory import within_memory
from distcar.service.protocol import LINE_DOWN, Sender

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class _Sent:
    key: int


class Relay:
    """If Ray goes away, `lost` is set and units end as cancelled.

    A job that survives the failure of one of its parts must not mistake an outage for one, and no job swallows a
    cancellation.
    """

    def __init__(self, broker: str, unit_memory_bytes: int | None) -> None:
        self._unit_memory_bytes = unit_memory_bytes
        self.lost = threading.Event()
        try:
            self._connection = Client(broker)
            self.workers: int = self._connection.recv()
        except LINE_DOWN as error:
            raise NoWorkersError("Ray is away.") from error
        self._sender = Sender(self._connection)
        self._numbers = itertools.count()
        self._packer = Packer(self._share)
        self._unused: deque[int] = deque()
        self._futures: dict[int, Future[Any]] = {}
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def submit(self, pool: Pool, unit: Callable[..., T], *args: Any) -> Future[T]:
        with suppress(IndexError):
            while True:
                self._send("forget", self._unused.popleft())
        call, shared = self._packer.pack(within_memory, (self._unit_memory_bytes, unit, *args))
        number = next(self._numbers)
        future: Future[T] = Future()
        self._futures[number] = future
        self._send("submit", number, pool, getattr(unit, "__name__", "unit"), call, [sent.key for sent in shared])
        if self.lost.is_set():
            self._give_up()
        return future

    def abandon(self, future: Future[Any]) -> None:
        future.cancel()
        for number, pending in list(self._futures.items()):
            if pending is future:
                self._futures.pop(number, None)
                self._send("abandon", number)

    def close(self) -> None:
        with socket.fromfd(self._connection.fileno(), socket.AF_UNIX, socket.SOCK_STREAM) as line, suppress(OSError):
            line.shutdown(socket.SHUT_RDWR)
        self._reader.join()
        self._connection.close()

    def _share(self, pickled: bytes) -> _Sent:
        sent = _Sent(next(self._numbers))
        self._send("share", sent.key, pickled)
        # The collector may run inside `_send`, so a finalizer only leaves a note.
        weakref.finalize(sent, self._unused.append, sent.key)
        return sent

    def _send(self, *message: object) -> None:
        try:
            self._sender(message)
        except LINE_DOWN:
            self.lost.set()

    def _read(self) -> None:
        with suppress(*LINE_DOWN):
            while True:
                number, outcome, self.workers = self._connection.recv()
                if outcome.no_workers:
                    break
                if future := self._futures.pop(number, None):
                    outcome.settle(future)
        self.lost.set()
        self._give_up()

    def _give_up(self) -> None:
        for number in list(self._futures):
            if future := self._futures.pop(number, None):
                UnitOutcome.of_error(CancelledError("Ray is away.")).settle(future)
