"""Many clients submit, follow and fetch a mix of small jobs, while another process times status calls.

python -m loadtests.load --clients 50 --jobs 500
"""

import argparse
import json
import multiprocessing
import random
import secrets
import statistics
import sys
import tempfile
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from distcar.client import Client
from distcar.compute import Compute, Threads
from distcar.compute.threads import available_cores
from distcar.errors import DistcarError
from distcar.jobs.runner import execute, prepare
from distcar.spec import JobSpec
from loadtests.processes import ServerProcess, family, until
from loadtests.workload import job_spec, result_tables, write_study

MIX = {"forest": 60, "car-forest": 25, "compare": 10, "erf": 5}
PROBE_PAUSE_SECONDS = 0.02
OVERHEAD_PAIRS = 11
MIB = 2**20


def percentiles(seconds: list[float]) -> dict[str, float]:
    values = np.percentile(seconds or [np.nan], [50, 95, 99, 100])
    return {"count": len(seconds), **dict(zip(["p50", "p95", "p99", "max"], values.round(4).tolist(), strict=True))}


def time_status_calls(address: str, token: str, job_id: str, stop: Path, most_seconds: float) -> list[float]:
    """Run in a process of its own, so that the other clients' hold on the GIL is not counted against the server."""
    seconds, deadline = [], time.monotonic() + most_seconds
    with Client(address, token, patience_seconds=0) as client:
        client.get(job_id)
        stop.with_suffix(".ready").touch()
        while not stop.exists() and time.monotonic() < deadline:
            started = time.perf_counter()
            client.get(job_id)
            seconds.append(time.perf_counter() - started)
            time.sleep(PROBE_PAUSE_SECONDS)
    return seconds


def memory_mib(server: ServerProcess) -> tuple[float, float]:
    """Of the front end, and of it with its drivers and its Ray, counting shared pages once."""
    sizes = []
    for process in family(server.process):
        with suppress(psutil.NoSuchProcess):
            memory = process.memory_full_info()
            sizes.append(getattr(memory, "pss", memory.uss) / MIB)
    return sizes[0], sum(sizes)


def measure_overhead(client: Client, spec: JobSpec, folder: Path) -> dict[str, float]:
    """One small job from spec to result folder, in this warm process and through the warm service, turn about."""
    compute, here, there = Compute(Threads()), [], []
    for pair in range(OVERHEAD_PAIRS):
        started = time.perf_counter()
        execute(prepare(spec), folder / f"here{pair}", compute)
        between = time.perf_counter()
        client.fetch(client.wait(client.submit(spec).id).id, folder / f"there{pair}")
        here.append(between - started)
        there.append(time.perf_counter() - between)
    added = [served - local for served, local in zip(there, here, strict=True)]
    medians = {"in_process": here, "through_service": there, "added": added}
    return {name: round(statistics.median(seconds), 3) for name, seconds in medians.items()}


def measure_floor(specs: dict[str, JobSpec], clients: int) -> dict[str, float]:
    """A submission returns once its input is checked, so the last of a burst cannot return before all the checks."""
    started = time.process_time()
    names = random.Random(0).choices(list(MIX), list(MIX.values()), k=clients)
    for name in names:
        prepare(specs[name])
    seconds = time.process_time() - started
    return {"one_check": round(seconds / clients, 4), "all_on_every_core": round(seconds / available_cores(), 3)}


