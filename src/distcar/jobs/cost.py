"""What a job will take, from its size alone."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import psutil

from distcar.errors import InputError
from distcar.spec import JobSpec

if TYPE_CHECKING:
    from distcar.data.study import Study

GIB = 2**30


@dataclass(frozen=True)
class Cost:
    """Rough figures: `seconds` of one core's time, and the most memory held at once."""

    seconds: float
    memory_bytes: int


def estimate_cost(spec: JobSpec, study: "Study") -> Cost:
    areas, columns = study.table.shape
    return Cost(seconds=1 + areas * columns * 1e-4, memory_bytes=GIB // 2 + areas * (80 * columns + 20_000))


def machine_memory() -> int:
    """The machine's memory, or the container's share of it."""
    limits = [psutil.virtual_memory().total]
    for name in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        try:
            limits.append(int(Path(name).read_text()))
        except (OSError, ValueError):
            continue
    return min(limits)


def check_memory(cost: Cost, study: "Study", memory_bytes: int) -> None:
    if cost.memory_bytes > memory_bytes:
        raise InputError(
            f"This job on the {len(study.ids):,} areas of {study.source} would need about "
            f"{cost.memory_bytes / GIB:,.1f} GiB of memory, and there is {memory_bytes / GIB:,.1f} GiB. "
            "Use fewer areas, columns, trees or outcomes, or a larger machine."
        )
