"""The calls of distcar.v1.JobService."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from grpc import ServicerContext, StatusCode

from distcar.errors import InputError
from distcar.service import results
from distcar.service.folder import StateFolder
from distcar.service.gate import caller
from distcar.service.intake import Intake
from distcar.service.logs import log
from distcar.service.messages import enum_word, job_to_message
from distcar.service.model import Job, JobState
from distcar.service.refusals import Refusal, not_found, shutting_down
from distcar.service.scheduler import RETRY_HINT_SECONDS, Scheduler
from distcar.service.settings import Limits
from distcar.service.store import Store
from distcar.service.uploads import Uploads
from distcar.v1 import results_pb2, service_pb2_grpc
from distcar.v1 import service_pb2 as pb

DEFAULT_PAGE_SIZE = 50
MOST_PAGE_SIZE = 500
# Proxies close a stream that stays silent.
WATCH_REPEAT_SECONDS = 20.0


@dataclass(frozen=True)
class JobService(service_pb2_grpc.JobServiceServicer):
    store: Store
    state: StateFolder
    uploads: Uploads
    intake: Intake
    scheduler: Scheduler
    limits: Limits

    def Upload(self, request_iterator: Iterator[pb.UploadRequest], context: ServicerContext) -> pb.UploadResponse:
        if self.scheduler.draining.is_set():
            raise shutting_down()
        first = next(request_iterator, pb.UploadRequest())
        if first.WhichOneof("part") != "header":
            raise InputError("An upload begins with its header.")
        chunks = (request.chunk for request in request_iterator)
        upload = self.uploads.receive(caller.get(), first.header.name, first.header.size_bytes, chunks)
        response = pb.UploadResponse(upload_id=upload.id, sha256=upload.sha256)
        response.expire_time.FromSeconds(int(upload.expires))
        return response

    def DeleteUpload(self, request: pb.DeleteUploadRequest, context: ServicerContext) -> pb.DeleteUploadResponse:
        self.uploads.delete(caller.get(), request.upload_id)
        return pb.DeleteUploadResponse()

    def SubmitJob(self, request: pb.SubmitJobRequest, context: ServicerContext) -> pb.SubmitJobResponse:
        job = self.intake.submit(caller.get(), request.spec, request.request_id, context.is_active)
        return pb.SubmitJobResponse(job=self._message(job))

    def GetJob(self, request: pb.GetJobRequest, context: ServicerContext) -> pb.GetJobResponse:
        return pb.GetJobResponse(job=self._message(self._job(request.job_id)))

    def ListJobs(self, request: pb.ListJobsRequest, context: ServicerContext) -> pb.ListJobsResponse:
        token = request.page_token
        if request.page_size < 0 or (token and not (token.isdecimal() and len(token) < 18)):
            raise InputError("The page size cannot be negative, and a page token must come from an earlier page.")
        size = min(request.page_size or DEFAULT_PAGE_SIZE, MOST_PAGE_SIZE)
        state = JobState(enum_word(pb.Job.State.DESCRIPTOR, request.state)) if request.state else None
        jobs = self.store.jobs(caller.get(), state, int(token) if token else None, size + 1)
        page = list(jobs)[:size]
        brief = [replace(self.scheduler.with_progress(jobs[number]), findings=(), warnings=()) for number in page]
        return pb.ListJobsResponse(
            jobs=map(job_to_message, brief), next_page_token=str(page[-1]) if len(jobs) > size else ""
        )

    def WatchJob(self, request: pb.WatchJobRequest, context: ServicerContext) -> Iterator[pb.WatchJobResponse]:
        # Each stream holds one of the server's threads.
        if len(self.scheduler.watchers) >= self.limits.watches:
            message = f"This server's limit of {self.limits.watches:,} watches is reached. Wait, or poll with GetJob."
            raise Refusal(StatusCode.RESOURCE_EXHAUSTED, "TOO_MANY_WATCHES", message, RETRY_HINT_SECONDS)
        with self.scheduler.watchers.watch(request.job_id) as news:
            context.add_callback(news.set)
            sent, sent_at = None, 0.0
            while context.is_active():
                job = self.scheduler.with_progress(self._job(request.job_id))
                if job != sent or time.monotonic() - sent_at >= WATCH_REPEAT_SECONDS:
                    yield pb.WatchJobResponse(job=job_to_message(job))
                    sent, sent_at = job, time.monotonic()
                if job.state.final:
                    return
                news.wait(WATCH_REPEAT_SECONDS)
                news.clear()

    def CancelJob(self, request: pb.CancelJobRequest, context: ServicerContext) -> pb.CancelJobResponse:
        self.scheduler.cancel(self._job(request.job_id))
        return pb.CancelJobResponse(job=self._message(self._job(request.job_id)))

    def DeleteJob(self, request: pb.DeleteJobRequest, context: ServicerContext) -> pb.DeleteJobResponse:
        job = self._job(request.job_id)
        if not job.state.final:
            message = f"Job {job.id} is still {job.state}. Cancel it first."
            raise Refusal(StatusCode.FAILED_PRECONDITION, "JOB_NOT_ENDED", message)
        self.store.delete_job(job.id)
        self.state.job(job.id).remove()
        log("job_deleted", job_id=job.id)
        return pb.DeleteJobResponse()

    def ReadTable(self, request: pb.ReadTableRequest, context: ServicerContext) -> Iterator[pb.ReadTableResponse]:
        return results.table_batches(
            self._result(request.job_id), enum_word(results_pb2.Table.DESCRIPTOR, request.table)
        )

    def ListFiles(self, request: pb.ListFilesRequest, context: ServicerContext) -> pb.ListFilesResponse:
        return pb.ListFilesResponse(files=results.list_files(self._result(request.job_id)))

    def DownloadFile(
        self, request: pb.DownloadFileRequest, context: ServicerContext
    ) -> Iterator[pb.DownloadFileResponse]:
        for chunk in results.file_chunks(self._result(request.job_id), request.name, request.offset):
            yield pb.DownloadFileResponse(chunk=chunk)

    def _job(self, job_id: str) -> Job:
        job = self.store.job(caller.get(), job_id)
        if job is None:
            raise not_found("job", job_id)
        return job

    def _message(self, job: Job) -> pb.Job:
        return job_to_message(self.scheduler.with_progress(job))

    def _result(self, job_id: str) -> Path:
        job = self._job(job_id)
        if job.state is not JobState.SUCCEEDED:
            message = f"Job {job.id} has no results: its state is '{job.state}'. {job.error or ''}"
            raise Refusal(StatusCode.FAILED_PRECONDITION, "NO_RESULTS", message.strip())
        return self.state.job(job.id).result