class Load:
    def __init__(self, server: ServerProcess, specs: dict[str, JobSpec], folder: Path, most_seconds: float) -> None:
        self.server, self.specs, self.folder = server, specs, folder
        self.expected = {
            name: result_tables(execute(prepare(spec), folder / name, Compute(Threads())).folder)
            for name, spec in specs.items()
        }
        self.most_seconds = most_seconds
        # Every client makes its first submission at the same moment. Later ones are spread out by the queue.
        self.first_submit_seconds: list[float] = []
        self.later_submit_seconds: list[float] = []
        self.job_seconds: list[float] = []
        self.changed: list[str] = []

    def be_client(self, token: str, names: list[str], deadline: float) -> None:
        with Client(self.server.address, token, patience_seconds=30) as client:
            for index, name in enumerate(names):
                if time.monotonic() > deadline:
                    return
                try:
                    started = time.perf_counter()
                    job = client.submit(self.specs[name])
                    seconds = time.perf_counter() - started
                    (self.later_submit_seconds if index else self.first_submit_seconds).append(seconds)
                    out = client.fetch(client.wait(job.id).id, self.folder / job.id)
                    self.job_seconds.append(time.perf_counter() - started)
                except DistcarError as error:
                    print(f"Lost a {name} job: {error}", file=sys.stderr)
                    continue
                if result_tables(out) != self.expected[name]:
                    self.changed.append(job.id)

    def run(self, tokens: list[str], jobs: int, probed_job: str) -> dict[str, Any]:
        names = random.Random(0).choices(list(MIX), list(MIX.values()), k=jobs)
        stop, memory = self.folder / "stop", []
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as prober:
            probe = prober.submit(
                time_status_calls, self.server.address, tokens[0], probed_job, stop, self.most_seconds
            )
            until(stop.with_suffix(".ready").exists, "the prober")
            started = time.monotonic()
            # Without its server every client gives up.
            limit = threading.Timer(self.most_seconds, self.server.crash)
            limit.start()
            psutil.cpu_percent()
            try:
                with ThreadPoolExecutor(len(tokens)) as pool:
                    clients = [
                        pool.submit(self.be_client, token, names[index :: len(tokens)], started + self.most_seconds)
                        for index, token in enumerate(tokens)
                    ]
                    while not all(client.done() for client in clients):
                        if len(self.job_seconds) >= (len(memory) + 1) * jobs / 10 and len(memory) < 9:
                            memory.append(memory_mib(self.server))
                        time.sleep(0.1)
                    for client in clients:
                        client.result()
            finally:
                limit.cancel()
                stop.touch()
            seconds, busy = time.monotonic() - started, psutil.cpu_percent()
            memory.append(memory_mib(self.server))
            return {
                "clients": len(tokens),
                "jobs": jobs,
                "lost_jobs": jobs - len(self.job_seconds),
                "changed_results": len(self.changed),
                "seconds": round(seconds, 1),
                "jobs_per_minute": round(60 * len(self.job_seconds) / seconds, 1),
                "cores_busy_percent": busy,
                "status_seconds": percentiles(probe.result()),
                "submit_seconds": percentiles(self.first_submit_seconds + self.later_submit_seconds),
                "first_submit_seconds": percentiles(self.first_submit_seconds),
                "later_submit_seconds": percentiles(self.later_submit_seconds),
                "job_seconds": percentiles(self.job_seconds),
                "front_end_mib_by_tenth": [round(front) for front, _ in memory],
                "whole_service_mib_by_tenth": [round(whole) for _, whole in memory],
            }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--clients", type=int, default=50)
    parser.add_argument("--jobs", type=int, default=500)
    parser.add_argument("--most-seconds", type=float, default=1800, help="jobs not done by then count as lost")
    flags = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        tokens = [secrets.token_hex(16) for _ in range(flags.clients)]
        (folder / "tokens").write_text("".join(f"client{index}:{token}\n" for index, token in enumerate(tokens)))
        table = write_study(folder / "zones.csv")
        specs = {name: job_spec(name, table) for name in MIX}
        with (
            ServerProcess(folder, "--tokens", folder / "tokens") as server,
            Client(server.address, tokens[0]) as client,
        ):
            load = Load(server, specs, folder, flags.most_seconds)
            warming = [client.wait(job.id) for job in [client.submit(spec) for spec in specs.values()]]
            overhead = measure_overhead(client, specs["car-forest"], folder)
            floor = measure_floor(specs, flags.clients)
            report = load.run(tokens, flags.jobs, warming[0].id)
            report |= {"first_checks_seconds": floor, "small_job_seconds": overhead}
    print(json.dumps(report, indent=2))
    sys.exit(1 if report["lost_jobs"] or report["changed_results"] else 0)


if __name__ == "__main__":
    main()
