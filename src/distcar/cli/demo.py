"""`distcar demo`: two jobs on data that libpysal ships. On Linux they take the whole path, through gRPC and Ray."""

import importlib.util
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import click

from distcar.cli.display import say
from distcar.errors import DistcarError, InputError
from distcar.jobs.folder import SUMMARY, check_destination, read_summary
from distcar.jobs.settings import read_job_file

HIDE_EVERY = 5
RAY_PATIENCE_SECONDS = 240.0

# name: (what is asked, the job file)
JOBS = {
    "prediction": (
        "House prices in Baltimore, 1978 (Dubin 1992): every fifth price is hidden, and CAR-Forest predicts it.",
        """\
kind = "predict"
table = "baltimore.csv"
id = "STATION"
coords = ["X", "Y"]
target = "PRICE"
model = "car-forest"
trees = 300
""",
    ),
    "exposure-response": (
        "Deaths at ages 25 to 64 around Tokyo, 1990 (Nakaya and others 2005): do they rise with unemployment?",
        """\
kind = "erf"
table = "tokyo.csv"
id = "municipality"
geometry = "tokyo.gpkg"
outcome = "deaths"
expected = "expected"
exposure = "unemployment"
confounders = ["professionals", "home_owners", "over_65"]
trees = 300
""",
    ),
}
_TOKYO_COLUMNS = {
    "IDnum0": "municipality",
    "db2564": "deaths",
    "eb2564": "expected",
    "UNEMP": "unemployment",
    "OCC_TEC": "professionals",
    "OWNH": "home_owners",
    "POP65": "over_65",
}


@click.command()
@click.option(
    "--out",
    metavar="DIR",
    type=click.Path(path_type=Path),
    default="distcar-demo",
    show_default=True,
    help="Folder for the inputs and results. An earlier demo's are replaced.",
)
def demo(out: Path) -> None:
    """Run a prediction job and an exposure-response job on real data.

    On Linux they go through a service on an embedded Ray, and elsewhere they run in this process.
    """
    for name in JOBS:
        if (out / name).is_dir() and any((out / name).iterdir()) and not _holds_a_demo(out / name):
            raise InputError(f"{out / name} holds files that are not an earlier demo's. Choose another --out.")
        check_destination(out / name, overwrite=True)
    job_files = write_inputs(out / "inputs")
    with (_through_the_service if sys.platform == "linux" else _in_this_process)(job_files) as finish:
        for name, (question, _) in JOBS.items():
            say()
            say(question)
            finish(name, out / name)
    say()
    say(f"The data and job files are in {out / 'inputs'}. Next: distcar check {job_files['prediction']}")


@contextmanager
def _through_the_service(job_files: dict[str, Path]) -> Iterator[Callable[[str, Path], None]]:
    """Gives a function that sees the job of a name through, into a folder, and prints its findings."""
    from distcar.cli.remote import follow
    from distcar.client import Client
    from distcar.service.server import running_server
    from distcar.service.settings import Settings

    say("Starting the service and Ray on this machine.", err=True)
    with (
        tempfile.TemporaryDirectory(prefix="distcar-demo-") as state,
        running_server(Settings(state=Path(state), listen="127.0.0.1:0", metrics=None)) as server,
        Client(server.address) as client,
    ):
        submitted = {name: client.submit(read_job_file(path)) for name, path in job_files.items()}
        _wait_for_ray(server.address, job_files["prediction"])
        yield lambda name, out: follow(client, submitted[name].id, out, overwrite=True)


@contextmanager
def _in_this_process(job_files: dict[str, Path]) -> Iterator[Callable[[str, Path], None]]:
    from distcar.cli.fit import run_here

    say("Running the jobs in this process, since the service needs Linux. The results are the same.", err=True)
    yield lambda name, out: run_here(read_job_file(job_files[name]), out, overwrite=True, ray=None, workers=None)


def write_inputs(folder: Path) -> dict[str, Path]:
    """Write the demo's tables, boundaries and job files. Returns each job's file."""
    import geopandas
    import pandas as pd

    examples = _examples()
    folder.mkdir(parents=True, exist_ok=True)
    houses = geopandas.read_file(examples / "baltim" / "baltim.shp", ignore_geometry=True)
    houses.loc[HIDE_EVERY - 1 :: HIDE_EVERY, "PRICE"] = None
    houses.to_csv(folder / "baltimore.csv", index=False, float_format="%g")
    deaths = pd.read_csv(examples / "tokyo" / "Tokyomortality.csv")
    deaths[list(_TOKYO_COLUMNS)].rename(columns=_TOKYO_COLUMNS).to_csv(folder / "tokyo.csv", index=False)
    boundaries = geopandas.read_file(examples / "tokyo" / "tokyomet262.shp", columns=["AreaID"])
    boundaries.rename(columns={"AreaID": "municipality"}).to_file(folder / "tokyo.gpkg")
    _write_panel(examples, folder)
    for name, (_, text) in JOBS.items():
        (folder / f"{name}.toml").write_text(text, encoding="utf-8")
    return {name: folder / f"{name}.toml" for name in JOBS}


def _write_panel(examples: Path, folder: Path) -> None:
    """Sudden infant deaths in North Carolina (Cressie 1993), for the manual's example."""
    import geopandas
    import pandas as pd

    counties = geopandas.read_file(examples / "sids2" / "sids2.shp").rename(columns={"NAME": "county"})
    counties[["county", "geometry"]].set_crs(4267, allow_override=True).to_file(folder / "carolina.gpkg")
    periods = [
        counties[["county"]].assign(years=years, deaths=counties[f"SID{code}"], births=counties[f"BIR{code}"])
        for code, years in (("74", "1974-1978"), ("79", "1979-1984"))
    ]
    pd.concat(periods).to_csv(folder / "carolina.csv", index=False, float_format="%.0f")


def _wait_for_ray(address: str, job_file: Path) -> None:
    """A service goes on trying to start Ray for ever, which suits a server but not somebody at a terminal."""
    import grpc
    from grpc_health.v1 import health_pb2, health_pb2_grpc

    deadline = time.monotonic() + RAY_PATIENCE_SECONDS
    with grpc.insecure_channel(address, options=[("grpc.enable_http_proxy", 0)]) as channel:
        ask = health_pb2_grpc.HealthStub(channel).Check
        while ask(health_pb2.HealthCheckRequest()).status != health_pb2.HealthCheckResponse.SERVING:
            if time.monotonic() > deadline:
                raise DistcarError(
                    f"Ray did not start in {RAY_PATIENCE_SECONDS:.0f} seconds; the machine may be too busy. Jobs "
                    f"also run without it: distcar run {job_file} --out DIR. Add --ray local to see Ray's own error."
                )
            time.sleep(0.2)


def _examples() -> Path:
    """Found without importing libpysal, which takes seconds."""
    package = importlib.util.find_spec("libpysal")
    if package is None or package.origin is None:
        raise DistcarError("The demo's data come with libpysal, which is not installed. Run: pip install libpysal")
    return Path(package.origin).parent / "examples"


def _holds_a_demo(folder: Path) -> bool:
    """Only the demo's own results are replaced unasked."""
    return (folder / SUMMARY).exists() and read_summary(folder)["spec"]["table"] in ("baltimore.csv", "tokyo.csv")
