"""Hands units to seats, replaces the seats that die, and sizes the pools to the queue.

One thread owns all the state. Everything else, Ray's callbacks included, posts work to it.
"""

import itertools
import queue
import threading
import time
import weakref
from collections import Counter
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from functools import partial
from typing import Any

import ray

from distcar import __version__
from distcar.compute.fair_queue import FairQueue, Stored, Unit
from distcar.compute.ray_seat import Seat
from distcar.compute.ray_worker import NoWorkersError, UnitOutcome
from distcar.errors import FitError

TICK_SECONDS = 0.25
DEATHS_PER_UNIT = 4
FAILED_STARTS = 5
RESTART_PAUSE_SECONDS = 1.0
# Ray cannot interrupt an actor's method. Killing the actor loses its compiled kernels, so a short unit may finish.
ABANDON_GRACE_SECONDS = 1.5
# Behind a unit this short another is queued in the actor, which hides the round trip between them.
SHORT_UNIT_SECONDS = 0.25
# When every seat has been held this long, a job with nothing running gets a spare seat.
LONG_UNIT_SECONDS = 3.0
SPARE_IDLE_SECONDS = 60.0
# Seats that wait for a core are the demand that Ray's autoscaler sees. They ask for about a doubling at a time.
SEATS_ASKED_AHEAD = 8


@dataclass(frozen=True)
class PoolReport:
    """The pools now, and in `counts` what happened since the last report."""

    seats: dict[str, int]
    units_waiting: int
    shared_values: int
    counts: Counter[str]
    problem: str | None


