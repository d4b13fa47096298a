"""What the server's own processes say to one another, over sockets that no one else can reach."""

import threading
from collections.abc import Mapping
from dataclasses import dataclass, field
from multiprocessing.connection import Connection
from typing import Any

from distcar.service.model import Failure
from distcar.service.settings import Limits
from distcar.service.state.folder import JobFolder

# What reading or writing raises when the process at the other end has gone.
LINE_DOWN = (EOFError, OSError)


class Sender:
    """Lets several threads write to one connection."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._lock = threading.Lock()

    def __call__(self, message: object) -> None:
        with self._lock:
            self._connection.send(message)


@dataclass(frozen=True)
class Order:
    """To a driver: check a job's input and, if there is a `broker` to reach the workers through, run it.

    An `urgent` order is a short one that a client is waiting for, and does not yield the cores to running jobs.
    """

    folder: JobFolder
    settings: Mapping[str, Any]
    limits: Limits
    broker: str | None = None
    urgent: bool = False


@dataclass(frozen=True)
class Checked:
    seconds: float
    memory_bytes: int


@dataclass(frozen=True)
class Finding:
    text: str


@dataclass(frozen=True)
class Succeeded:
    findings: list[str]
    warnings: list[str]
    counts: Mapping[str, int]


@dataclass(frozen=True)
class Failed:
    failure: Failure
    over_limit: bool = False
    trace: list[str] = field(default_factory=list)


class Interrupted:
    """Ray went away."""


class Crashed:
    """The driver died without a word."""


@dataclass(frozen=True)
class OutOfMemory:
    """The warden stopped the driver as it passed `bytes`. If it was `crowded`, it may fit once others have ended."""

    bytes: int
    crowded: bool


Verdict = Checked | Succeeded | Failed | Interrupted | Crashed | OutOfMemory


@dataclass(frozen=True)
class Heartbeat:
    """From the broker, each time that Ray's head has answered it."""

    cores: int
    seats: Mapping[str, int]
    units_waiting: int
    counts: Mapping[str, float]
