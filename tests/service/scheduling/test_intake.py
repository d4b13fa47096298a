"""What a server refuses, and what it does with jobs while Ray is away."""

import gzip
import hashlib
import json
import socket
import subprocess
import zipfile
from concurrent.futures import ThreadPoolExecutor

import geopandas
import pandas as pd
import pytest
from google.rpc import error_details_pb2
from grpc import StatusCode
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection_pb2, reflection_pb2_grpc
from grpc_status import rpc_status

from distcar.client import Client, JobState, ServerError
from distcar.errors import CancelledError, InputError
from distcar.v1 import service_pb2 as pb
from loadtests.processes import DISTCAR, until
from loadtests.workload import job_spec, write_study


@pytest.fixture
def site(site_without_ray):
    yield site_without_ray
    for name in site_without_ray.tokens:
        with site_without_ray.client(name) as client:
            for job in client.list():
                client.delete(client.cancel(job.id).id)
    assert not any((site_without_ray.server.state / "jobs").iterdir())
    assert not any((site_without_ray.server.state / "uploads").iterdir())


@pytest.fixture
def client(site):
    with site.client(patience_seconds=0) as client:
        yield client


def upload(content, name="zones.csv", size=None):
    header = pb.UploadHeader(name=name, size_bytes=len(content) if size is None else size)
    return iter([pb.UploadRequest(header=header), pb.UploadRequest(chunk=content)])


def reason(error):
    info = error_details_pb2.ErrorInfo()
    rpc_status.from_call(error).details[0].Unpack(info)
    return error.code(), info.reason


def assert_over_limit(client, spec, words):
    with pytest.raises(InputError, match=words) as caught:
        client.submit(spec)
    assert reason(caught.value.__cause__) == (StatusCode.INVALID_ARGUMENT, "LIMIT_EXCEEDED")


def test_without_ray_health_says_so_and_jobs_wait(site, client, table):
    job = client.submit(job_spec("forest", table))
    assert (job.state, job.table, job.progress.stage) == (JobState.QUEUED, "zones.csv", "waiting for Ray")
    with site.channel() as channel:
        answer = health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest(), 30)
    assert answer.status == answer.NOT_SERVING
    assert site.server.is_serving("front-end")


def test_bad_input_is_refused_at_submission_in_the_users_terms(site, client, table):
    with pytest.raises(InputError, match=r"zones\.csv.*Did you mean 'price'") as caught:
        client.submit(job_spec("forest", table, target="prise"))
    assert reason(caught.value.__cause__) == (StatusCode.INVALID_ARGUMENT, "INVALID_INPUT")
    assert str(site.server.state) not in str(caught.value)
    assert client.list() == []


def test_a_very_long_complaint_still_arrives(client, table):
    with pytest.raises(InputError, match="ü"):
        client.submit(job_spec("forest", table, target="ü" * 20_000))


@pytest.mark.parametrize(("spec", "words"), [({}, "one of predict"), ({"erf": {}}, "'table'")])
def test_an_incomplete_spec_is_refused(site, spec, words):
    error = site.refusal("SubmitJob", pb.SubmitJobRequest(spec=spec))
    assert (error.code(), words in error.details()) == (StatusCode.INVALID_ARGUMENT, True)


def test_a_repeated_request_id_returns_the_first_job(client, table):
    with ThreadPoolExecutor(2) as pool:
        at_once = list(pool.map(lambda _: client.submit(job_spec("forest", table), request_id="one").id, range(2)))
    later = client.submit(job_spec("forest", table, seed=1), request_id="one")
    assert {*at_once, later.id} == {job.id for job in client.list()} == {later.id}


@pytest.mark.parametrize(
    ("name", "changes", "words"),
    [
        ("forest", {"trees": [10, 100_001]}, "100,001 trees"),
        ("car-forest", {"iterations": 1001}, "1,001 iterations"),
        ("car-forest", {"neighbours": 1001}, "1,001 neighbours"),
        ("forest", {"mtry": list(range(1, 101)), "min_node": list(range(1, 52))}, "5,100 points"),
        ("compare", {"repeats": 1000}, "splits"),
        ("erf", {"outcome": [f"y{i}" for i in range(50)], "exposure": [f"x{i}" for i in range(41)]}, "2,050 separate"),
        ("erf", {"engine": "pymc", "draws": 10**6}, "draws"),
    ],
)
def test_limits_on_settings(client, table, name, changes, words):
    assert_over_limit(client, job_spec(name, table, **changes), words)