class Dispatcher:
    def __init__(self, *, most_seats: int | None, least_seats: int, idle_seconds: float) -> None:
        self._most_seats, self._least_seats, self._idle_seconds = most_seats, least_seats, idle_seconds
        self._inbox: queue.SimpleQueue[Callable[[], object]] = queue.SimpleQueue()
        self._queue = FairQueue()
        self._seats: list[Seat] = []
        self._keys = itertools.count()
        self._stored: set[int] = set()
        self._counts: Counter[str] = Counter()
        self._failed_starts = 0
        self._problem: str | None = None
        self._paused_until = 0.0
        self._ended: BaseException | None = None
        self._ending = threading.Lock()
        self._thread = threading.Thread(target=self._serve, name="distcar-dispatcher", daemon=True)
        self._thread.start()

    def store(self, pickled: bytes) -> Stored:
        stored = Stored(next(self._keys), ray.put(pickled))
        self._post(self._stored.add, stored.key)
        weakref.finalize(stored, self._post, self._forget, stored.key)
        return stored

    def submit(self, unit: Unit) -> None:
        with self._ending:
            if self._ended is not None:
                raise NoWorkersError("The Ray pools are closed.") from self._ended
            self._post(self._queue.add, unit)

    def abandon(self, unit: Unit) -> None:
        unit.abandoned_at = time.monotonic()
        self._post(self._queue.discard, unit)

    def report(self, timeout: float | None = None) -> PoolReport:
        answer: Future[PoolReport] = Future()
        self._post(lambda: answer.set_result(self._report()))
        return answer.result(timeout)

    def close(self) -> None:
        def stop() -> None:
            raise NoWorkersError("the pools were closed.")

        self._post(stop)
        self._thread.join()

    def _post(self, action: Callable[..., object], *args: Any) -> None:
        self._inbox.put(partial(action, *args))

    def _serve(self) -> None:
        try:
            while True:
                self._resize()
                self._read_inbox(TICK_SECONDS)
                self._stop_abandoned()
                self._dispatch()
        except Exception as error:
            with self._ending:
                self._ended = error
            self._read_inbox(0)
            failure = UnitOutcome.of_error(NoWorkersError(f"The work on Ray stopped: {error}"))
            for unit in [*self._queue.drain(), *(unit for seat in self._seats for unit in seat.units)]:
                unit.on_outcome(failure)

    def _read_inbox(self, timeout: float) -> None:
        try:
            self._inbox.get(timeout=timeout)()
            for _ in range(self._inbox.qsize()):
                self._inbox.get_nowait()()
        except queue.Empty:
            pass

    def _dispatch(self) -> None:
        while (unit := self._queue.peek()) and (seat := self._seat_for(unit)):
            self._queue.start(unit)
            seat.run(unit).add_done_callback(partial(self._post, self._finished, seat, unit))

    def _seat_for(self, unit: Unit) -> Seat | None:
        ready = sorted((seat for seat in self._seats if seat.ready), key=lambda seat: seat.spare)
        for seat in ready:
            if not seat.units and not (seat.spare and unit.share.running):
                return seat
        if len(self._queue) >= len(ready) and _is_short(unit):
            for seat in ready:
                if len(seat.units) == 1 and not seat.spare:
                    ahead = seat.units[0]
                    on_time = time.monotonic() - seat.since < SHORT_UNIT_SECONDS
                    if ahead.pool == unit.pool and _is_short(ahead) and on_time:
                        return seat
        return None

    def _finished(self, seat: Seat, unit: Unit, answer: Future[UnitOutcome]) -> None:
        if seat not in self._seats:
            return
        if answer.exception() is not None:
            self._lose(seat)
            return
        outcome = answer.result()
        seat.units.remove(unit)
        seat.since = time.monotonic()
        self._queue.finish(unit, outcome.seconds)
        unit.share.durations[unit.name] = outcome.seconds
        self._counts.update({**outcome.counts, f"{unit.pool}_units": 1, f"{unit.pool}_seconds": outcome.seconds})
        self._dispatch()
        unit.on_outcome(outcome)

    def _lose(self, seat: Seat) -> None:
        # The first unit's answer may have died with the actor, so either is suspect. Suspects then run alone.
        for unit in seat.units:
            unit.deaths += 1
            self._counts["retries"] += 1
        self._retire(seat)
        # A dead node takes idle seats with it. Find them now, or the unit would be blamed for each in turn.
        for other in self._seats:
            if other.ready and not other.units:
                self._identify(other)

    def _retire(self, seat: Seat) -> None:
        self._seats.remove(seat)
        seat.close()
        while seat.units:
            unit = seat.units.pop()
            self._queue.finish(unit, 0.0)
            if unit.deaths >= DEATHS_PER_UNIT:
                message = (
                    f"A worker died {unit.deaths} times while running the same part of this job ({unit.name}). "
                    "It has probably run out of memory: give the workers more, or make the job smaller."
                )
                unit.on_outcome(UnitOutcome.of_error(FitError(message)))
            elif unit.abandoned_at is None:
                self._queue.add(unit, first=True)

    def _stop_abandoned(self) -> None:
        overdue = time.monotonic() - ABANDON_GRACE_SECONDS
        for seat in [seat for seat in self._seats if seat.units]:
            abandoned_at = seat.units[0].abandoned_at
            if abandoned_at is not None and max(abandoned_at, seat.since) < overdue:
                self._retire(seat)

    def _resize(self) -> None:
        now = time.monotonic()
        regular = [seat for seat in self._seats if not seat.spare]
        ready = [seat for seat in regular if seat.ready]
        demand = len(self._queue) + sum(len(seat.units) for seat in regular)
        wanted = max(self._least_seats, min(demand, self._most_seats or 2 * len(ready) + SEATS_ASKED_AHEAD))
        if now >= self._paused_until:
            for _ in range(wanted - len(regular)):
                self._open(Seat())
            if self._needs_spare(ready, now):
                self._open(Seat(spare_on=ready[0].node))
        idle = [seat for seat in self._seats if not seat.units]
        stale = [seat for seat in idle if not seat.spare and now - seat.since > self._idle_seconds]
        surplus = sorted(stale, key=lambda seat: seat.ready)[: max(0, len(regular) - wanted)]
        for seat in surplus + [seat for seat in idle if seat.spare and now - seat.since > SPARE_IDLE_SECONDS]:
            self._retire(seat)

    def _needs_spare(self, ready: list[Seat], now: float) -> bool:
        unit = self._queue.peek()
        if unit is None or unit.share.running or not ready:
            return False
        others = ready + [seat for seat in self._seats if seat.spare]
        return all(seat.units and now - seat.since > LONG_UNIT_SECONDS for seat in others)

    def _open(self, seat: Seat) -> None:
        self._seats.append(seat)
        self._identify(seat)

    def _identify(self, seat: Seat) -> None:
        seat.ready = False
        seat.identify().add_done_callback(partial(self._post, self._identified, seat))

    def _identified(self, seat: Seat, answer: Future[tuple[str, str]]) -> None:
        if seat not in self._seats:
            return
        if (error := answer.exception()) is not None:
            self._fail_start(seat, str(error).strip().splitlines()[-1])
            return
        node, version = answer.result()
        if version != __version__:
            self._fail_start(seat, f"it has distcar {version}")
            return
        self._failed_starts, self._problem = 0, None
        seat.settle_on(node)
        seat.since = time.monotonic()

    def _fail_start(self, seat: Seat, cause: str) -> None:
        self._retire(seat)
        if time.monotonic() < self._paused_until:
            return
        self._paused_until = time.monotonic() + RESTART_PAUSE_SECONDS
        self._failed_starts += 1
        if self._failed_starts >= FAILED_STARTS and not any(seat.ready for seat in self._seats):
            self._problem = f"No Ray worker will start ({cause}). Install distcar {__version__} on every node."
            for unit in self._queue.drain():
                unit.on_outcome(UnitOutcome.of_error(NoWorkersError(self._problem)))

    def _forget(self, key: int) -> None:
        self._stored.discard(key)
        for seat in self._seats:
            seat.forget(key)

    def _report(self) -> PoolReport:
        states = Counter("pending" if not seat.ready else "busy" if seat.units else "idle" for seat in self._seats)
        counts, self._counts = self._counts, Counter()
        seats = {state: states[state] for state in ("pending", "idle", "busy")}
        return PoolReport(seats, len(self._queue), len(self._stored), counts, self._problem)


def _is_short(unit: Unit) -> bool:
    return not unit.deaths and unit.share.durations.get(unit.name, SHORT_UNIT_SECONDS) < SHORT_UNIT_SECONDS
