"""The front end's view of Ray: it keeps a broker alive, and knows whether Ray is there."""

import logging
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection

from distcar.compute.ray_pools import check_ray_address, short_temp_dir
from distcar.service.monitoring.logs import log
from distcar.service.monitoring.metrics import Metrics
from distcar.service.processes.child import NICENESS, Child
from distcar.service.protocol import LINE_DOWN

POLL_SECONDS = 0.2
UNHEALTHY_AFTER_SECONDS = 5.0
REPLACE_AFTER_SECONDS = 30.0
START_SECONDS = 180.0
MOST_PAUSE_SECONDS = 10.0


class Cluster:
    """`broker` is the path of the broker's socket while Ray answers, and None while it does not."""

    def __init__(self, address: str, workers: int | None, metrics: Metrics) -> None:
        self.broker: str | None = None
        self._address, self._workers, self._metrics = check_ray_address(address), workers, metrics
        self._listeners: list[Callable[[], None]] = []
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._supervise, name="distcar-cluster", daemon=True)

    def on_change(self, listener: Callable[[], None]) -> None:
        self._listeners.append(listener)

    def start(self) -> None:
        self._thread.start()

    def close(self) -> None:
        self._closing.set()
        self._thread.join()

    def _supervise(self) -> None:
        pause = 0.0
        while not self._closing.wait(pause):
            try:
                answered = self._run_broker()
            except OSError as error:
                log("broker_not_started", logging.ERROR, cause=error.strerror)
                answered = False
            if not answered and not self._closing.is_set():
                log("ray_not_reached", logging.ERROR, ray=self._address, advice="See the broker's child_output above.")
            pause = 0.5 if answered else min(2 * pause + 0.5, MOST_PAUSE_SECONDS)

    def _run_broker(self) -> bool:
        # Only this user may enter the folder. An embedded Ray keeps its files there too, so that they go with it.
        with tempfile.TemporaryDirectory(prefix="dc", dir=short_temp_dir(), ignore_cleanup_errors=True) as folder:
            path = f"{folder}/broker"
            environment = {"TMPDIR": folder, "RAY_worker_niceness": str(NICENESS)} if self._address == "local" else {}
            child = Child(
                "distcar.service.processes.broker",
                path,
                self._address,
                str(self._workers or 0),
                environment=environment,
            )
            try:
                with Connection(child.line.detach()) as line:
                    return self._listen(line, path)
            finally:
                self._announce(None)
                child.kill()

    def _listen(self, line: Connection, path: str) -> bool:
        heard, answered = time.monotonic(), False
        with suppress(*LINE_DOWN):
            while not self._closing.is_set():
                if line.poll(POLL_SECONDS):
                    self._metrics.observe_pools(line.recv())
                    heard, answered = time.monotonic(), True
                    self._announce(path)
                silence = time.monotonic() - heard
                if silence > UNHEALTHY_AFTER_SECONDS:
                    self._announce(None)
                if silence > (REPLACE_AFTER_SECONDS if answered else START_SECONDS):
                    break
        return answered

    def _announce(self, broker: str | None) -> None:
        if broker == self.broker:
            return
        self.broker = broker
        if broker is None:
            self._metrics.observe_pools(None)
        if not self._closing.is_set():
            log("ray_up") if broker else log("ray_down", logging.WARNING)
        for listener in self._listeners:
            listener()
