"""Wakes the streams that watch a job when there is news of it."""

import asyncio
import threading
from collections.abc import Iterator
from contextlib import contextmanager


class Watchers:
    """Streams watch from one event loop, and any thread may wake them."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._events: dict[str, set[asyncio.Event]] = {}
        self._loop: asyncio.AbstractEventLoop | None = None

    def __len__(self) -> int:
        with self._lock:
            return sum(map(len, self._events.values()))

    @contextmanager
    def watch(self, job_id: str) -> Iterator[asyncio.Event]:
        event = asyncio.Event()
        with self._lock:
            self._loop = asyncio.get_running_loop()
            self._events.setdefault(job_id, set()).add(event)
        try:
            yield event
        finally:
            with self._lock:
                self._events[job_id].remove(event)
                if not self._events[job_id]:
                    del self._events[job_id]

    def wake(self, job_id: str) -> None:
        with self._lock:
            if self._loop and job_id in self._events:
                self._loop.call_soon_threadsafe(self._set, job_id)

    def wake_all(self) -> None:
        for job_id in list(self._events):
            self.wake(job_id)

    def _set(self, job_id: str) -> None:
        for event in self._events.get(job_id, ()):
            event.set()
