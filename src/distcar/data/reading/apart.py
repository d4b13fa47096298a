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

# Far more than a sound file takes: the slowest of these readers gets through about 5 MB in a second.
SECONDS_TO_START = 20
BYTES_PER_SECOND = 200_000
# Room for the libraries, and for the copies that reading makes of a table.
SPARE_BYTES = 2**29
COPIES = 4

# One thread and the system's allocator, so that address space is a fair measure of memory.
_ENVIRONMENT = {"OPENBLAS_NUM_THREADS": "1", "ARROW_DEFAULT_MEMORY_POOL": "system", "MALLOC_ARENA_MAX": "1"}


def read_apart(reader: Callable[..., T], file: InputFile, *more: Any) -> T:
    """`reader(file, *more)`. Whatever goes wrong in it is an InputError."""
    import psutil

    room = psutil.virtual_memory().available if file.limits is None else COPIES * file.limits.unpacked_bytes
    try:
        child = subprocess.run(
            [sys.executable, "-P", "-m", __name__],
            input=pickle.dumps((reader, (file, *more), room + SPARE_BYTES)),
            capture_output=True,
            env=os.environ | _ENVIRONMENT,
            timeout=SECONDS_TO_START + len(file.content) / BYTES_PER_SECOND,
            check=False,
        )
    except subprocess.TimeoutExpired:
        raise file.unreadable("reading it did not end") from None
    if child.returncode != 0:
        raise file.unreadable("its reader stopped")
    result = pickle.loads(child.stdout)
    if isinstance(result, InputError):
        raise result
    return result


def _serve() -> None:
    # A library may print, and must not do so into the answer.
    answer = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    reader, (file, *more), room = pickle.load(sys.stdin.buffer)
    if sys.platform == "linux":
        import resource

        import psutil

        cap, hard = psutil.Process().memory_info().vms + room, resource.getrlimit(resource.RLIMIT_AS)[1]
        resource.setrlimit(resource.RLIMIT_AS, (cap if hard < 0 else min(cap, hard), hard))
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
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
