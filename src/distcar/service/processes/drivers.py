"""The front end's pool of driver processes."""

import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection

import psutil

from distcar.service.model import JobProgress
from distcar.service.processes.child import Child
from distcar.service.processes.memory import private_bytes
from distcar.service.processes.warden import Warden
from distcar.service.protocol import LINE_DOWN, Checked, Crashed, Finding, Order, OutOfMemory, Succeeded, Verdict
from distcar.service.state.folder import JobFolder

POLL_SECONDS = 0.1
MOST_IDLE = 8
# Python seldom gives memory back, so a driver that has grown by this much is replaced.
MOST_GROWTH_BYTES = 256 * 2**20


class Driver:
    def __init__(self, line: socket.socket) -> None:
        self._connection = Connection(line.detach())
        self._process: psutil.Process | None = None
        self._initial_bytes = 0
        self._stopped_for: OutOfMemory | None = None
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
                    process = psutil.Process(message)
                    self._initial_bytes, self._process = private_bytes(process), process
                elif isinstance(message, JobProgress | Finding):
                    on_news(message)
                else:
                    self.holds = order.folder if isinstance(message, Checked) else None
                    # A run that broke off may have left threads behind.
                    self.sound = order.broker is None or isinstance(message, Succeeded)
                    return message
        except (*LINE_DOWN, psutil.NoSuchProcess):
            return self._stopped_for or Crashed()
        return None

    def is_reusable(self) -> bool:
        if not self.sound or self._process is None or self._connection.poll():
            return False
        return self.grown_bytes() < MOST_GROWTH_BYTES

    def grown_bytes(self) -> int:
        try:
            return private_bytes(self._process) - self._initial_bytes if self._process else 0
        except psutil.NoSuchProcess:
            return 0

    def stop(self, verdict: OutOfMemory) -> None:
        """From another thread: end the order under way with this verdict, and wait until its memory is free."""
        self._stopped_for = verdict
        self._end_process()

    def kill(self) -> None:
        self._connection.close()
        self._end_process()

    def _end_process(self) -> None:
        if self._process is not None:
            with suppress(psutil.NoSuchProcess, psutil.TimeoutExpired):
                self._process.kill()
                self._process.wait(timeout=1)


class Drivers:
    def __init__(self, job_memory_bytes: int | None) -> None:
        self._lock = threading.Lock()
        self._warden = Warden(job_memory_bytes)
        self._template = Child("distcar.service.processes.driver")
        self._idle: list[Driver] = []

    @contextmanager
    def lend(self, folder: JobFolder, estimated_bytes: int | None = None) -> Iterator[Driver]:
        """The driver that has read this job's input, if there is one. It is killed unless it is left in good order."""
        driver = self._take(folder)
        try:
            with self._warden.watch(driver, estimated_bytes):
                yield driver
        finally:
            reusable = driver.is_reusable()
            with self._lock:
                self._idle += [driver] if reusable else []
                surplus = self._idle.pop(0) if len(self._idle) > MOST_IDLE else None
            if unwanted := (surplus if reusable else driver):
                unwanted.kill()

    def close(self) -> None:
        self._warden.close()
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
                self._template = Child("distcar.service.processes.driver")
                socket.send_fds(self._template.line, [b"+"], [theirs.fileno()])
        return Driver(ours)
