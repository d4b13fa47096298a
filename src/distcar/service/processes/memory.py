"""How much memory is left and how much a process holds, and the bound on one unit of work in a Ray worker."""

import resource
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import psutil

from distcar.jobs.cost import machine_memory

T = TypeVar("T")

# Twice the 5% at which Ray starts killing workers, so that a driver that runs away is stopped before they are.
RESERVE_SHARE = 0.1
LEAST_RESERVE_BYTES = 256 * 2**20
CGROUPS = Path("/sys/fs/cgroup")
# For cgroups v2 and v1: the limit's file, the usage's file, and the prefix of the statistics that include subgroups.
_CGROUP_FILES = (
    ("memory.max", "memory.current", ""),
    ("memory/memory.limit_in_bytes", "memory/memory.usage_in_bytes", "total_"),
)


def free_bytes() -> int:
    """What can still be taken before the kernel kills something, on the machine and in the container."""
    free = [psutil.virtual_memory().available]
    for limit, usage, prefix in _CGROUP_FILES:
        try:
            unused = int((CGROUPS / limit).read_text()) - int((CGROUPS / usage).read_text())
            statistics = dict(map(str.split, (CGROUPS / usage).with_name("memory.stat").read_text().splitlines()))
            # The page cache counts as used, but the kernel gives it up first.
            free.append(unused + sum(int(statistics[f"{prefix}{kind}_file"]) for kind in ("active", "inactive")))
        except (OSError, ValueError, KeyError):
            continue
    return min(free)


@cache
def reserve_bytes() -> int:
    """What jobs must leave free for the rest of the service."""
    return max(int(RESERVE_SHARE * machine_memory()), LEAST_RESERVE_BYTES)


def private_bytes(process: psutil.Process) -> int:
    """Resident memory that no file backs, and that the kernel therefore cannot take back."""
    memory = process.memory_info()
    return memory.rss - getattr(memory, "shared", 0)


def within_memory(most_bytes: int | None, unit: Callable[..., T], *args: Any) -> T:
    """Run a unit in a worker, where taking more than `most_bytes`, or than the node can spare, is a MemoryError.

    A worker may be on any node, out of the warden's sight, and serves other jobs next. So it is the kernel that refuses
    the allocation, and the worker lives on.
    """
    memory = psutil.Process().memory_info()
    if not hasattr(memory, "data"):  # Only Linux holds a process to this limit.
        return unit(*args)
    before = resource.getrlimit(resource.RLIMIT_DATA)
    bounds = [memory.data + min(most_bytes or _node_bytes(), _node_bytes()), *before]
    bound = min(bound for bound in bounds if bound != resource.RLIM_INFINITY)
    resource.setrlimit(resource.RLIMIT_DATA, (bound, before[1]))
    try:
        return unit(*args)
    finally:
        resource.setrlimit(resource.RLIMIT_DATA, before)


@cache
def _node_bytes() -> int:
    return machine_memory() - reserve_bytes()
