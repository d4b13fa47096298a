"""The one process of the service that is connected to Ray. It shares the actor pools between the jobs' drivers.

Ray ends a process that loses its head or its node, so this one holds nothing that cannot be rebuilt. It passes units
and outcomes along without unpickling them.
"""

import queue
import shutil
import socket
import threading
import time
from contextlib import suppress
from functools import partial
from multiprocessing.connection import Connection, Listener
from pathlib import Path

from distcar.compute.fair_queue import Share, Stored, Unit
from distcar.compute.ray_pools import RayPools
from distcar.compute.ray_worker import NoWorkersError, UnitOutcome
from distcar.compute.threads import available_cores
from distcar.errors import DistcarError
from distcar.service.processes.child import die_with_descendants
from distcar.service.protocol import LINE_DOWN, Heartbeat

HEARTBEAT_SECONDS = 1.0
REPORT_TIMEOUT_SECONDS = 30.0


def main(line: socket.socket, path: str, address: str, workers: str) -> None:
    front = Connection(line.detach())
    threading.Thread(target=_follow, args=[front, Path(path).parent], daemon=True).start()
    keep = int(workers) or available_cores() if address == "local" else 1
    try:
        with RayPools(address, int(workers) or None, keep=keep) as pools, Listener(path, backlog=64) as listener:
            threading.Thread(target=_accept, args=[listener, pools], daemon=True).start()
            while True:
                cores = pools.count_cores()
                report = pools.dispatcher.report(REPORT_TIMEOUT_SECONDS)
                if report.problem:
                    raise NoWorkersError(report.problem)
                front.send(Heartbeat(cores, report.seats, report.units_waiting, report.counts))
                time.sleep(HEARTBEAT_SECONDS)
    except DistcarError as error:
        raise SystemExit(str(error)) from None
    except BrokenPipeError:
        _follow(front, Path(path).parent)


def _follow(front: Connection, folder: Path) -> None:
    """The front end never writes, so this wakes only when it has died."""
    front.poll(None)
    shutil.rmtree(folder, ignore_errors=True)
    die_with_descendants()


def _accept(listener: Listener, pools: RayPools) -> None:
    while True:
        threading.Thread(target=_Session(listener.accept(), pools).serve, daemon=True).start()


class _Session:
    """One run of one job. When its driver hangs up or dies, its units are stopped and its data freed."""

    def __init__(self, driver: Connection, pools: RayPools) -> None:
        self._driver, self._pools = driver, pools
        self._share = Share()
        self._stored: dict[int, Stored] = {}
        self._units: dict[int, Unit] = {}
        # Written by a thread of its own: a driver that is slow to read must not hold up the dispatcher.
        self._outbox: queue.SimpleQueue[tuple[int, UnitOutcome] | None] = queue.SimpleQueue()

    def serve(self) -> None:
        writer = threading.Thread(target=self._write, daemon=True)
        writer.start()
        try:
            with suppress(*LINE_DOWN):
                self._driver.send(self._pools.workers)
                while True:
                    self._obey(self._driver.recv())
        finally:
            for number in list(self._units):
                self._obey(("abandon", number))
            self._stored.clear()
            self._outbox.put(None)
            writer.join()
            self._driver.close()

    def _obey(self, message: tuple) -> None:
        dispatcher = self._pools.dispatcher
        match message:
            case ("share", key, pickled):
                self._stored[key] = dispatcher.store(pickled)
            case ("forget", key):
                del self._stored[key]
            case ("submit", number, pool, name, call, keys):
                shared = [self._stored[key] for key in keys]
                queued = self._units[number] = Unit(
                    self._share, pool, name, call, shared, partial(self._answer, number)
                )
                dispatcher.submit(queued)
            case ("abandon", number):
                if unit := self._units.pop(number, None):
                    dispatcher.abandon(unit)

    def _answer(self, number: int, outcome: UnitOutcome) -> None:
        if self._units.pop(number, None):
            self._outbox.put((number, outcome))

    def _write(self) -> None:
        with suppress(*LINE_DOWN):
            while answer := self._outbox.get():
                self._driver.send((*answer, self._pools.workers))
