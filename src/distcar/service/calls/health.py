"""The standard health service, whose answers come from trying what a client's call needs."""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable
from contextlib import suppress

import grpc
import psutil
from grpc_health.v1 import health_pb2_grpc
from grpc_health.v1.health_pb2 import HealthCheckRequest, HealthCheckResponse

from distcar.service.monitoring.logs import log
from distcar.service.refusals import not_found
from distcar.v1 import service_pb2

JOB_SERVICE = service_pb2.DESCRIPTOR.services_by_name["JobService"].full_name
# The name whose health ignores Ray, for probes: without Ray the front end still takes jobs and serves results.
FRONT_END = "front-end"
TRIAL_PAUSE_SECONDS = 1.0
TRIAL_SECONDS = 5.0


class Health(health_pb2_grpc.HealthServicer):
    """It runs on the event loop that serves every other call, so it falls silent if that does.

    grpc_health's own servicer holds a lock while it writes to a watcher, so one that read nothing would keep the
    status from ever changing.
    """

    def __init__(self, look_up: Callable[[], object], most_connections: int) -> None:
        self._look_up, self._most_connections = look_up, most_connections
        self._trouble: str | None = None
        self._has_ray, self._draining = False, False
        self._changed = asyncio.Event()

    async def Check(self, request: HealthCheckRequest, context: grpc.aio.ServicerContext) -> HealthCheckResponse:
        status = self._status(request.service)
        if status == HealthCheckResponse.SERVICE_UNKNOWN:
            raise not_found("service", request.service)
        return HealthCheckResponse(status=status)

    async def Watch(
        self, request: HealthCheckRequest, context: grpc.aio.ServicerContext
    ) -> AsyncIterator[HealthCheckResponse]:
        sent = None
        while True:
            changed = self._changed
            if (status := self._status(request.service)) != sent:
                yield HealthCheckResponse(status=(sent := status))
            await changed.wait()

    def set_ray(self, has_ray: bool) -> None:
        self._has_ray = has_ray
        self._announce()

    def set_draining(self) -> None:
        self._draining = True
        self._announce()

    async def keep_trying(self) -> None:
        """Take a thread and read the store, as a status call does, again and again."""
        while True:
            trial = asyncio.get_running_loop().run_in_executor(None, self._find_trouble)
            with suppress(TimeoutError):
                await asyncio.wait_for(asyncio.shield(trial), TRIAL_SECONDS)
            if not trial.done():
                self._set_trouble(f"reading the job store has taken over {TRIAL_SECONDS:g} s")
            self._set_trouble(await trial)
            await asyncio.sleep(TRIAL_PAUSE_SECONDS)

    def _find_trouble(self) -> str | None:
        try:
            self._look_up()
            # gRPC does not tell how many connections it has, but each is an open file.
            if psutil.Process().num_fds() >= self._most_connections:
                return f"about {self._most_connections:,} connections are open, and no more are accepted"
        except Exception as error:
            return f"reading the job store failed ({type(error).__name__})"
        return None

    def _set_trouble(self, trouble: str | None) -> None:
        if trouble != self._trouble:
            log("front_end_down", logging.ERROR, cause=trouble) if trouble else log("front_end_up")
            self._trouble = trouble
            self._announce()

    def _status(self, name: str) -> int:
        if name not in ("", JOB_SERVICE, FRONT_END):
            return HealthCheckResponse.SERVICE_UNKNOWN
        serving = not self._trouble and not self._draining and (self._has_ray or name == FRONT_END)
        return HealthCheckResponse.SERVING if serving else HealthCheckResponse.NOT_SERVING

    def _announce(self) -> None:
        self._changed.set()
        self._changed = asyncio.Event()
