"""How much of the front end each caller may occupy: open calls, watches and threads."""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeVar

from grpc import StatusCode

from distcar.service.refusals import RETRY_HINT_SECONDS, Refusal
from distcar.service.settings import Limits

T = TypeVar("T")

# Threads that one client may keep waiting for the disk. They share the store's one writer with every other client.
TRANSFER_THREADS = 2
# Other calls than watches soon end, so their place is worth asking for again sooner.
CALL_RETRY_SECONDS = 1.0
MOST_HEALTH_CALLS = 128


async def in_thread(work: Callable[..., T], *args: Any, on_cancel: Callable[[], None] = lambda: None) -> T:
    """A thread cannot be stopped, so a call that is cancelled waits for it, and keeps its place until then."""
    running = asyncio.get_running_loop().run_in_executor(None, work, *args)
    try:
        return await asyncio.shield(running)
    except asyncio.CancelledError:
        on_cancel()
        await asyncio.gather(running, return_exceptions=True)
        raise


class Lane:
    """Runs blocking work on a few threads at a time. The rest waits its turn, and holds none."""

    def __init__(self, threads: int) -> None:
        self._turns = asyncio.Semaphore(threads)

    async def run(self, work: Callable[..., T], *args: Any) -> T:
        async with self._turns:
            return await in_thread(work, *args)


@dataclass
class Caller:
    """One client, whose calls queue behind each other.

    Its `lookups` are short but hold the GIL, so they run one at a time. Its `transfers` mostly wait for the disk.
    """

    name: str
    calls: int = 0
    watches: int = 0
    lookups: Lane = field(default_factory=lambda: Lane(1))
    transfers: Lane = field(default_factory=lambda: Lane(TRANSFER_THREADS))


class Callers:
    """Used from the event loop alone, so it needs no lock."""

    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self._callers: dict[str, Caller] = {}
        self._watches = 0

    @contextmanager
    def call(self, name: str) -> Iterator[Caller]:
        caller = self._named(name)
        if caller.calls >= self._limits.calls_per_client:
            message = f"You have {caller.calls:,} calls open, which is this server's limit. Wait for one to end."
            raise Refusal(StatusCode.RESOURCE_EXHAUSTED, "TOO_MANY_CALLS", message, CALL_RETRY_SECONDS)
        caller.calls += 1
        try:
            yield caller
        finally:
            caller.calls -= 1

    @contextmanager
    def watch(self, name: str) -> Iterator[Caller]:
        """Watches are counted apart from other calls, so that a client with all of them open can still cancel."""
        caller = self._named(name)
        for count, most, whose in (
            (caller.watches, self._limits.watches_per_client, "Your"),
            (self._watches, self._limits.watches, "This server's"),
        ):
            if count >= most:
                message = f"{whose} limit of {most:,} watches is reached. Wait, or poll with GetJob."
                raise Refusal(StatusCode.RESOURCE_EXHAUSTED, "TOO_MANY_WATCHES", message, RETRY_HINT_SECONDS)
        caller.watches += 1
        self._watches += 1
        try:
            yield caller
        finally:
            caller.watches -= 1
            self._watches -= 1

    def _named(self, name: str) -> Caller:
        if name not in self._callers:
            self._callers[name] = Caller(name)
        return self._callers[name]


class Strangers:
    """Health calls, which need no token. One too many ends the oldest, so that a probe is never kept out."""

    def __init__(self) -> None:
        self._oldest_first: dict[asyncio.Timeout, None] = {}

    @asynccontextmanager
    async def call(self) -> AsyncIterator[None]:
        if len(self._oldest_first) >= MOST_HEALTH_CALLS:
            oldest = next(iter(self._oldest_first))
            del self._oldest_first[oldest]
            oldest.reschedule(0)
        lease = asyncio.timeout(None)
        try:
            async with lease:
                self._oldest_first[lease] = None
                yield
        except TimeoutError:
            message = f"This was the oldest of {MOST_HEALTH_CALLS} open health calls. Call again."
            raise Refusal(StatusCode.RESOURCE_EXHAUSTED, "TOO_MANY_CALLS", message, CALL_RETRY_SECONDS) from None
        finally:
            self._oldest_first.pop(lease, None)
