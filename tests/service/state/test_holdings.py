"""All that a client keeps on the server counts against `held_upload_bytes`."""

import shutil
import time
from contextlib import closing

import grpc
import pytest

from distcar.client import Client, JobState
from distcar.errors import InputError
from distcar.service.calls.tokens import ANONYMOUS
from distcar.service.server import running_server
from distcar.service.settings import Limits, Settings
from distcar.service.state.folder import StateFolder
from distcar.service.state.store import Store, Ticket
from distcar.v1 import service_pb2 as pb
from loadtests.workload import job_spec


@pytest.fixture
def site(site_without_ray):
    """Its clients may hold 2,500,000 bytes."""
    yield site_without_ray
    for name in site_without_ray.tokens:
        with site_without_ray.client(name) as client:
            for job in client.list():
                client.delete(client.cancel(job.id).id)


@pytest.fixture(scope="module")
def padded_table(table, tmp_path_factory):
    """Of a little over 900,000 bytes."""
    header, *rows = table.read_text().splitlines()
    path = tmp_path_factory.mktemp("padded") / "zones.csv"
    path.write_text("\n".join([f"{header},remark", *(f"{row},{'x' * 6000}" for row in rows)]))
    return path


def upload(site, content):
    header = pb.UploadHeader(name="zones.csv", size_bytes=len(content))
    return site.call("Upload", iter([pb.UploadRequest(header=header), pb.UploadRequest(chunk=content)])).upload_id


@pytest.mark.parametrize("source", ["upload", "data root"])
def test_the_inputs_of_queued_jobs_count_until_the_jobs_end(site, padded_table, source):
    shutil.copy(padded_table, site.folder / "data" / "padded.csv")
    spec = job_spec("forest", padded_table if source == "upload" else "server:padded.csv")
    with site.client() as north, site.client("south") as south:
        first, _ = north.submit(spec), north.submit(spec)
        with pytest.raises(InputError, match=r"you would hold 2,8\d\d,\d\d\d bytes .* limit is 2,500,000"):
            north.submit(spec)
        assert south.submit(spec).state is JobState.QUEUED
        north.cancel(first.id)
        assert north.submit(spec).state is JobState.QUEUED


def test_an_upload_that_serves_many_jobs_counts_once(site, padded_table):
    upload_id = upload(site, padded_table.read_bytes())
    study = {"table": {"upload_id": upload_id}, "id": "zone"}
    spec = {"predict": {"study": study, "target": ["price"], "model": "MODEL_LINEAR"}}
    for _ in range(3):
        site.call("SubmitJob", pb.SubmitJobRequest(spec=spec))
    site.call("DeleteUpload", pb.DeleteUploadRequest(upload_id=upload_id))
    second = upload(site, bytes(1_000_000))
    with pytest.raises(grpc.RpcError, match="you would hold 2,9"):
        upload(site, bytes(1_000_000))
    site.call("DeleteUpload", pb.DeleteUploadRequest(upload_id=second))


def test_empty_uploads_are_not_free(site):
    uploads = [upload(site, bytes(size)) for size in (1_000_000, 1_000_000, 480_000, 0)]
    with pytest.raises(grpc.RpcError, match="you would hold"):
        upload(site, b"")
    for upload_id in uploads:
        site.call("DeleteUpload", pb.DeleteUploadRequest(upload_id=upload_id))


def test_a_server_counts_what_an_earlier_one_left(tmp_path, absent_ray, table):
    with closing(StateFolder(tmp_path)) as state, closing(Store(state.database)) as store:
        for name, part in (("finished", "result"), ("queued", "inputs"), ("interrupted", "checkpoints")):
            store.add_job(Ticket(name, ANONYMOUS, {"kind": "erf", "table": "zones.csv"}, 1, 1, time.time()), None)
            getattr(state.job(name), part).mkdir(parents=True)
            (getattr(state.job(name), part) / "file").write_bytes(bytes(1_000_000))
        store.end("finished", JobState.SUCCEEDED)
        store.add_upload("upload", ANONYMOUS, "a.csv", 1_000_000, time.time() + 3600)
        (state.uploads / "upload").write_bytes(bytes(1_000_000))

    limits = Limits(held_upload_bytes=4_000_000)
    settings = Settings(tmp_path, listen="127.0.0.1:0", metrics=None, ray=absent_ray, limits=limits)
    complaint = r"hold 4,0\d\d,\d\d\d bytes .*\(1,000,000 of them results\)"
    with (
        running_server(settings) as server,
        Client(server.address) as client,
        pytest.raises(InputError, match=complaint),
    ):
        client.submit(job_spec("forest", table))
