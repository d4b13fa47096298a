"""The ways in which the service says no, each with its gRPC status."""

import errno
import sqlite3

from grpc import StatusCode

from distcar.errors import DistcarError, InputError

RETRY_HINT_SECONDS = 5.0


class Refusal(DistcarError):
    """`reason` is the fixed word that programs can test; `retry_seconds` is set when waiting will help."""

    def __init__(self, code: StatusCode, reason: str, message: str, retry_seconds: float | None = None) -> None:
        super().__init__(message)
        self.code, self.reason, self.retry_seconds = code, reason, retry_seconds


def not_found(what: str, name: str) -> Refusal:
    return Refusal(StatusCode.NOT_FOUND, "NOT_FOUND", f"There is no {what} '{name[:100]}' on this server.")


def over_limit(message: str) -> Refusal:
    return Refusal(StatusCode.INVALID_ARGUMENT, "LIMIT_EXCEEDED", message)


def disk_full() -> Refusal:
    message = "The server's disk is full. Delete old jobs, or ask its administrator for more space."
    return Refusal(StatusCode.RESOURCE_EXHAUSTED, "DISK_FULL", message)


def out_of_memory(what: str, passed_bytes: int | None = None) -> Refusal:
    amount = "" if passed_bytes is None else f" (over {passed_bytes / 2**20:,.0f} MiB)"
    message = (
        f"{what} needs more memory than this server gives to one job{amount}. "
        "Use fewer areas, columns, trees or outcomes, or ask its administrator for more."
    )
    return Refusal(StatusCode.RESOURCE_EXHAUSTED, "NO_RESOURCES", message)


def shutting_down() -> Refusal:
    return Refusal(StatusCode.UNAVAILABLE, "SHUTTING_DOWN", "The server is shutting down. Try again shortly.", 2)


def is_disk_full(error: BaseException) -> bool:
    """Libraries often wrap the system's error, or keep only its words."""
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
        return True
    if isinstance(error, sqlite3.Error) and getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_FULL:
        return True
    if not isinstance(error, DistcarError) and any(words in str(error) for words in ("No space left", "disk is full")):
        return True
    return error.__cause__ is not None and is_disk_full(error.__cause__)


def as_refusal(error: Exception) -> Refusal | None:
    if isinstance(error, Refusal):
        return error
    if is_disk_full(error):
        return disk_full()
    if isinstance(error, InputError):
        return Refusal(StatusCode.INVALID_ARGUMENT, "INVALID_INPUT", str(error))
    return None
