"""The actor that runs units, and the form in which a unit and its outcome travel.

Units are pickled here rather than by Ray, which would hand over read-only arrays: a unit must see the same values
on Ray as on threads, and Numba would compile every kernel a second time for read-only input.
"""

import pickle
import threading
import time
import traceback
import warnings
import weakref
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import cloudpickle

from distcar import __version__, tally
from distcar.compute.backend import Shared
from distcar.compute.blas import one_blas_thread
from distcar.errors import DistcarError, DistcarWarning

T = TypeVar("T")


class NoWorkersError(DistcarError):
    """Ray failed, through no fault of the job, which can be resumed when Ray is back."""


@dataclass(frozen=True)
class UnitOutcome:
    """What came of a unit: its pickled value, or its pickled exception if it `failed`."""

    content: bytes
    failed: bool = False
    seconds: float = 0.0
    warnings: tuple[str, ...] = ()
    counts: Mapping[str, int] = field(default_factory=dict)
    no_workers: bool = False

    @classmethod
    def of_error(cls, error: BaseException) -> "UnitOutcome":
        return cls(pack_error(error), failed=True, no_workers=isinstance(error, NoWorkersError))

    def settle(self, future: Future[Any]) -> None:
        if not future.set_running_or_notify_cancel():
            return
        try:
            for message in self.warnings:
                warnings.warn(message, DistcarWarning, stacklevel=1)
            content = pickle.loads(self.content)
        except Exception as error:
            future.set_exception(error)
        else:
            (future.set_exception if self.failed else future.set_result)(content)


def pack_error(error: BaseException) -> bytes:
    if error.__traceback__ is not None:
        error.add_note("In the worker:\n" + "".join(traceback.format_tb(error.__traceback__)))
    try:
        content = cloudpickle.dumps(error)
        pickle.loads(content)
    except Exception:
        return pickle.dumps(RuntimeError(f"{type(error).__name__}: {error}"))
    return content


@dataclass(frozen=True)
class _SharedArgument:
    position: int


class Packer(Generic[T]):
    """Pickles calls. Each `Shared` goes to `store` once, and the handle that it returns lives as long as it does."""

    def __init__(self, store: Callable[[bytes], T]) -> None:
        self._store = store
        self._handles: weakref.WeakKeyDictionary[Shared[Any], T] = weakref.WeakKeyDictionary()
        self._lock = threading.Lock()

    def pack(self, unit: Callable[..., Any], args: tuple[Any, ...]) -> tuple[bytes, list[T]]:
        handles: list[T] = []
        plain = []
        for arg in args:
            if isinstance(arg, Shared):
                plain.append(_SharedArgument(len(handles)))
                handles.append(self._handle(arg))
            else:
                plain.append(arg)
        return cloudpickle.dumps((unit, plain)), handles

    def _handle(self, shared: Shared[Any]) -> T:
        with self._lock:
            if shared not in self._handles:
                self._handles[shared] = self._store(cloudpickle.dumps(shared.value))
            return self._handles[shared]


class Worker:
    """Keeps shared values as a cache only, so that any worker can run any unit."""

    def __init__(self) -> None:
        self._pickled: dict[int, bytes] = {}
        self._values: dict[int, Any] = {}

    def identify(self) -> tuple[str, str]:
        """The node that this worker is on, and its version of distcar."""
        import ray

        return ray.get_runtime_context().get_node_id(), __version__

    def run(self, call: bytes, keys: list[int], new_keys: list[int], *new_values: bytes) -> UnitOutcome:
        self._pickled.update(zip(new_keys, new_values, strict=True))
        start = time.perf_counter()
        with warnings.catch_warnings(record=True) as caught, one_blas_thread():
            warnings.simplefilter("always", DistcarWarning)
            try:
                unit, args = pickle.loads(call)
                args = [self._value(keys[arg.position]) if isinstance(arg, _SharedArgument) else arg for arg in args]
                content, failed = cloudpickle.dumps(unit(*args)), False
            except Exception as error:
                content, failed = pack_error(error), True
        ours = tuple(str(warning.message) for warning in caught if issubclass(warning.category, DistcarWarning))
        return UnitOutcome(content, failed, time.perf_counter() - start, ours, tally.drain())

    def forget(self, key: int) -> None:
        self._pickled.pop(key, None)
        self._values.pop(key, None)

    def _value(self, key: int) -> Any:
        if key not in self._values:
            self._values[key] = pickle.loads(self._pickled[key])
            del self._pickled[key]
        return self._values[key]
