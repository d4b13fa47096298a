"""The front end's pool of driver processes."""

import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection

import psutil

from distcar.service.child import Child
from distcar.service.folder import JobFolder
from distcar.service.model import JobProgress
from distcar.service.protocol import LINE_DOWN, Checked, Crashed, Finding, Order, Succeeded, Verdict

POLL_SECONDS = 0.1
MOST_IDLE = 8
# Python seldom gives memory back, so a driver that has grown by this much is replaced.
MOST_GROWTH_BYTES = 256 * 2**20


class Driver:
    def __init__(self, line: socket.socket) -> None:
        self._connection = Connection(line.detach())
        self._process: psutil.Process | None = None
        self._initial_bytes = 0
        self.holds: JobFolder | None = None
        self.sound = True

    def carry_out(
        self,
        order: Order,
        stopped: Callable[[], bool],
        on_news: Callable[[JobProgress | Finding], None] = lambda news: None,
    ) -> Verdict | None:
        """None if `stopped()` came true first."""
        self.holds, self.sound = None, False
        try:
            self._connection.send(order)
            while not stopped():
                if not self._connection.poll(POLL_SECONDS):
                    continue
                message = self._connection.recv()
                if isinstance(message, int):
                    self._process = psutil.Process(message)
                    self._initial_bytes = self._process.memory_info().rss
                elif isinstance(message, JobProgress | Finding):
                    on_news(message)
                else:
                    self.holds = order.folder if isinstance(message, Checked) else None
                    # A run that broke off may have left threads behind.
                    self.sound = order.broker is None or isinstance(message, Succeeded)
                    return message
        except (*LINE_DOWN, psutil.NoSuchProcess):
            return Crashed()
        return None

    def is_reusable(self) -> bool:
        if not self.sound or self._process is None or self._connection.poll():
            return False
        try:
            return self._process.memory_info().rss - self._initial_bytes < MOST_GROWTH_BYTES
        except psutil.NoSuchProcess:
            return False

    def kill(self) -> None:
        self._connection.close()
        if self._process is not None:
            with suppress(psutil.NoSuchProcess, psutil.TimeoutExpired):
                self._process.kill()
                self._process.wait(timeout=1)


class Drivers:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._template = Child("distcar.service.driver")
        self._idle: list[Driver] = []

    @contextmanager
    def lend(self, folder: JobFolder) -> Iterator[Driver]:
        """The driver that has read this job's input, if there is one. It is killed unless it is left in good order."""
        driver = self._take(folder)
        try:
            yield driver
        finally:
            reusable = driver.is_reusable()
            with self._lock:
                self._idle += [driver] if reusable else []
                surplus = self._idle.pop(0) if len(self._idle) > MOST_IDLE else None
            if unwanted := (surplus if reusable else driver):
                unwanted.kill()

    def close(self) -> None:
        with self._lock:
            self._template.kill()
            self._template.line.close()
            for driver in self._idle:
                driver.kill()

    def _take(self, folder: JobFolder) -> Driver:
        with self._lock:
            while self._idle:
                # Among equals the latest used, whose caches are warm.
                driver = max(reversed(self._idle), key=lambda driver: (driver.holds == folder, driver.holds is None))
                self._idle.remove(driver)
                if driver.is_reusable():
                    return driver
                driver.kill()
            return self._fork()

    def _fork(self) -> Driver:
        ours, theirs = socket.socketpair()
        with theirs:
            try:
                socket.send_fds(self._template.line, [b"+"], [theirs.fileno()])
            except OSError:
                self._template.kill()
                self._template.line.close()
                self._template = Child("distcar.service.driver")
                socket.send_fds(self._template.line, [b"+"], [theirs.fileno()])
        return Driver(ours)
