"""Stops a driver that takes too much memory, before the kernel stops the whole container.

A limit on each process would not do alone: four that each keep within it can fill the container together, and one low
enough to prevent that would refuse a large job on an idle server. So the warden also watches what is left. It counts
resident memory, because libraries reserve gigabytes of addresses that they never touch, and some abort without a word
when an allocation fails.
"""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Protocol

import psutil

from distcar.jobs.cost import machine_memory
from distcar.service.monitoring.logs import log, trace
from distcar.service.processes.memory import free_bytes, reserve_bytes
from distcar.service.protocol import OutOfMemory

# Several times the rate at which four processes can fill new pages. It sets how soon the warden looks again.
FASTEST_BYTES_PER_SECOND = 20 * 2**30
LEAST_PAUSE_SECONDS = 0.01
MOST_PAUSE_SECONDS = 0.25
# What reading an input may take without being stopped to make room. A small study takes a tenth of it.
CHECK_BYTES = 128 * 2**20


class Ward(Protocol):
    def grown_bytes(self) -> int: ...

    def stop(self, verdict: OutOfMemory) -> None: ...


class Warden:
    def __init__(self, job_memory_bytes: int | None) -> None:
        self._machine_bytes = machine_memory()
        self._most_bytes = job_memory_bytes or self._machine_bytes
        self._lock = threading.Condition()
        self._estimates: dict[Ward, int | None] = {}
        self._closed = False
        self._thread = threading.Thread(target=self._patrol, name="distcar-warden", daemon=True)
        self._thread.start()

    @contextmanager
    def watch(self, driver: Ward, estimated_bytes: int | None) -> Iterator[None]:
        """A driver that checks an input has no estimate yet."""
        with self._lock:
            self._estimates[driver] = estimated_bytes
            self._lock.notify()
        try:
            yield
        finally:
            with self._lock:
                self._estimates.pop(driver, None)

    def close(self) -> None:
        with self._lock:
            self._closed = True
            self._lock.notify()
        self._thread.join()

    def _patrol(self) -> None:
        with self._lock:
            while not self._closed:
                try:
                    pause = self._inspect() if self._estimates else None
                except (OSError, psutil.Error) as error:
                    log("memory_not_measured", logging.ERROR, trace=trace(error))
                    pause = MOST_PAUSE_SECONDS
                self._lock.wait(pause)

    def _inspect(self) -> float:
        """Stop the driver that must go, if there is one. Returns the seconds for which none can do harm."""
        grown = {driver: driver.grown_bytes() for driver in self._estimates}
        largest = max(grown, key=grown.__getitem__)
        spare_bytes = free_bytes() - reserve_bytes()
        if grown[largest] > self._most_bytes:
            self._stop(largest, OutOfMemory(self._most_bytes, crowded=False))
        elif spare_bytes < 0 and (driver := self._most_to_blame(grown)):
            self._stop(driver, OutOfMemory(grown[driver], crowded=grown[driver] < self._machine_bytes / 2))
        seconds = min(spare_bytes, self._most_bytes - grown[largest]) / FASTEST_BYTES_PER_SECOND
        return min(max(seconds, LEAST_PAUSE_SECONDS), MOST_PAUSE_SECONDS)

    def _most_to_blame(self, grown: dict[Ward, int]) -> Ward | None:
        """A check before a job, since it loses no work, and never a driver that keeps to its estimate."""
        excess = {driver: grown[driver] - (estimate or CHECK_BYTES) for driver, estimate in self._estimates.items()}
        over = [driver for driver in excess if excess[driver] > 0]
        return max(over, key=lambda driver: (self._estimates[driver] is None, excess[driver]), default=None)

    def _stop(self, driver: Ward, verdict: OutOfMemory) -> None:
        del self._estimates[driver]
        driver.stop(verdict)
