"""A seat is one core of the cluster, with an actor of each pool that take turns on it.

An actor keeps its CPU reservation for life, so pools that each reserved their own would either starve one another or
leave cores idle. Here the forest actor holds the reservation and the CAR actor sits beside it, holding none.
"""

import time
from collections import deque
from concurrent.futures import Future
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from distcar.compute.backend import Pool
from distcar.compute.fair_queue import Unit
from distcar.compute.ray_worker import UnitOutcome, Worker


@ray.remote
class ForestWorker(Worker):
    """Grows sub-ensembles."""


@ray.remote
class CarWorker(Worker):
    """Fits sparse spatial models."""


_ACTORS: dict[Pool, Any] = {"forest": ForestWorker, "car": CarWorker}


class Seat:
    def __init__(self, spare_on: str | None = None) -> None:
        """A spare seat reserves nothing: it borrows time on a node whose cores are all held by long units."""
        self.spare = spare_on is not None
        self.node = spare_on
        self.ready = False
        self.units: deque[Unit] = deque()
        # When the first of `units` began, or the seat last fell idle.
        self.since = time.monotonic()
        self._actors: dict[Pool, Any] = {}
        self._held: dict[Pool, set[int]] = {"forest": set(), "car": set()}
        self._actor("forest")

    def identify(self) -> Future[tuple[str, str]]:
        return self._actors["forest"].identify.remote().future()

    def settle_on(self, node: str) -> None:
        self.node, self.ready = node, True
        self._actor("car")

    def run(self, unit: Unit) -> Future[UnitOutcome]:
        held = self._held[unit.pool]
        new = {stored.key: stored.reference for stored in unit.shared if stored.key not in held}
        held.update(new)
        if not self.units:
            self.since = time.monotonic()
        self.units.append(unit)
        keys = [stored.key for stored in unit.shared]
        return self._actor(unit.pool).run.remote(unit.call, keys, list(new), *new.values()).future()

    def forget(self, key: int) -> None:
        for pool, held in self._held.items():
            if key in held:
                held.remove(key)
                self._actors[pool].forget.remote(key)

    def close(self) -> None:
        for actor in self._actors.values():
            ray.kill(actor)

    def _actor(self, pool: Pool) -> Any:
        if pool not in self._actors:
            if self.node is None:
                options = {"num_cpus": 1}
            else:
                options = {"num_cpus": 0, "scheduling_strategy": NodeAffinitySchedulingStrategy(self.node, soft=False)}
            self._actors[pool] = _ACTORS[pool].options(**options).remote()
        return self._actors[pool]