@pytest.mark.parametrize(
    ("rows", "columns", "words"), [(1001, 2, "1,000 rows"), (10, 51, "50 columns"), (900, 40, "20,000 cells")]
)
def test_limits_on_a_table(client, tmp_path, rows, columns, words):
    pd.DataFrame(1, range(rows), [f"c{i}" for i in range(columns)]).to_csv(tmp_path / "big.csv", index=False)
    assert_over_limit(client, job_spec("forest", tmp_path / "big.csv"), f"big.csv.*{words}")


def test_limits_on_bytes(site, client, tmp_path):
    content = b"0" * 3_000_000
    (tmp_path / "big.csv").write_bytes(content)
    assert_over_limit(client, job_spec("forest", tmp_path / "big.csv"), "3,000,000 bytes")
    (tmp_path / "big.csv.gz").write_bytes(gzip.compress(content))
    with zipfile.ZipFile(tmp_path / "big.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("big.csv", content)
    for name in ("big.csv.gz", "big.zip"):
        assert_over_limit(client, job_spec("forest", tmp_path / name), "when unpacked")
    saved = job_spec("forest", write_study(tmp_path / "zones.csv"), from_model=str(tmp_path / "big.zip"))
    assert_over_limit(client, saved, "when unpacked")
    held = [site.call("Upload", upload(content[:1_000_000])) for _ in range(2)]
    assert held[0].sha256 == hashlib.sha256(content[:1_000_000]).hexdigest()
    assert "you would hold 3,000,000" in site.refusal("Upload", upload(content[:1_000_000])).details()
    for answer in held:
        site.call("DeleteUpload", pb.DeleteUploadRequest(upload_id=answer.upload_id))


@pytest.mark.parametrize("size", [3, 5, -1])
def test_an_upload_of_another_size_than_announced_is_discarded(site, size):
    assert site.refusal("Upload", upload(b"a,b\n", size=size)).code() is StatusCode.INVALID_ARGUMENT


def test_a_full_queue_refuses_with_a_retry_hint(site, client, table):
    spec = job_spec("forest", table)
    with site.client("south", patience_seconds=0) as other:
        for who, places, words in ((client, 3, "Your share of the queue"), (other, 2, "The queue")):
            jobs = [who.submit(spec) for _ in range(places)]
            with pytest.raises(ServerError, match=f"{words} is full") as caught:
                who.submit(spec)
            assert (caught.value.code, caught.value.retry_seconds) == (StatusCode.RESOURCE_EXHAUSTED, 5)
        other.cancel(jobs[0].id)
        assert other.submit(spec).state is JobState.QUEUED


def test_the_limit_on_watches(site, client, table):
    job = client.submit(job_spec("forest", table))
    watches = [client.watch(job.id) for _ in range(4)]
    assert [next(watch).id for watch in watches] == [job.id] * 4
    assert reason(site.refusal("WatchJob", pb.WatchJobRequest(job_id=job.id)))[1] == "TOO_MANY_WATCHES"
    client.cancel(job.id)
    assert [[job.state for job in watch] for watch in watches] == [[JobState.CANCELLED]] * 4
    with pytest.raises(CancelledError):
        client.wait(job.id)


def test_lists_come_in_pages_and_only_ended_jobs_can_be_deleted(site, client, table):
    ids = [client.submit(job_spec("forest", table)).id for _ in range(3)][::-1]
    first = site.call("ListJobs", pb.ListJobsRequest(page_size=2))
    with pytest.raises(ServerError, match="Cancel it first"):
        client.delete(ids[1])
    client.cancel(ids[1])
    assert [job.id for job in client.list("cancelled")] == [ids[1]]
    client.delete(ids[1])
    second = site.call("ListJobs", pb.ListJobsRequest(page_size=2, page_token=first.next_page_token))
    assert ([job.id for job in (*first.jobs, *second.jobs)], second.next_page_token) == (ids, "")
    assert site.refusal("ListJobs", pb.ListJobsRequest(page_token="x")).code() is StatusCode.INVALID_ARGUMENT
    assert reason(site.refusal("ListFiles", pb.ListFilesRequest(job_id=ids[0])))[1] == "NO_RESULTS"


METHODS = {method.name: method for method in pb.DESCRIPTOR.services_by_name["JobService"].methods}


@pytest.mark.parametrize("method", METHODS)
def test_every_call_needs_a_token(site, method):
    request = upload(b"a") if method == "Upload" else getattr(pb, f"{method}Request")()
    assert site.refusal(method, request, name=None).code() is StatusCode.UNAUTHENTICATED


def test_a_wrong_token_or_no_tls_gets_nowhere(site):
    stranger = Client(site.server.address, "x" * 20, ca=site.folder / "ca.pem")
    with stranger, pytest.raises(InputError, match="does not know this token"):
        stranger.list()
    with Client(site.server.address, site.tokens["north"]) as plain, pytest.raises(ServerError, match="DISTCAR_CA"):
        plain.list()


def test_one_token_cannot_see_anothers_jobs_or_uploads(site, client, table):
    job = client.submit(job_spec("forest", table), request_id="same")
    about_a_job = [name for name, method in METHODS.items() if "job_id" in method.input_type.fields_by_name]
    assert len(about_a_job) == 7
    for method in about_a_job:
        error = site.refusal(method, getattr(pb, f"{method}Request")(job_id=job.id), "south")
        assert (error.code(), error.details()) == (StatusCode.NOT_FOUND, f"There is no job '{job.id}' on this server.")
    upload_id = site.call("Upload", upload(table.read_bytes())).upload_id
    spec = {"predict": {"study": {"table": {"upload_id": upload_id}}, "target": ["price"]}}
    deletion = pb.DeleteUploadRequest(upload_id=upload_id)
    assert site.refusal("SubmitJob", pb.SubmitJobRequest(spec=spec), "south").code() is StatusCode.NOT_FOUND
    assert site.refusal("DeleteUpload", deletion, "south").code() is StatusCode.NOT_FOUND
    site.call("DeleteUpload", deletion)
    with site.client("south") as other:
        assert other.list() == []
        assert other.submit(job_spec("forest", table), request_id="same").id != job.id
    assert client.get(job.id).state is JobState.QUEUED


def test_reflection_lists_the_service(site):
    with site.channel() as channel:
        (answer,) = reflection_pb2_grpc.ServerReflectionStub(channel).ServerReflectionInfo(
            iter([reflection_pb2.ServerReflectionRequest(list_services="")]),
            metadata=[("authorization", f"Bearer {site.tokens['north']}")],
        )
    assert "distcar.v1.JobService" in [service.name for service in answer.list_services_response.service]


def test_only_files_under_the_data_root_can_be_named(site, client):
    root, outside = site.folder / "data", write_study(site.folder / "outside.csv")
    write_study(root / "inside.csv")
    (root / "link.csv").symlink_to(outside)
    assert client.submit(job_spec("forest", "server:inside.csv")).table == "inside.csv"
    for path in (outside, "../outside.csv", "../data/inside.csv", "link.csv", "absent.csv", "", "a\0b", "x" * 5000):
        with pytest.raises(InputError, match="under the server's data root"):
            client.submit(job_spec("forest", f"server:{path}"))


def test_a_shapefile_travels_with_its_parts_but_they_cannot_leave_the_root(site, client, table):
    frame, path = pd.read_csv(table, dtype={"zone": str}), site.folder / "data" / "zones.shp"
    geopandas.GeoDataFrame(frame, geometry=geopandas.points_from_xy(frame.easting, frame.northing, crs=27700)).to_file(
        path
    )
    assert [client.submit(job_spec("forest", name)).table for name in (path, "server:zones.shp")] == ["zones.shp"] * 2
    path.with_suffix(".dbf").symlink_to(path.with_suffix(".dbf").rename(site.folder / "outside.dbf"))
    with pytest.raises(InputError, match="under the server's data root"):
        client.submit(job_spec("forest", "server:zones.shp"))


@pytest.mark.parametrize("name", ["../zones.csv", "a/b.csv", "a\\b.csv", "..", "", "a\nb", "x" * 300])
def test_an_uploads_name_cannot_be_a_path(site, name):
    assert "file name with no folders" in site.refusal("Upload", upload(b"a", name)).details()


@pytest.mark.parametrize("name", ["zones.vrt", "zones.geojson", "zones.gpkg", "zones.zip"])
def test_a_file_cannot_refer_to_another_file(client, table, tmp_path, name):
    # Were it followed, the job would be accepted: it points at a good table.
    layer = f'<OGRVRTLayer name="zones"><SrcDataSource>{table}</SrcDataSource></OGRVRTLayer>'
    content = f"<OGRVRTDataSource>{layer}</OGRVRTDataSource>"
    if name.endswith(".zip"):
        with zipfile.ZipFile(tmp_path / name, "w") as archive:
            archive.writestr("../zones.shp", content)
    else:
        (tmp_path / name).write_text(content)
    with pytest.raises(InputError):
        client.submit(job_spec("forest", tmp_path / name))


def test_a_file_or_a_crs_cannot_make_the_server_fetch_a_url(client, table, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as trap:
        url = f"http://127.0.0.1:{trap.getsockname()[1]}/crs"
        feature = {"type": "Feature", "properties": {"a": 1}, "geometry": {"type": "Point", "coordinates": [0, 0]}}
        layer = {
            "type": "FeatureCollection",
            "crs": {"type": "link", "properties": {"href": url}},
            "features": [feature],
        }
        (tmp_path / "linked.geojson").write_text(json.dumps(layer))
        with pytest.raises(InputError):
            client.submit(job_spec("forest", tmp_path / "linked.geojson"))
        for crs in (url, f"+init={table}:1", f"+proj=longlat +nadgrids={table}"):
            with pytest.raises(InputError, match="refers to a file or address"):
                client.submit(job_spec("forest", table, crs=crs))
        trap.setblocking(False)
        with pytest.raises(BlockingIOError):
            trap.accept()


def test_tokens_and_data_stay_out_of_the_log(site, client, table, tmp_path):
    frame = pd.read_csv(table, dtype={"zone": str})
    frame.loc[:1, "zone"] = "confidential"
    frame.to_csv(tmp_path / "repeats.csv", index=False)
    with pytest.raises(InputError, match="confidential"):
        client.submit(job_spec("forest", tmp_path / "repeats.csv"))
    job = client.submit(job_spec("forest", table))
    assert until(lambda: site.server.events("job_submitted"), "the log")[-1]["job_id"] == job.id
    log = site.server.log.read_text()
    assert not any(secret in log for secret in ("confidential", *site.tokens.values()))


def test_a_second_server_may_share_neither_the_state_nor_the_port(site, tmp_path):
    for flags, words in (
        (["--state", site.server.state, "--listen", "127.0.0.1:0"], "Another server is using"),
        (["--state", tmp_path, "--listen", site.server.address], "Cannot listen on"),
    ):
        second = subprocess.run(
            [DISTCAR, "serve", "--metrics", "off", *flags], capture_output=True, text=True, timeout=120
        )
        assert (second.returncode, words in second.stderr) == (2, True), second.stderr


def test_merged_files_arrive_apart_and_are_held_to_the_limits(client, table, tmp_path):
    zones = pd.read_csv(table, dtype={"zone": str})[["zone"]]
    for folder in ("a", "b"):
        (tmp_path / folder).mkdir()
    zones.assign(first=range(len(zones))).to_csv(first := tmp_path / "a" / "more", index=False)
    zones.assign(second=zones.index % 7).to_stata(second := tmp_path / "b" / "more", write_index=False)
    client.submit(job_spec("forest", table, merge=[first, second], features=["first", "second"], where="second!=0"))
    zones.assign(**{f"c{n}": 1 for n in range(48)}).to_csv(first, index=False)
    with pytest.raises(InputError, match=r"zones\.csv with the merged files has more than 50 columns"):
        client.submit(job_spec("forest", table, merge=[first]))
    geopandas.GeoDataFrame(zones, geometry=geopandas.points_from_xy(zones.index, zones.index), crs=27700).to_file(
        shapes := tmp_path / "z.fgb"
    )
    with pytest.raises(InputError, match=r"^z\.fgb is a FlatGeobuf, which a server does not take"):
        client.submit(job_spec("forest", table, merge=[shapes]))
