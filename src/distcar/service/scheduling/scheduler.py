"""Takes jobs from the queue to a final state, through every kind of interruption.

The store is written first, and the queue in memory follows it. An interrupted job goes back to the queue, and its
checkpoints spare it the steps that it had finished.
"""

import logging
import sqlite3
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

from grpc import StatusCode

from distcar.jobs.cost import machine_memory
from distcar.service.model import Cause, Failure, Job, JobProgress, JobState
from distcar.service.monitoring.logs import log, trace
from distcar.service.monitoring.metrics import Metrics
from distcar.service.processes.cluster import Cluster
from distcar.service.processes.drivers import Drivers
from distcar.service.protocol import Crashed, Failed, Finding, Interrupted, Order, OutOfMemory, Succeeded, Verdict
from distcar.service.refusals import RETRY_HINT_SECONDS, Refusal, out_of_memory, shutting_down
from distcar.service.scheduling.admission import next_to_start
from distcar.service.scheduling.watchers import Watchers
from distcar.service.settings import Limits
from distcar.service.state.folder import StateFolder
from distcar.service.state.holdings import Holdings
from distcar.service.state.store import Store, Ticket

# A job that is cut short again and again, with no step finished in between, is taken to be the cause. Each death
# counts by how likely that is: five of its driver will do, or ten of the server, or thirty of Ray.
STRIKES = {"driver": 6, "server": 3, "ray": 1}
MOST_STRIKES = 30
PAUSE_SECONDS = 1.0
# How often a running job's checkpoints are counted against its owner.
RECOUNT_SECONDS = 10.0


@dataclass
class _Run:
    ticket: Ticket
    stop: threading.Event = field(default_factory=threading.Event)
    progress: JobProgress = field(default_factory=lambda: JobProgress("", "reading the input"))
    findings: tuple[str, ...] = ()
    heard: float = field(default_factory=time.monotonic)
    counted: float = field(default_factory=time.monotonic)


