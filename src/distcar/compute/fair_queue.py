"""Which job's unit runs next."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from distcar.compute.backend import Pool
from distcar.compute.ray_worker import UnitOutcome


@dataclass(frozen=True, eq=False)
class Stored:
    """A value in the object store. It is freed, in the workers too, once nothing refers to this handle."""

    key: int
    reference: Any


@dataclass(eq=False)
class Share:
    """One job's claim on the workers."""

    waiting: deque["Unit"] = field(default_factory=deque)
    running: int = 0
    seconds_charged: float = 0.0
    # How long each kind of unit took last time.
    durations: dict[str, float] = field(default_factory=dict)


@dataclass(eq=False)
class Unit:
    share: Share
    pool: Pool
    name: str
    call: bytes
    shared: Sequence[Stored]
    on_outcome: Callable[[UnitOutcome], None]
    deaths: int = 0
    abandoned_at: float | None = None


class FairQueue:
    """Start-time fair queuing: the job with the fewest units running goes first, then the least charged."""

    def __init__(self) -> None:
        self._shares: list[Share] = []
        self._clock = 0.0

    def __len__(self) -> int:
        return sum(len(share.waiting) for share in self._shares)

    def add(self, unit: Unit, *, first: bool = False) -> None:
        share = unit.share
        if not share.waiting:
            # A job earns no credit for the time in which it asked for nothing.
            share.seconds_charged = max(share.seconds_charged, self._clock)
            self._shares.append(share)
        (share.waiting.appendleft if first else share.waiting.append)(unit)

    def peek(self) -> Unit | None:
        share = min(self._shares, key=lambda share: (share.running, share.seconds_charged), default=None)
        return share.waiting[0] if share else None

    def start(self, unit: Unit) -> None:
        self.discard(unit)
        unit.share.running += 1
        self._clock = max(self._clock, unit.share.seconds_charged)

    def finish(self, unit: Unit, seconds: float) -> None:
        unit.share.running -= 1
        unit.share.seconds_charged += seconds

    def discard(self, unit: Unit) -> None:
        if unit in unit.share.waiting:
            unit.share.waiting.remove(unit)
            if not unit.share.waiting:
                self._shares.remove(unit.share)

    def drain(self) -> Iterator[Unit]:
        while unit := self.peek():
            self.discard(unit)
            yield unit
