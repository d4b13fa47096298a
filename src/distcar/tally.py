"""Counts of the costly things done in this process, which the service collects from its workers as metrics."""

import threading
from collections import Counter
from typing import Literal

_lock = threading.Lock()
_counts: Counter[str] = Counter()


def add(what: Literal["trees", "factorisations"], count: int = 1) -> None:
    with _lock:
        _counts[what] += count


def drain() -> dict[str, int]:
    """What was counted since the last call."""
    with _lock:
        counts = dict(_counts)
        _counts.clear()
    return counts
