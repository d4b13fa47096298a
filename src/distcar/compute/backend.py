"""Where units of work run.

A unit is a module-level function whose result depends on its arguments alone, so that any worker can run it, or
run it again, and give the same numbers.
"""

from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, Generic, Literal, Protocol, TypeVar

T = TypeVar("T")

Pool = Literal["forest", "car"]


class Shared(Generic[T]):
    """A large value that many units need. Passed as an argument, it reaches the unit as the value itself."""

    def __init__(self, value: T) -> None:
        self.value = value


class Backend(Protocol):
    @property
    def workers(self) -> int:
        """How many units can run at once. It may guide scheduling, but never what a unit computes."""

    def submit(self, pool: Pool, unit: Callable[..., T], *args: Any) -> Future[T]:
        """Queue one unit. A backend moves each `Shared` argument to its workers once."""

    def abandon(self, future: Future[Any]) -> None:
        """The result is no longer wanted: drop the unit, or stop it if that can be done."""
