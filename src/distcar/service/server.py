"""Puts the service together, and takes it apart in the reverse order."""

import logging
import signal
import ssl
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass

import grpc
import prometheus_client
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from distcar import __version__
from distcar.errors import InputError
from distcar.service.api import JobService
from distcar.service.cluster import Cluster
from distcar.service.drivers import Drivers
from distcar.service.folder import StateFolder
from distcar.service.gate import Gate
from distcar.service.intake import Intake
from distcar.service.logs import log, log_to_stderr, trace
from distcar.service.metrics import Metrics
from distcar.service.scheduler import Scheduler
from distcar.service.settings import Settings, is_loopback, split_address
from distcar.service.store import Store
from distcar.service.tokens import Tokens
from distcar.service.uploads import Uploads
from distcar.v1 import service_pb2, service_pb2_grpc

JOB_SERVICE = service_pb2.DESCRIPTOR.services_by_name["JobService"].full_name
# The name whose health ignores Ray, for probes: without Ray the front end still takes jobs and serves results.
FRONT_END = "front-end"
SWEEP_SECONDS = 60.0
# Besides those that may be watching or waiting for their input to be checked.
SPARE_THREADS = 100
CALL_GRACE_SECONDS = 2.0

_OPTIONS = [
    # Otherwise a second server could bind the same port and take half of the calls.
    ("grpc.so_reuseport", 0),
    ("grpc.keepalive_time_ms", 30_000),
    ("grpc.keepalive_timeout_ms", 20_000),
    ("grpc.keepalive_permit_without_calls", 1),
    ("grpc.http2.min_ping_interval_without_data_ms", 5_000),
    ("grpc.http2.max_pings_without_data", 0),
]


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
    with running_server(settings):
        # The signal may land on another thread, and then wakes no one.
        while not stop.wait(0.2):
            pass
        log("draining", seconds=settings.drain_seconds)
    log("stopped")


@contextmanager
def running_server(settings: Settings) -> Iterator[Server]:
    """A server that takes calls at once; its jobs wait until Ray is up. It drains on the way out."""
    tokens, credentials = Tokens(settings.tokens), _credentials(settings)
    metrics = Metrics(settings.state)
    cluster = Cluster(settings.ray, settings.workers, metrics)
    limits = settings.limits
    with ExitStack() as stack:
        state = stack.enter_context(closing(StateFolder(settings.state)))
        store = stack.enter_context(closing(Store(state.database, make_room=state.drop_ballast)))
        state.remove_strays(store.job_states(), set(store.uploads_expiring_by(float("inf"))))
        uploads = Uploads(store, state, settings)
        threads = stack.enter_context(ThreadPoolExecutor(limits.watches + limits.queued_jobs + SPARE_THREADS))
        server = grpc.server(threads, interceptors=[Gate(tokens, metrics)], options=_OPTIONS)
        address = _bind(server, settings.listen, credentials)
        status = health.HealthServicer()
        health_address = settings.health and _serve_health(settings.health, status, stack)
        metrics_address = settings.metrics and _serve_metrics(settings.metrics, metrics, stack)

        drivers = stack.enter_context(closing(Drivers()))
        scheduler = Scheduler(store, state, drivers, cluster, metrics, limits)
        metrics.watches.set_function(lambda: len(scheduler.watchers))
        _report_health(status, cluster)
        cluster.start()
        stack.callback(cluster.close)
        stack.enter_context(_every(SWEEP_SECONDS, lambda: _sweep(store, state, uploads, settings.keep_days)))

        intake = Intake(store, state, uploads, drivers, scheduler, metrics, limits)
        service = JobService(store, state, uploads, intake, scheduler, limits)
        service_pb2_grpc.add_JobServiceServicer_to_server(service, server)
        health_pb2_grpc.add_HealthServicer_to_server(status, server)
        reflection.enable_server_reflection([JOB_SERVICE, health.SERVICE_NAME, reflection.SERVICE_NAME], server)
        server.start()
        stack.callback(lambda: server.stop(CALL_GRACE_SECONDS).wait())
        stack.callback(scheduler.drain, settings.drain_seconds)
        stack.callback(status.enter_graceful_shutdown)

        log("listening", address=address, metrics=metrics_address, health=health_address, version=__version__)
        if credentials is None and not is_loopback(address):
            log("no_tls", logging.WARNING, advice="Tokens and data cross the network in the clear. Give --tls-cert.")
        try:
            yield Server(address, metrics_address, health_address)
        except BaseException:
            scheduler.drain(0)
            raise


def _credentials(settings: Settings) -> grpc.ServerCredentials | None:
    if settings.tls_cert is None or settings.tls_key is None:
        return None
    try:
        # gRPC would say only that it cannot bind.
        ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(settings.tls_cert, settings.tls_key, password="")
    except OSError as error:
        raise InputError(
            f"{settings.tls_cert} and {settings.tls_key} are not a PEM certificate and its unencrypted key ({error})."
        ) from None
    return grpc.ssl_server_credentials([(settings.tls_key.read_bytes(), settings.tls_cert.read_bytes())])


def _bind(server: grpc.Server, address: str, credentials: grpc.ServerCredentials | None = None) -> str:
    try:
        port = server.add_secure_port(address, credentials) if credentials else server.add_insecure_port(address)
    except RuntimeError:
        raise InputError(f"Cannot listen on {address}: it is in use, or not this machine's. Choose another.") from None
    return f"{address.rpartition(':')[0]}:{port}"


def _serve_health(address: str, status: health.HealthServicer, stack: ExitStack) -> str:
    """Health alone and without TLS, which Kubernetes' probes do not speak."""
    server = grpc.server(stack.enter_context(ThreadPoolExecutor(4)), options=_OPTIONS)
    health_pb2_grpc.add_HealthServicer_to_server(status, server)
    address = _bind(server, address)
    server.start()
    stack.callback(lambda: server.stop(None).wait())
    return address


def _serve_metrics(address: str, metrics: Metrics, stack: ExitStack) -> str:
    host, port = split_address(address)
    try:
        server, _ = prometheus_client.start_http_server(port, host, metrics.registry)
    except OSError as error:
        raise InputError(f"Cannot serve metrics on {address} ({error.strerror}). Choose another --metrics.") from None
    stack.callback(server.server_close)
    stack.callback(server.shutdown)
    return f"{address.rpartition(':')[0]}:{server.server_port}"


def _report_health(status: health.HealthServicer, cluster: Cluster) -> None:
    answers = health_pb2.HealthCheckResponse

    def update() -> None:
        for name in ("", JOB_SERVICE):
            status.set(name, answers.SERVING if cluster.broker else answers.NOT_SERVING)

    status.set(FRONT_END, answers.SERVING)
    update()
    cluster.on_change(update)


def _sweep(store: Store, state: StateFolder, uploads: Uploads, keep_days: float | None) -> None:
    uploads.expire()
    if keep_days is not None:
        for job_id in store.ended_before(time.time() - keep_days * 86_400):
            store.delete_job(job_id)
            state.job(job_id).remove()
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
