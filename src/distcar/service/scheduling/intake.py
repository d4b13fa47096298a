"""From a submitted spec to a queued job. Whatever can be refused is refused here, before any fitting."""

import json
import logging
import secrets
import threading
import time
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from grpc import StatusCode

from distcar.errors import InputError
from distcar.service.messages import settings_from_message
from distcar.service.model import Cause, Job
from distcar.service.monitoring.logs import log
from distcar.service.monitoring.metrics import Metrics
from distcar.service.processes.drivers import Drivers
from distcar.service.protocol import Checked, Crashed, Failed, Order, OutOfMemory
from distcar.service.refusals import RETRY_HINT_SECONDS, Refusal, not_found, out_of_memory, over_limit, shutting_down
from distcar.service.scheduling.limits import check_spec
from distcar.service.scheduling.scheduler import Scheduler
from distcar.service.scheduling.turns import Turns
from distcar.service.settings import Limits
from distcar.service.state.folder import JobFolder, StateFolder, flush
from distcar.service.state.holdings import Holdings
from distcar.service.state.store import Store, Ticket
from distcar.service.state.uploads import Uploads
from distcar.spec import parse_spec
from distcar.spec.base import with_files
from distcar.v1 import spec_pb2

# Above this an input is large, and takes its turn as such.
SMALL_INPUT_BYTES = 2**20
CHECK_SECONDS = 900.0
MOST_REQUEST_ID_CHARACTERS = 128
MOST_SPEC_BYTES = 2**20


@dataclass(frozen=True)
class Intake:
    store: Store
    state: StateFolder
    uploads: Uploads
    holdings: Holdings
    drivers: Drivers
    scheduler: Scheduler
    metrics: Metrics
    limits: Limits
    _turns: Turns = field(default_factory=Turns)

    def earlier_job(self, owner: str, request_id: str) -> Job | None:
        if len(request_id) > MOST_REQUEST_ID_CHARACTERS:
            raise InputError(f"A request id has at most {MOST_REQUEST_ID_CHARACTERS} characters.")
        return self.store.job_of_request(owner, request_id)

    def read_spec(self, message: spec_pb2.JobSpec) -> dict[str, Any]:
        """The settings for `submit`, once they have passed every check that needs no file."""
        if message.ByteSize() > MOST_SPEC_BYTES:
            raise over_limit(f"The spec has {message.ByteSize():,} bytes; the limit is {MOST_SPEC_BYTES:,}.")
        settings = settings_from_message(message)
        check_spec(parse_spec(with_files(settings, lambda slot, _: slot)), self.limits)
        return settings

    def submit(self, owner: str, settings: dict[str, Any], request_id: str, given_up: threading.Event) -> Job:
        job_id = secrets.token_hex(8)
        folder, added = self.state.job(job_id), False
        with self.scheduler.place_in_queue(owner):
            self.holdings.open_job(owner, job_id, len(json.dumps(settings, default=str)))
            try:
                settings = with_files(settings, partial(self.uploads.place, owner, job_id))
                flush(folder.inputs, folder.path, folder.path.parent)
                cost = self._check(owner, folder, settings, given_up)
                ticket = Ticket(job_id, owner, settings, cost.seconds, cost.memory_bytes, time.time())
                added = self.store.add_job(ticket, request_id or None)
            finally:
                if not added:
                    folder.remove()
                    self.holdings.release(job_id)
            if added:
                log("job_submitted", job_id=job_id, client=owner, kind=settings["kind"])
                self.scheduler.enqueue(ticket)
        job = self.store.job(owner, job_id) if added else self.store.job_of_request(owner, request_id)
        if job is None:
            raise not_found("job", job_id)
        return job

    def _check(self, owner: str, folder: JobFolder, settings: dict[str, Any], given_up: threading.Event) -> Checked:
        def unwanted() -> bool:
            return self.scheduler.draining.is_set() or given_up.is_set()

        large = sum(path.stat().st_size for path in folder.inputs.glob("*/*")) > SMALL_INPUT_BYTES
        with self._turns.take(owner, large, unwanted), self.drivers.lend(folder) as driver:
            started = time.monotonic()
            order = Order(folder, settings, self.limits, urgent=not large)
            verdict = driver.carry_out(order, lambda: unwanted() or time.monotonic() > started + CHECK_SECONDS)
        self.metrics.observe_stage("checking the input", time.monotonic() - started)
        match verdict:
            case Checked():
                return verdict
            case Failed():
                raise _refusal(verdict)
            case OutOfMemory():
                log("check_out_of_memory", logging.WARNING, client=owner, bytes=verdict.bytes)
                if not verdict.crowded:
                    raise out_of_memory(f"Reading the input of the job on {settings['table']}", verdict.bytes)
                message = f"The server has too little memory free to read {settings['table']} just now. Try again."
                raise Refusal(StatusCode.RESOURCE_EXHAUSTED, "NO_RESOURCES", message, RETRY_HINT_SECONDS)
            case Crashed():
                log("check_crashed", logging.ERROR)
                message = f"The process that was reading {settings['table']} died. Try again, or in another format."
                raise Refusal(StatusCode.ABORTED, "CHECK_CRASHED", message)
        if unwanted():
            raise shutting_down()
        raise over_limit(f"{settings['table']} was still being read after {CHECK_SECONDS / 60:.0f} minutes.")


def _refusal(failed: Failed) -> Exception:
    message = failed.failure.message
    if failed.over_limit:
        return over_limit(message)
    if failed.failure.cause is Cause.RESOURCES:
        return Refusal(StatusCode.RESOURCE_EXHAUSTED, "NO_RESOURCES", message)
    if failed.failure.cause is Cause.INTERNAL:
        log("check_error", logging.ERROR, trace=failed.trace)
        return Refusal(StatusCode.INTERNAL, "INTERNAL", message)
    return InputError(message)