class Scheduler:
    def __init__(
        self,
        store: Store,
        state: StateFolder,
        holdings: Holdings,
        drivers: Drivers,
        cluster: Cluster,
        metrics: Metrics,
        limits: Limits,
    ) -> None:
        self._store, self._state, self._drivers, self._cluster = store, state, drivers, cluster
        self._holdings, self._metrics, self._limits = holdings, metrics, limits
        self.watchers = Watchers()
        self.draining = threading.Event()
        self._lock = threading.Condition()
        self._queued: dict[str, Ticket] = {}
        self._running: dict[str, _Run] = {}
        self._places_held: Counter[str] = Counter()
        self._memory_bytes = machine_memory()
        metrics.queue_capacity.set(limits.queued_jobs)
        metrics.jobs.labels(JobState.QUEUED).set_function(lambda: len(self._queued))
        metrics.jobs.labels(JobState.RUNNING).set_function(lambda: len(self._running))
        metrics.oldest_queued.set_function(self._oldest_queued_seconds)
        self._reconcile()
        cluster.on_change(self._start_what_can)
        cluster.on_change(self.watchers.wake_all)

    @contextmanager
    def place_in_queue(self, owner: str) -> Iterator[None]:
        """Hold a place while a job's input is checked, or refuse at once."""
        with self._lock:
            if self.draining.is_set():
                raise shutting_down()
            waiting = Counter(ticket.owner for ticket in self._queued.values()) + self._places_held
            for count, most, whose in (
                (waiting.total(), self._limits.queued_jobs, "The queue is"),
                (waiting[owner], self._limits.queued_jobs_per_client, "Your share of the queue is"),
            ):
                if count >= most:
                    message = f"{whose} full ({most:,} jobs). Try again when some have started."
                    raise Refusal(StatusCode.RESOURCE_EXHAUSTED, "QUEUE_FULL", message, RETRY_HINT_SECONDS)
            self._places_held[owner] += 1
        try:
            yield
        finally:
            with self._lock:
                self._places_held[owner] -= 1

    def enqueue(self, ticket: Ticket) -> None:
        with self._lock:
            self._queued[ticket.id] = ticket
        self._start_what_can()

    def with_progress(self, job: Job) -> Job:
        if job.state.final:
            return job
        if run := self._running.get(job.id):
            return replace(job, progress=run.progress, findings=run.findings)
        stage = "waiting in the queue" if self._cluster.broker else "waiting for Ray"
        if (ticket := self._queued.get(job.id)) and self._is_held_back(ticket):
            stage = "waiting for you to delete finished jobs"
        return replace(job, progress=JobProgress("", stage))

    def cancel(self, job: Job) -> None:
        if not self._store.end(job.id, JobState.CANCELLED):
            return
        with self._lock:
            self._queued.pop(job.id, None)
            if run := self._running.get(job.id):
                run.stop.set()
            # Its driver must be dead before its files go.
            self._lock.wait_for(lambda: job.id not in self._running, timeout=5)
            self._queued.pop(job.id, None)
        self._tidy(job.id, JobState.CANCELLED)
        self._count_ending(job.id, job.kind, JobState.CANCELLED)

    def delete(self, job_id: str) -> None:
        """Forget a job that has ended, and remove its results."""
        self._store.delete_job(job_id)
        self._state.job(job_id).remove()
        self._holdings.release(job_id)
        self._start_what_can()

    def drain(self, seconds: float) -> None:
        """Start nothing more, let running jobs go on for a while, and leave the rest queued for the next server."""
        with self._lock:
            self.draining.set()
            self._lock.wait_for(lambda: not self._running, timeout=seconds)
            for run in self._running.values():
                run.stop.set()
            self._lock.wait_for(lambda: not self._running)

    def _reconcile(self) -> None:
        states = self._store.job_states()
        for job_id, state in states.items():
            if state.final:
                self._tidy(job_id, state)
            else:
                self._holdings.count_job(job_id)
        for ticket in self._store.unfinished():
            if states[ticket.id] is JobState.QUEUED or self._survives(ticket, "server"):
                self._queued[ticket.id] = ticket

    def _start_what_can(self) -> None:
        with self._lock:
            while (broker := self._cluster.broker) and not self.draining.is_set():
                running = [run.ticket for run in self._running.values()]
                ready = [ticket for ticket in self._queued.values() if not self._is_held_back(ticket)]
                ticket = next_to_start(ready, running, self._limits.running_jobs, self._memory_bytes)
                if ticket is None:
                    return
                run = self._running[ticket.id] = _Run(self._queued.pop(ticket.id))
                threading.Thread(target=self._see_through, args=[run, broker], name="distcar-job", daemon=True).start()

    def _is_held_back(self, ticket: Ticket) -> bool:
        """A result's size is not known in advance, and a finished fit is never thrown away. So the next one waits."""
        return self._holdings.has_too_many_results(ticket.owner)

    def _see_through(self, run: _Run, broker: str) -> None:
        ticket, again = run.ticket, True
        try:
            again = self._store.start(ticket.id) and self._record(run, self._attempt(run, broker))
        except Exception as error:
            log("job_postponed", logging.ERROR, job_id=ticket.id, trace=trace(error))
            run.stop.wait(RETRY_HINT_SECONDS)
        finally:
            with self._lock:
                del self._running[ticket.id]
                if again and not run.stop.is_set():
                    self._queued[ticket.id] = run.ticket
                self._lock.notify_all()
            self.watchers.wake(ticket.id)
            self._start_what_can()

    def _attempt(self, run: _Run, broker: str) -> Verdict | None:
        ticket, folder = run.ticket, self._state.job(run.ticket.id)
        log("job_started", job_id=ticket.id)
        self._metrics.queue_seconds.observe(time.time() - ticket.created)
        self.watchers.wake(ticket.id)
        folder.keep_only(folder.inputs, folder.checkpoints)
        started = time.monotonic()
        with self._drivers.lend(folder, ticket.estimated_bytes) as driver:
            order = Order(folder, ticket.settings, self._limits, broker)
            verdict = driver.carry_out(order, run.stop.is_set, lambda news: self._hear(run, news))
        self._hear(run, run.progress)
        if isinstance(verdict, Succeeded):
            self._metrics.job_seconds.labels(ticket.settings["kind"]).observe(time.monotonic() - started)
            self._metrics.observe_counts(verdict.counts)
            self._holdings.count_result(ticket.id)
        else:
            self._holdings.count_job(ticket.id)
        return verdict

    def _hear(self, run: _Run, news: JobProgress | Finding) -> None:
        if isinstance(news, Finding):
            run.findings += (news.text,)
        else:
            now = time.monotonic()
            self._metrics.observe_stage(run.progress.stage, now - run.heard)
            run.progress, run.heard = news, now
            if now - run.counted > RECOUNT_SECONDS:
                run.counted = now
                self._holdings.count_job(run.ticket.id)
        self.watchers.wake(run.ticket.id)

    def _record(self, run: _Run, verdict: Verdict | None) -> bool:
        """Whether the job should run again."""
        ticket = run.ticket
        match verdict:
            case Succeeded(findings, warnings):
                self._end(ticket, JobState.SUCCEEDED, None, findings, warnings)
                return False
            case Failed(failure, trace=where):
                if where:
                    log("job_error", logging.ERROR, job_id=ticket.id, trace=where)
                self._end(ticket, JobState.FAILED, failure)
                return False
            case OutOfMemory(passed_bytes, crowded):
                log("job_out_of_memory", logging.WARNING, job_id=ticket.id, bytes=passed_bytes)
                if crowded:
                    # Its estimate was too low. With this one it waits for room, and is not stopped again so soon.
                    run.ticket = replace(ticket, estimated_bytes=2 * passed_bytes)
                    return self._survives(ticket, "driver")
                failure = Failure(Cause.RESOURCES, str(out_of_memory("This job", passed_bytes)))
                self._end(ticket, JobState.FAILED, failure)
                return False
            case Crashed():
                return self._survives(ticket, "driver")
            case Interrupted():
                again = self._survives(ticket, "ray")
                run.stop.wait(PAUSE_SECONDS)
                return again
        return self._store.requeue(ticket.id)

    def _survives(self, ticket: Ticket, died: str) -> bool:
        log("job_interrupted", logging.WARNING, job_id=ticket.id, cause=died)
        checkpoints = self._state.job(ticket.id).count_checkpoints()
        if self._store.add_strikes(ticket.id, STRIKES[died], checkpoints) < MOST_STRIKES:
            self._metrics.restarts.labels(died).inc()
            return self._store.requeue(ticket.id)
        message = (
            "The processes that ran this job kept dying before it could finish a step. "
            "It has probably run out of memory: give the server more, or make the job smaller."
        )
        self._end(ticket, JobState.FAILED, Failure(Cause.RESOURCES, message))
        return False

    def _end(self, ticket: Ticket, state: JobState, failure: Failure | None, *texts: list[str]) -> None:
        if self._insist(lambda: self._store.end(ticket.id, state, failure, *texts)):
            self._count_ending(ticket.id, ticket.settings["kind"], state, failure)
            self._tidy(ticket.id, state)

    def _insist(self, write: Callable[[], bool]) -> bool:
        """A finished job is worth waiting for room to record it."""
        while True:
            try:
                return write()
            except sqlite3.OperationalError as error:
                log("store_unwritable", logging.ERROR, cause=error.sqlite_errorname)
                if self.draining.wait(RETRY_HINT_SECONDS):
                    raise

    def _count_ending(self, job_id: str, kind: str, state: JobState, failure: Failure | None = None) -> None:
        log("job_ended", job_id=job_id, state=state, cause=failure and failure.cause)
        self._metrics.ended.labels(kind, state).inc()
        if failure:
            self._metrics.failures.labels(failure.cause).inc()
        self.watchers.wake(job_id)

    def _tidy(self, job_id: str, state: JobState) -> None:
        folder = self._state.job(job_id)
        folder.keep_only(folder.result) if state is JobState.SUCCEEDED else folder.remove()
        self._holdings.count_job(job_id)

    def _oldest_queued_seconds(self) -> float:
        with self._lock:
            return max((time.time() - ticket.created for ticket in self._queued.values()), default=0.0)
