"""A property that is worked out once, without a lock.

Before Python 3.12, `functools.cached_property` holds one lock for all of a class's instances while it works, so that
threads with an instance each take turns.
"""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

T = TypeVar("T")


class cached_property(Generic[T]):
    def __init__(self, work: Callable[[Any], T]) -> None:
        self._work, self.__doc__ = work, work.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> T:
        return self if instance is None else vars(instance).setdefault(self._work.__name__, self._work(instance))  # type: ignore[return-value]
