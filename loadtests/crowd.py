"""One client times status calls while others crowd the server, in each of several ways.

python -m loadtests.crowd --seconds 20
"""

import argparse
import asyncio
import itertools
import json
import multiprocessing
import secrets
import sys
import tempfile
from collections import Counter
from collections.abc import Awaitable, Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import AsyncExitStack
from pathlib import Path
from typing import Any

import grpc
import psutil

from distcar.client import Client
from distcar.service.messages import spec_to_message
from distcar.service.settings import Limits
from distcar.v1 import service_pb2 as pb
from distcar.v1 import spec_pb2
from distcar.v1.service_pb2_grpc import JobServiceStub
from loadtests.load import MIB, percentiles, time_status_calls
from loadtests.processes import ServerProcess, until
from loadtests.workload import job_spec, write_study

GOAL_SECONDS = 0.1
IDLE_CALLS = 2000
IDLE_CLIENTS = 20
# A call that the server has ended is made again after this long.
REOPEN_SECONDS = 4.0
LARGE_TABLE_AREAS = 20_000
LIMITS = Limits()
GET_JOB = "/distcar.v1.JobService/GetJob"
HEALTH_CHECK = "/grpc.health.v1.Health/Check"

Metadata = list[tuple[str, str]]
Call = Callable[[], Awaitable[object]]


