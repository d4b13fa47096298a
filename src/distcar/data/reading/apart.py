"""A library's reader, run in a process of its own under a cap on time and memory.

Some formats do not say how large they will be until they are read, and a damaged file can crash a reader in C.
"""

import os
import pickle
import subprocess
import sys
from collections.abc import Callable
from typing import Any, TypeVar

from distcar.data.reading.files import InputFile, LimitError
from distcar.errors import InputError

T = TypeVar("T")

# Far more CPU time than a sound file takes: the slowest of these readers gets through about 1 MB in a second.
SECONDS_TO_START = 10
BYTES_PER_SECOND = 100_000
# A busy machine may take this many times as long.
PATIENCE = 10
# Room for the libraries, and for the copies that reading makes of a table.
SPARE_BYTES = 2**29
COPIES = 4

# One thread and the system's allocator, so that address space is a fair measure of memory.
_ENVIRONMENT = {"OPENBLAS_NUM_THREADS": "1", "ARROW_DEFAULT_MEMORY_POOL": "system", "MALLOC_ARENA_MAX": "1"}


def read_apart(reader: Callable[..., T], file: InputFile, *more: Any) -> T:
    """`reader(file, *more)`. Whatever goes wrong in it is an InputError."""
    import psutil

    room = psutil.virtual_memory().available if file.limits is None else COPIES * file.limits.unpacked_bytes
    seconds = SECONDS_TO_START + len(file.content) / BYTES_PER_SECOND
    try:
        child = subprocess.run(
            [sys.executable, "-P", "-m", __name__],
            input=pickle.dumps((reader, (file, *more), room + SPARE_BYTES, seconds)),
            capture_output=True,
            env=os.environ | _ENVIRONMENT,
            timeout=PATIENCE * seconds,
            check=False,
        )
    except subprocess.TimeoutExpired:
        raise file.unreadable("reading it did not end") from None
    if child.returncode != 0:
        raise file.unreadable("its reader stopped, or had to be stopped")
    result = pickle.loads(child.stdout)
    if isinstance(result, InputError):
        raise result
    return result


def _serve() -> None:
    # A library may print, and must not do so into the answer.
    answer = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    reader, (file, *more), room, seconds = pickle.load(sys.stdin.buffer)
    if sys.platform == "linux":
        import resource

        import psutil

        memory = psutil.Process().memory_info().vms + room
        for kind, cap in {
            resource.RLIMIT_AS: memory,
            resource.RLIMIT_CPU: int(seconds) + 1,
            resource.RLIMIT_CORE: 0,
        }.items():
            hard = resource.getrlimit(kind)[1]
            resource.setrlimit(kind, (cap if hard < 0 else min(cap, hard), hard))
    try:
        result = pickle.dumps(reader(file, *more))
    except InputError as error:
        result = pickle.dumps(error)
    except MemoryError:
        result = pickle.dumps(LimitError(f"{file.name} is damaged, or too large for the memory here once unpacked."))
    except Exception as error:
        result = pickle.dumps(file.unreadable(error))
    with answer:
        answer.write(result)


if __name__ == "__main__":
    _serve()
