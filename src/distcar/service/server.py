"""Puts the service together, and takes it apart in the reverse order."""

import logging
import resource
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from functools import partial

import grpc
from grpc_health.v1 import health_pb2_grpc
from grpc_health.v1.health import SERVICE_NAME as HEALTH_SERVICE
from grpc_reflection.v1alpha import reflection

from distcar import __version__
from distcar.service.calls.api import JobCalls
from distcar.service.calls.gate import Gate
from distcar.service.calls.health import JOB_SERVICE, Health
from distcar.service.calls.ports import EventLoop, grpc_port, most_connections, read_credentials
from distcar.service.calls.tokens import ANONYMOUS, Tokens
from distcar.service.monitoring.logs import log, log_to_stderr, trace
from distcar.service.monitoring.metrics import Metrics
from distcar.service.monitoring.scrapes import metrics_port
from distcar.service.processes.cluster import Cluster
from distcar.service.processes.drivers import Drivers
from distcar.service.scheduling.intake import Intake
from distcar.service.scheduling.scheduler import Scheduler
from distcar.service.settings import Settings, is_loopback
from distcar.service.state.folder import StateFolder
from distcar.service.state.holdings import Holdings
from distcar.service.state.store import Store
from distcar.service.state.uploads import Uploads
from distcar.v1 import service_pb2_grpc

SWEEP_SECONDS = 60.0
# Besides those that may be waiting for their input to be checked.
SPARE_THREADS = 200
# A call needs the GIL several times, and by default waits 5 ms each time for any thread that is busy.
SWITCH_SECONDS = 0.0005
# The usual limit of 1,024 suits only programs that use select().
OPEN_FILES = 65_536


@dataclass(frozen=True)
class Server:
    """Where it listens, with any port of 0 filled in."""

    address: str
    metrics: str | None
    health: str | None


def serve(settings: Settings) -> None:
    """Run until SIGTERM or SIGINT, then drain."""
    stop = threading.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: stop.set())
    log_to_stderr()
    sys.setswitchinterval(SWITCH_SECONDS)
    _allow_open_files()
    with running_server(settings):
        # The signal may land on another thread, and then wakes no one.
        while not stop.wait(0.2):
            pass
        log("draining", seconds=settings.drain_seconds)
    log("stopped")


@contextmanager
def running_server(settings: Settings) -> Iterator[Server]:
    """A server that takes calls at once; its jobs wait until Ray is up. It drains on the way out."""
    tokens, credentials = Tokens(settings.tokens), read_credentials(settings)
    metrics = Metrics(settings.state)
    cluster = Cluster(settings.ray, settings.workers, metrics)
    limits = settings.limits
    with ExitStack() as stack:
        state = stack.enter_context(closing(StateFolder(settings.state)))
        store = stack.enter_context(closing(Store(state.database, make_room=state.drop_ballast)))
        state.remove_strays(store.job_states(), store.upload_owners())
        holdings = Holdings(store, state, limits.held_upload_bytes)
        uploads = Uploads(store, state, holdings, settings)
        drivers = stack.enter_context(closing(Drivers(limits.job_memory_bytes)))
        scheduler = Scheduler(store, state, holdings, drivers, cluster, metrics, limits)
        metrics.watches.set_function(lambda: len(scheduler.watchers))
        stack.enter_context(_every(SWEEP_SECONDS, lambda: _sweep(store, state, uploads, scheduler, settings.keep_days)))
        intake = Intake(store, state, uploads, holdings, drivers, scheduler, metrics, limits)
        service = JobCalls(store, state, uploads, intake, scheduler)

        loop = stack.enter_context(closing(EventLoop(limits.queued_jobs + SPARE_THREADS)))
        health = Health(lambda: store.job(ANONYMOUS, ""), most_connections())
        loop.start(health.keep_trying())
        cluster.on_change(lambda: loop.soon(health.set_ray, cluster.broker is not None))
        gate = Gate(tokens, limits, metrics)
        add_all = partial(_add_services, service, health)
        address = stack.enter_context(grpc_port(loop, settings.listen, gate, limits, add_all, credentials))
        # Health alone and without TLS, which Kubernetes' probes do not speak.
        add_health = partial(health_pb2_grpc.add_HealthServicer_to_server, health)
        health_address = settings.health and stack.enter_context(
            grpc_port(loop, settings.health, gate, limits, add_health)
        )
        metrics_address = settings.metrics and stack.enter_context(metrics_port(settings.metrics, metrics.registry))

        cluster.start()
        stack.callback(cluster.close)
        stack.callback(scheduler.drain, settings.drain_seconds)
        stack.callback(loop.soon, health.set_draining)

        log("listening", address=address, metrics=metrics_address, health=health_address, version=__version__)
        if credentials is None and not is_loopback(address):
            log("no_tls", logging.WARNING, advice="Tokens and data cross the network in the clear. Give --tls-cert.")
        try:
            yield Server(address, metrics_address, health_address)
        except BaseException:
            scheduler.drain(0)
            raise


def _allow_open_files() -> None:
    allowed, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = OPEN_FILES if most == resource.RLIM_INFINITY else min(OPEN_FILES, most)
    if allowed != resource.RLIM_INFINITY and allowed < wanted:
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, most))


def _add_services(service: JobCalls, health: Health, server: grpc.aio.Server) -> None:
    service_pb2_grpc.add_JobServiceServicer_to_server(service, server)
    health_pb2_grpc.add_HealthServicer_to_server(health, server)
    reflection.enable_server_reflection([JOB_SERVICE, HEALTH_SERVICE, reflection.SERVICE_NAME], server)


def _sweep(store: Store, state: StateFolder, uploads: Uploads, scheduler: Scheduler, keep_days: float | None) -> None:
    uploads.expire()
    if keep_days is not None:
        for job_id in store.ended_before(time.time() - keep_days * 86_400):
            scheduler.delete(job_id)
            log("job_expired", job_id=job_id)
    state.hold_ballast()


@contextmanager
def _every(seconds: float, chore: Callable[[], None]) -> Iterator[None]:
    """Do the chore now, and then again and again in the background."""
    done = threading.Event()

    def attempt() -> None:
        try:
            chore()
        except Exception as error:
            log("sweep_error", logging.ERROR, trace=trace(error))

    def repeat() -> None:
        while not done.wait(seconds):
            attempt()

    attempt()
    thread = threading.Thread(target=repeat, name="distcar-sweep", daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