class Crowd:
    """Each way of crowding is a list of calls, all kept going at once."""

    def __init__(self, server: ServerProcess, tokens: list[str], folder: Path) -> None:
        self.server, self.tokens, self.folder = server, tokens, folder
        self.endings: Counter[str] = Counter()
        self.open_calls = 0
        self._connections = AsyncExitStack()

    async def nobody(self) -> list[Call]:
        return []

    async def idle_calls_with_tokens(self) -> list[Call]:
        return await self._idle(GET_JOB, map(_metadata, self.tokens))

    async def idle_calls_without_a_token(self) -> list[Call]:
        return await self._idle(GET_JOB, [[]] * IDLE_CLIENTS)

    async def idle_health_calls(self) -> list[Call]:
        return await self._idle(HEALTH_CHECK, [[]] * IDLE_CLIENTS)

    async def one_client_at_all_its_limits(self) -> list[Call]:
        """Its jobs fill the cores and its share of the queue, its watches are open, and its calls never pause."""
        stub, metadata = JobServiceStub(await self._connect()), _metadata(self.tokens[0])
        large = write_study(self.folder / "large.csv", LARGE_TABLE_AREAS)
        with Client(self.server.address, self.tokens[0]) as client:
            done = client.wait(client.submit(job_spec("forest", large, trees=10)).id).id

        def upload(content: bytes) -> Awaitable[pb.UploadResponse]:
            header = pb.UploadHeader(name="zones.csv", size_bytes=len(content))
            chunks = (pb.UploadRequest(chunk=content[start : start + MIB]) for start in range(0, len(content), MIB))
            return stub.Upload(itertools.chain([pb.UploadRequest(header=header)], chunks), metadata=metadata)

        table = spec_pb2.InputFile(upload_id=(await upload((self.folder / "zones.csv").read_bytes())).upload_id)
        endless = job_spec("car-forest", "zones.csv", trees=20_000, iterations=1000)
        submission = pb.SubmitJobRequest(spec=spec_to_message(endless, lambda _: table))
        jobs: list[str] = []

        async def fill_queue() -> None:
            while True:
                jobs.append((await stub.SubmitJob(submission, metadata=metadata)).job.id)

        await asyncio.gather(*(fill_queue() for _ in range(3)), return_exceptions=True)
        if len(jobs) < LIMITS.queued_jobs_per_client:
            raise RuntimeError(f"Only {len(jobs)} jobs were queued.")

        async def read(stream: Any) -> None:
            async for _ in stream:
                pass

        async def upload_and_delete() -> None:
            upload_id = (await upload(bytes(4 * MIB))).upload_id
            await stub.DeleteUpload(pb.DeleteUploadRequest(upload_id=upload_id), metadata=metadata)

        kinds: list[Call] = [
            upload_and_delete,
            lambda: stub.SubmitJob(submission, metadata=metadata),
            lambda: stub.GetJob(pb.GetJobRequest(job_id=done), metadata=metadata),
            lambda: stub.ListJobs(pb.ListJobsRequest(page_size=500), metadata=metadata),
            lambda: read(
                stub.ReadTable(pb.ReadTableRequest(job_id=done, table="TABLE_PREDICTIONS"), metadata=metadata)
            ),
            lambda: read(
                stub.DownloadFile(pb.DownloadFileRequest(job_id=done, name="predictions.csv"), metadata=metadata)
            ),
        ]

        def watch() -> Awaitable[None]:
            return read(stub.WatchJob(pb.WatchJobRequest(job_id=jobs[0]), metadata=metadata))

        return [
            *itertools.islice(itertools.cycle(kinds), LIMITS.calls_per_client),
            *[watch] * LIMITS.watches_per_client,
        ]

    async def measure(
        self, way: str, seconds: float, probe: Callable[[Path], Awaitable[list[float]]]
    ) -> dict[str, Any]:
        front_end, stop = psutil.Process(self.server.process.pid), self.folder / way
        self.endings.clear()
        async with self._connections:
            tasks = [asyncio.create_task(self._repeat(call)) for call in await getattr(self, way)()]
            await asyncio.sleep(REOPEN_SECONDS if tasks else 0)
            timing = probe(stop)
            await asyncio.to_thread(until, stop.with_suffix(".ready").exists, "the prober", 60)
            await asyncio.sleep(seconds)
            stop.touch()
            report = {
                "status_seconds": percentiles(await timing),
                "open_calls": self.open_calls,
                "ended_calls": dict(self.endings),
                "front_end_serving": await asyncio.to_thread(self.server.is_serving, "front-end"),
                "front_end_threads": front_end.num_threads(),
                "front_end_mib": round(front_end.memory_info().rss / MIB),
            }
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
        return report

    async def _connect(self) -> grpc.aio.Channel:
        options = [("grpc.enable_http_proxy", 0), ("grpc.use_local_subchannel_pool", 1)]
        return await self._connections.enter_async_context(grpc.aio.insecure_channel(self.server.address, options))

    async def _idle(self, method: str, callers: Iterable[Metadata]) -> list[Call]:
        """They begin evenly over `REOPEN_SECONDS`, and each that is refused comes back in its turn."""
        calls: list[Call] = []
        for metadata in callers:
            begin = (await self._connect()).stream_unary(method)
            for _ in range(IDLE_CALLS // IDLE_CLIENTS):
                pauses = itertools.chain([REOPEN_SECONDS * len(calls) / IDLE_CALLS], itertools.repeat(REOPEN_SECONDS))
                calls.append(
                    self._after_pauses(pauses, lambda begin=begin, metadata=metadata: begin(metadata=metadata))
                )
        return calls

    def _after_pauses(self, pauses: Iterator[float], call: Call) -> Call:
        async def paused() -> None:
            self.open_calls -= 1
            try:
                await asyncio.sleep(next(pauses))
            finally:
                self.open_calls += 1
            await call()

        return paused

    async def _repeat(self, call: Call) -> None:
        while True:
            self.open_calls += 1
            try:
                await call()
                self.endings["OK"] += 1
            except grpc.RpcError as error:
                self.endings[error.code().name] += 1
            finally:
                self.open_calls -= 1


def _metadata(token: str) -> Metadata:
    return [("authorization", f"Bearer {token}")]


# The last leaves its jobs running.
WAYS = (
    "nobody",
    "idle_calls_with_tokens",
    "idle_calls_without_a_token",
    "idle_health_calls",
    "one_client_at_all_its_limits",
)


async def run_crowds(folder: Path, ways: list[str], seconds: float) -> dict[str, Any]:
    own_token, *tokens = (secrets.token_hex(16) for _ in range(1 + IDLE_CLIENTS))
    (folder / "tokens").write_text("".join(f"client{n}:{token}\n" for n, token in enumerate([own_token, *tokens])))
    with (
        ServerProcess(folder, "--tokens", folder / "tokens") as server,
        Client(server.address, own_token) as client,
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as prober,
    ):
        job = client.wait(client.submit(job_spec("forest", write_study(folder / "zones.csv"))).id)

        def probe(stop: Path) -> Awaitable[list[float]]:
            timing = prober.submit(time_status_calls, server.address, own_token, job.id, stop, 2 * seconds)
            return asyncio.wrap_future(timing)

        crowd = Crowd(server, tokens, folder)
        try:
            return {way: await crowd.measure(way, seconds, probe) for way in WAYS if way in ways}
        finally:
            # Without its server a prober that is stuck gives up.
            server.crash()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=20, help="of timing, for each way")
    parser.add_argument("--ways", nargs="+", choices=WAYS, default=WAYS)
    flags = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        report = asyncio.run(run_crowds(Path(scratch), flags.ways, flags.seconds))
    print(json.dumps(report, indent=2))
    sys.exit(0 if all(way["status_seconds"]["p99"] < GOAL_SECONDS for way in report.values()) else 1)


if __name__ == "__main__":
    main()
