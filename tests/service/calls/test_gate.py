"""Callers who send nothing, read nothing or open too much cost only themselves."""

import asyncio
import socket
import urllib.request
from contextlib import AsyncExitStack, ExitStack, closing

import grpc
import psutil
import pytest
from google.rpc import error_details_pb2, status_pb2
from grpc import StatusCode

from distcar.client import JobState
from distcar.service.state.store import Store
from distcar.v1 import service_pb2 as pb
from distcar.v1.service_pb2_grpc import JobServiceStub
from loadtests.processes import until
from loadtests.workload import job_spec

SERVICE = "/distcar.v1.JobService"
HEALTH_CHECK = "/grpc.health.v1.Health/Check"
# Only a failing test waits this long.
WAIT_SECONDS = 20


@pytest.fixture(scope="module")
def site(site_without_ray):
    return site_without_ray


@pytest.fixture(scope="module")
def strict_site(new_site, absent_ray):
    site = new_site(absent_ray, silence_seconds=1, calls_per_client=2, watches_per_client=2)
    with site.server:
        yield site


async def reason(call):
    async with asyncio.timeout(WAIT_SECONDS):
        details = (await call.trailing_metadata())["grpc-status-details-bin"]
    info = error_details_pb2.ErrorInfo()
    status_pb2.Status.FromString(details).details[0].Unpack(info)
    return await call.code(), info.reason


def silent_call(site, channel, method, name=None):
    return channel.stream_stream(method)(metadata=site.metadata(name))


@pytest.mark.parametrize(
    ("method", "name", "left_open", "refusal"),
    [
        (f"{SERVICE}/GetJob", None, 0, "UNAUTHENTICATED"),
        (f"{SERVICE}/Upload", "north", 100, "TOO_MANY_CALLS"),
        (HEALTH_CHECK, None, 128, "TOO_MANY_CALLS"),
    ],
)
def test_2000_calls_that_send_nothing_keep_no_one_else_out(site, method, name, left_open, refusal):
    async def flood():
        threads, calls = psutil.Process(site.server.process.pid).num_threads(), []
        async with AsyncExitStack() as stack:
            for _ in range(5):
                channel = await stack.enter_async_context(site.channel(grpc.aio))
                calls += [silent_call(site, channel, method, name) for _ in range(400)]
                await calls[-1].wait_for_connection()
            with site.channel() as channel:
                listing = JobServiceStub(channel).ListJobs
                page = await asyncio.to_thread(listing, pb.ListJobsRequest(), WAIT_SECONDS, site.metadata("south"))
            assert page == pb.ListJobsResponse()

            def settled():
                return sum(not call.done() for call in calls) == left_open

            await asyncio.to_thread(until, settled, "the refusals", WAIT_SECONDS)
            assert {(await reason(call))[1] for call in calls if call.done()} == {refusal}
            assert await asyncio.to_thread(site.server.is_serving, "front-end")
            assert psutil.Process(site.server.process.pid).num_threads() < threads + 20

    asyncio.run(flood())


def test_silent_connections_to_the_metrics_port_do_not_pile_up(site):
    host, port = site.server.metrics.split(":")
    with ExitStack() as stack:
        first, *_ = (stack.enter_context(socket.create_connection((host, port), WAIT_SECONDS)) for _ in range(17))
        assert first.recv(1) == b""
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(f"http://{site.server.metrics}/metrics", timeout=WAIT_SECONDS) as response:
            assert b"distcar_rpcs_total" in response.read()


@pytest.mark.parametrize("requests", [[], [b"\xff"]])
def test_a_missing_or_garbled_request_is_the_callers_mistake(site, requests):
    with site.channel() as channel, pytest.raises(grpc.RpcError) as caught:
        channel.stream_unary(f"{SERVICE}/GetJob")(iter(requests), WAIT_SECONDS, site.metadata("north"))
    assert caught.value.code() is StatusCode.INVALID_ARGUMENT


def test_silence_ends_a_call_and_frees_what_it_held(strict_site):
    site = strict_site

    async def fall_silent():
        async with site.channel(grpc.aio) as channel:
            upload = JobServiceStub(channel).Upload(metadata=site.metadata("north"))
            await upload.write(pb.UploadRequest(header=pb.UploadHeader(name="zones.csv", size_bytes=10)))
            await upload.write(pb.UploadRequest(chunk=b"half."))
            calls = [
                upload,
                silent_call(site, channel, f"{SERVICE}/GetJob", "north"),
                silent_call(site, channel, f"{SERVICE}/WatchJob", "north"),
                silent_call(site, channel, HEALTH_CHECK),
            ]
            return {await reason(call) for call in calls}

    assert asyncio.run(fall_silent()) == {(StatusCode.DEADLINE_EXCEEDED, "SILENT_CALL")}
    assert not any((site.server.state / "uploads").iterdir())


def test_a_connection_that_never_speaks_is_closed(strict_site):
    host, port = strict_site.server.address.split(":")
    with socket.create_connection((host, port), WAIT_SECONDS) as connection:
        assert connection.recv(1) == b""


def test_a_download_that_is_not_read_is_ended(strict_site, table):

    site = strict_site
    with site.client() as client:
        job = client.submit(job_spec("forest", table))
    with closing(Store(site.server.state / "jobs.sqlite")) as store:
        store.end(job.id, JobState.SUCCEEDED)
    model = site.server.state / "jobs" / job.id / "result" / "model.distcar"
    model.parent.mkdir()
    model.write_bytes(bytes(8 * 2**20))

    def is_open():
        return str(model) in [file.path for file in psutil.Process(site.server.process.pid).open_files()]

    with site.channel(options=[("grpc.http2.bdp_probe", 0)]) as channel:
        request = pb.DownloadFileRequest(job_id=job.id, name=model.name)
        download = JobServiceStub(channel).DownloadFile(request, WAIT_SECONDS, site.metadata("north"))
        until(is_open, "the download to begin", WAIT_SECONDS)
        until(lambda: not is_open(), "the server to give up", WAIT_SECONDS)
        with pytest.raises(grpc.RpcError, match="read no message for 1 s"):
            list(download)


def test_a_client_with_all_its_watches_open_can_still_cancel_and_others_can_watch(strict_site, table):
    with strict_site.client() as north, strict_site.client("south", patience_seconds=0) as south:
        job = north.submit(job_spec("forest", table))
        watches = [north.watch(job.id) for _ in range(2)]
        assert [next(watch).id for watch in watches] == [job.id] * 2
        assert "Your limit of 2 watches" in strict_site.refusal("WatchJob", pb.WatchJobRequest(job_id=job.id)).details()
        other = south.submit(job_spec("forest", table))
        assert next(south.watch(other.id)).id == other.id
        north.cancel(job.id)
        assert [[job.state for job in watch] for watch in watches] == [["cancelled"]] * 2


def test_the_client_waits_for_a_place_for_its_call(strict_site):
    async def crowd_out():
        async with strict_site.channel(grpc.aio) as channel:
            with strict_site.client() as client:
                client.list()
                calls = [silent_call(strict_site, channel, f"{SERVICE}/GetJob", "north") for _ in range(3)]
                await next(asyncio.as_completed(map(reason, calls)))
                with pytest.warns(match="You have 2 calls open"):
                    return await asyncio.to_thread(client.list, "running")

    assert asyncio.run(crowd_out()) == []
