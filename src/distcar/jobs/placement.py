"""The choice between threads and Ray for a job that is run from this process."""

from collections.abc import Iterator
from contextlib import contextmanager

from distcar.compute import Backend, Threads
from distcar.errors import InputError


@contextmanager
def open_backend(ray: str | None = None, workers: int | None = None) -> Iterator[Backend]:
    """`ray` is "local", "auto" or a cluster's address; None means threads."""
    if workers is not None and workers < 1:
        raise InputError(f"'workers' must be at least 1; got {workers}.")
    if ray is None:
        yield Threads(workers)
        return
    from distcar.compute.ray_pools import RayPools

    with RayPools(ray, workers=workers) as pools:
        yield pools.backend()
