"""Prometheus metrics. Every label comes from a short fixed list, never from a client."""

import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import get_args

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

from distcar.compute.backend import Pool
from distcar.service.model import Cause, JobState
from distcar.service.protocol import Heartbeat
from distcar.spec import SPEC_KINDS

RPC_BUCKETS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 60)
JOB_BUCKETS = (0.1, 0.5, 1, 2.5, 5, 15, 30, 60, 300, 900, 3600, 4 * 3600, 12 * 3600)
MOST_STAGES = 50
SEAT_STATES = ("pending", "idle", "busy")


class Metrics:
    def __init__(self, state: Path) -> None:
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)

        def counter(name: str, meaning: str, *labels: str) -> Counter:
            return Counter(f"distcar_{name}", meaning, labels, registry=registry)

        def gauge(name: str, meaning: str, *labels: str) -> Gauge:
            return Gauge(f"distcar_{name}", meaning, labels, registry=registry)

        def histogram(name: str, meaning: str, buckets: tuple[float, ...], *labels: str) -> Histogram:
            return Histogram(f"distcar_{name}", meaning, labels, buckets=buckets, registry=registry)

        self.rpcs = counter("rpcs", "Calls answered.", "method", "code")
        self.rpc_seconds = histogram("rpc_seconds", "Time to answer a call.", RPC_BUCKETS, "method")
        self.watches = gauge("watches", "Open WatchJob streams.")
        self.jobs = gauge("jobs", "Jobs that have not ended.", "state")
        self.queue_capacity = gauge("queue_capacity", "Most jobs that may be queued.")
        self.oldest_queued = gauge("oldest_queued_seconds", "Time since the oldest queued job was submitted.")
        self.queue_seconds = histogram("queue_seconds", "Time from submission to a start.", JOB_BUCKETS)
        self.ended = counter("jobs_ended", "Jobs that reached a final state.", "kind", "state")
        self.failures = counter("job_failures", "Failed jobs.", "cause")
        self.job_seconds = histogram("job_seconds", "Running time of attempts that succeeded.", JOB_BUCKETS, "kind")
        self.restarts = counter("job_restarts", "Running jobs put back in the queue, by what died.", "cause")
        self._stage_seconds = counter("stage_seconds", "Jobs' time in each stage.", "stage")
        self._stages: set[str] = set()
        self._ray_up = gauge("ray_up", "1 while Ray answers.")
        self._cores = gauge("cluster_cores", "Cores in the Ray cluster.")
        self._seats = gauge("seats", "Pairs of a forest and a CAR actor, one pair a core.", "state")
        self._units_waiting = gauge("units_waiting", "Units of work waiting for a seat.")
        self._counts = {
            "trees": counter("trees", "Trees grown."),
            "factorisations": counter("factorisations", "Sparse factorisations."),
            "retries": counter("unit_retries", "Units of work lost with their worker."),
        }
        units = counter("units", "Units of work finished.", "pool")
        unit_seconds = counter("unit_seconds", "Time that the workers spent on units.", "pool")
        for pool in get_args(Pool):
            self._counts |= {f"{pool}_units": units.labels(pool), f"{pool}_seconds": unit_seconds.labels(pool)}
        gauge("state_free_bytes", "Space left for the state folder.").set_function(
            lambda: shutil.disk_usage(state).free
        )
        self._start_at_zero()

    def observe_stage(self, stage: str, seconds: float) -> None:
        if len(self._stages) < MOST_STAGES:
            self._stages.add(stage)
        self._stage_seconds.labels(stage if stage in self._stages else "other").inc(seconds)

    def observe_counts(self, counts: Mapping[str, float]) -> None:
        for name, count in counts.items():
            self._counts[name].inc(count)

    def observe_pools(self, heartbeat: Heartbeat | None) -> None:
        self._ray_up.set(heartbeat is not None)
        heartbeat = heartbeat or Heartbeat(0, {}, 0, {})
        self._cores.set(heartbeat.cores)
        self._units_waiting.set(heartbeat.units_waiting)
        for state in SEAT_STATES:
            self._seats.labels(state).set(heartbeat.seats.get(state, 0))
        self.observe_counts(heartbeat.counts)

    def _start_at_zero(self) -> None:
        """Prometheus cannot see the first increase of a series that begins at one."""
        for kind in SPEC_KINDS:
            self.job_seconds.labels(kind)
            for state in JobState:
                if state.final:
                    self.ended.labels(kind, state)
        for cause in Cause:
            self.failures.labels(cause)
        for died in ("ray", "driver", "server"):
            self.restarts.labels(died)
        self.observe_pools(None)
