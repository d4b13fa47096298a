"""A job as the service and its clients see it."""

from dataclasses import dataclass
from datetime import datetime
from enum import StrEnum


class JobState(StrEnum):
    QUEUED = "queued"
    RUNNING = "running"
    SUCCEEDED = "succeeded"
    FAILED = "failed"
    CANCELLED = "cancelled"

    @property
    def final(self) -> bool:
        return self not in (JobState.QUEUED, JobState.RUNNING)


class Cause(StrEnum):
    INPUT = "input"
    FIT = "fit"
    RESOURCES = "resources"
    INTERNAL = "internal"


@dataclass(frozen=True)
class Failure:
    cause: Cause
    message: str

    def __str__(self) -> str:
        return self.message


@dataclass(frozen=True)
class JobProgress:
    scope: str
    stage: str
    done: int = 0
    total: int = 0


@dataclass(frozen=True)
class Job:
    id: str
    kind: str
    table: str
    state: JobState
    created: datetime
    started: datetime | None = None
    ended: datetime | None = None
    attempts: int = 0
    progress: JobProgress | None = None
    findings: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    error: Failure | None = None
