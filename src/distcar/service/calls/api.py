"""The calls of distcar.v1.JobService. They run on the event loop, so whatever blocks goes to a caller's lane."""

import asyncio
import threading
import time
from collections.abc import AsyncIterator, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar

from grpc import StatusCode
from grpc.aio import ServicerContext

from distcar.errors import InputError
from distcar.service import results
from distcar.service.calls.callers import Lane, in_thread
from distcar.service.calls.gate import caller
from distcar.service.messages import enum_word, job_to_message
from distcar.service.model import Job, JobState
from distcar.service.monitoring.logs import log
from distcar.service.refusals import Refusal, not_found, shutting_down
from distcar.service.scheduling.intake import Intake
from distcar.service.scheduling.scheduler import Scheduler
from distcar.service.state.folder import StateFolder
from distcar.service.state.store import Store
from distcar.service.state.uploads import Uploads
from distcar.v1 import results_pb2, service_pb2_grpc
from distcar.v1 import service_pb2 as pb

T = TypeVar("T")

DEFAULT_PAGE_SIZE = 50
MOST_PAGE_SIZE = 500
# Proxies close a stream that stays silent.
WATCH_REPEAT_SECONDS = 20.0


@dataclass(frozen=True)
class JobCalls(service_pb2_grpc.JobServiceServicer):
    store: Store
    state: StateFolder
    uploads: Uploads
    intake: Intake
    scheduler: Scheduler

    async def Upload(self, requests: AsyncIterator[pb.UploadRequest], context: ServicerContext) -> pb.UploadResponse:
        if self.scheduler.draining.is_set():
            raise shutting_down()
        first = await anext(requests, pb.UploadRequest())
        if first.WhichOneof("part") != "header":
            raise InputError("An upload begins with its header.")
        client, cleanup = caller.get(), ExitStack()
        receiving = self.uploads.receiving(client.name, first.header.name, first.header.size_bytes)
        try:
            arrival = await client.transfers.run(cleanup.enter_context, receiving)
            async for request in requests:
                await client.transfers.run(arrival.write, request.chunk)
            upload = await client.transfers.run(self.uploads.keep, arrival)
        finally:
            await in_thread(cleanup.close)
        response = pb.UploadResponse(upload_id=upload.id, sha256=upload.sha256)
        response.expire_time.FromSeconds(int(upload.expires))
        return response

    async def DeleteUpload(self, request: pb.DeleteUploadRequest, context: ServicerContext) -> pb.DeleteUploadResponse:
        client = caller.get()
        await client.transfers.run(self.uploads.delete, client.name, request.upload_id)
        return pb.DeleteUploadResponse()

    async def SubmitJob(self, request: pb.SubmitJobRequest, context: ServicerContext) -> pb.SubmitJobResponse:
        client, given_up = caller.get(), threading.Event()
        job = await client.lookups.run(self.intake.earlier_job, client.name, request.request_id)
        if job is None:
            settings = await client.lookups.run(self.intake.read_spec, request.spec)
            # This can take minutes, so it has no lane. The places in the queue bound its threads.
            job = await in_thread(
                self.intake.submit, client.name, settings, request.request_id, given_up, on_cancel=given_up.set
            )
        return pb.SubmitJobResponse(job=self._message(job))

    async def GetJob(self, request: pb.GetJobRequest, context: ServicerContext) -> pb.GetJobResponse:
        return pb.GetJobResponse(job=self._message(await self._job(request.job_id)))

    async def ListJobs(self, request: pb.ListJobsRequest, context: ServicerContext) -> pb.ListJobsResponse:
        client = caller.get()
        return await client.lookups.run(self._page, client.name, request)

    async def WatchJob(
        self, request: pb.WatchJobRequest, context: ServicerContext
    ) -> AsyncIterator[pb.WatchJobResponse]:
        with self.scheduler.watchers.watch(request.job_id) as news:
            sent, sent_at = None, 0.0
            while True:
                job = self.scheduler.with_progress(await self._job(request.job_id))
                if job != sent or time.monotonic() - sent_at >= WATCH_REPEAT_SECONDS:
                    yield pb.WatchJobResponse(job=job_to_message(job))
                    sent, sent_at = job, time.monotonic()
                if job.state.final:
                    return
                with suppress(TimeoutError):
                    async with asyncio.timeout(WATCH_REPEAT_SECONDS):
                        await news.wait()
                news.clear()

    async def CancelJob(self, request: pb.CancelJobRequest, context: ServicerContext) -> pb.CancelJobResponse:
        await caller.get().transfers.run(self.scheduler.cancel, await self._job(request.job_id))
        return pb.CancelJobResponse(job=self._message(await self._job(request.job_id)))

    async def DeleteJob(self, request: pb.DeleteJobRequest, context: ServicerContext) -> pb.DeleteJobResponse:
        job = await self._job(request.job_id)
        if not job.state.final:
            message = f"Job {job.id} is still {job.state}. Cancel it first."
            raise Refusal(StatusCode.FAILED_PRECONDITION, "JOB_NOT_ENDED", message)
        await caller.get().transfers.run(self.scheduler.delete, job.id)
        log("job_deleted", job_id=job.id)
        return pb.DeleteJobResponse()

    async def ReadTable(
        self, request: pb.ReadTableRequest, context: ServicerContext
    ) -> AsyncIterator[pb.ReadTableResponse]:
        folder = await self._result(request.job_id)
        batches = results.table_batches(
            folder, enum_word(results_pb2.Table.DESCRIPTOR, request.table).replace("-", "_")
        )
        while (batch := await _next(caller.get().lookups, batches)) is not None:
            yield batch

    async def ListFiles(self, request: pb.ListFilesRequest, context: ServicerContext) -> pb.ListFilesResponse:
        folder = await self._result(request.job_id)
        return pb.ListFilesResponse(files=await caller.get().transfers.run(results.list_files, folder))

    async def DownloadFile(
        self, request: pb.DownloadFileRequest, context: ServicerContext
    ) -> AsyncIterator[pb.DownloadFileResponse]:
        chunks = results.file_chunks(await self._result(request.job_id), request.name, request.offset)
        while (chunk := await _next(caller.get().transfers, chunks)) is not None:
            yield pb.DownloadFileResponse(chunk=chunk)

    async def _job(self, job_id: str) -> Job:
        client = caller.get()
        job = await client.lookups.run(self.store.job, client.name, job_id)
        if job is None:
            raise not_found("job", job_id)
        return job

    async def _result(self, job_id: str) -> Path:
        job = await self._job(job_id)
        if job.state is not JobState.SUCCEEDED:
            message = f"Job {job.id} has no results: its state is '{job.state}'. {job.error or ''}"
            raise Refusal(StatusCode.FAILED_PRECONDITION, "NO_RESULTS", message.strip())
        return self.state.job(job.id).result

    def _page(self, owner: str, request: pb.ListJobsRequest) -> pb.ListJobsResponse:
        token = request.page_token
        if request.page_size < 0 or (token and not (token.isdecimal() and len(token) < 18)):
            raise InputError("The page size cannot be negative, and a page token must come from an earlier page.")
        size = min(request.page_size or DEFAULT_PAGE_SIZE, MOST_PAGE_SIZE)
        state = JobState(enum_word(pb.Job.State.DESCRIPTOR, request.state)) if request.state else None
        jobs = self.store.jobs(owner, state, int(token) if token else None, size + 1)
        page = list(jobs)[:size]
        brief = [replace(self.scheduler.with_progress(jobs[number]), findings=(), warnings=()) for number in page]
        return pb.ListJobsResponse(
            jobs=map(job_to_message, brief), next_page_token=str(page[-1]) if len(jobs) > size else ""
        )

    def _message(self, job: Job) -> pb.Job:
        return job_to_message(self.scheduler.with_progress(job))


async def _next(lane: Lane, parts: Iterator[T]) -> T | None:
    return await lane.run(lambda: next(parts, None))
