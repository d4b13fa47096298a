"""Whose input is checked next."""

import threading
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from distcar.service.refusals import shutting_down

CHECKS_AT_ONCE = 4
TURN_POLL_SECONDS = 1.0


@dataclass(eq=False)
class _Turn:
    owner: str
    large: bool
    given: threading.Event = field(default_factory=threading.Event)


class Turns:
    """Large inputs leave one place to small ones, and each client leaves one of either kind to the others.

    So a small job is not stuck behind national boundaries, nor anyone behind one client's batch.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._waiting: list[_Turn] = []
        self._checking: list[_Turn] = []

    @contextmanager
    def take(self, owner: str, large: bool, unwanted: Callable[[], bool]) -> Iterator[None]:
        turn = _Turn(owner, large)
        with self._lock:
            self._waiting.append(turn)
            self._give()
        try:
            while not turn.given.wait(TURN_POLL_SECONDS):
                if unwanted():
                    raise shutting_down()
            yield
        finally:
            with self._lock:
                (self._checking if turn.given.is_set() else self._waiting).remove(turn)
                self._give()

    def _give(self) -> None:
        """To the client with the fewest being checked, and among equals to the first that came."""
        while len(self._checking) < CHECKS_AT_ONCE:
            checks = Counter(turn.owner for turn in self._checking)
            large = Counter(turn.owner for turn in self._checking if turn.large)
            room_for_large = large.total() < CHECKS_AT_ONCE - 1
            eligible = [
                turn
                for turn in self._waiting
                if checks[turn.owner] < CHECKS_AT_ONCE - 1
                and (not turn.large or (room_for_large and large[turn.owner] < CHECKS_AT_ONCE - 2))
            ]
            if not eligible:
                return
            turn = min(eligible, key=lambda turn: checks[turn.owner])
            self._waiting.remove(turn)
            self._checking.append(turn)
            turn.given.set()
