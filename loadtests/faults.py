"""Kill actors, drivers, worker nodes, the head and the server at random, and check every result.

python -m loadtests.faults --kills 25
"""

import argparse
import glob
import itertools
import json
import random
import sys
import tempfile
import time
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

from distcar.client import Client, Job, JobState
from distcar.compute import Compute, Threads
from distcar.jobs.runner import execute, prepare
from distcar.spec import JobSpec
from loadtests.processes import RayCluster, ServerProcess, kill, until
from loadtests.workload import job_spec, result_tables, write_study

VICTIMS = ("actor", "node", "head", "server", "driver")
JOBS_IN_FLIGHT = 3
MOST_DELAY_SECONDS = 1.5


@dataclass
class FaultReport:
    kills: Counter[str] = field(default_factory=Counter)
    jobs: int = 0
    restarted_jobs: int = 0
    lost_jobs: int = 0
    changed_results: int = 0
    outages_shown_by_health: int = 0
    # From a kill until some job saves a new step, by victim.
    recovery_seconds: dict[str, list[float]] = field(default_factory=dict)
    seconds: float = 0.0


class FaultRun:
    def __init__(self, cluster: RayCluster, server: ServerProcess, client: Client, specs: list[JobSpec], seed: int):
        self.cluster, self.server, self.client = cluster, server, client
        self.random = random.Random(seed)
        self.report = FaultReport()
        self.submitted: dict[str, int] = {}
        self._specs = itertools.cycle(enumerate(specs))

    def strike(self, victim: str) -> None:
        time.sleep(self.random.uniform(0, MOST_DELAY_SECONDS))
        until(self._running_jobs, "a running job")
        killed_at = getattr(self, f"_kill_{victim}")()
        self.report.kills[victim] += 1
        self.await_progress()
        self.report.recovery_seconds.setdefault(victim, []).append(round(time.monotonic() - killed_at, 1))

    def await_progress(self) -> None:
        """Return when some job has saved a new step, so that every kill lands on work under way."""

        def steps() -> set[str]:
            self._running_jobs()
            # Unlike Path.glob, this does not mind a folder that vanishes.
            return set(glob.glob("jobs/*/checkpoints*/*.zip", root_dir=self.server.state))  # noqa: PTH207

        before = steps()
        until(lambda: steps() - before, "a job to advance")

    def judge(self, expected: list[dict[str, bytes]], folder: Path) -> None:
        until(lambda: all(job.state.final for job in self.client.list()), "the last jobs to end", 600)
        jobs = {job.id: job for job in self.client.list()}
        for job_id, index in self.submitted.items():
            self.report.jobs += 1
            if job_id not in jobs or jobs[job_id].state is not JobState.SUCCEEDED:
                print(f"Lost: {jobs.get(job_id, job_id)}", file=sys.stderr)
                self.report.lost_jobs += 1
                continue
            self.report.restarted_jobs += jobs[job_id].attempts > 1
            self.report.changed_results += result_tables(self.client.fetch(job_id, folder / job_id)) != expected[index]

    def _running_jobs(self) -> list[Job]:
        unfinished = [job for job in self.client.list() if not job.state.final]
        for index, spec in itertools.islice(self._specs, max(JOBS_IN_FLIGHT - len(unfinished), 0)):
            self.submitted[self.client.submit(spec).id] = index
        return [job for job in unfinished if job.state is JobState.RUNNING]

    def _kill_actor(self) -> float:
        def busy() -> list:
            return self._running_jobs() and self.cluster.busy_actors()

        kill([self.random.choice(until(busy, "a busy actor"))])
        return time.monotonic()

    def _kill_driver(self) -> float:
        kill(self.server.drivers())
        return time.monotonic()

    def _kill_node(self) -> float:
        node, moment = self.random.randrange(1, len(self.cluster.nodes)), time.monotonic()
        self.cluster.crash_node(node)
        self.cluster.start_node(node)
        return moment

    def _kill_head(self) -> float:
        moment = time.monotonic()
        self.cluster.crash_node(0)
        until(lambda: not self.server.is_serving(), "health to show that Ray is away")
        self.report.outages_shown_by_health += self.server.is_serving("front-end")
        # A new head is a new cluster, so the other nodes are replaced too, as KubeRay would.
        self.cluster.crash()
        self.cluster.start()
        return moment

    def _kill_server(self) -> float:
        moment = time.monotonic()
        self.server.crash()
        self.server.start()
        return moment


def run_faults(folder: Path, victims: list[str], seed: int = 0) -> FaultReport:
    started = time.monotonic()
    table = write_study(folder / "zones.csv", areas=400)
    specs = [
        job_spec("car-forest", table, iterations=6, trees=300),
        job_spec("erf", table, trees=200),
        job_spec("compare", table, models=["car", "forest"], folds=5, trees=300),
    ]
    expected = [
        result_tables(execute(prepare(spec), folder / f"expected{index}", Compute(Threads())).folder)
        for index, spec in enumerate(specs)
    ]
    with RayCluster(workers=2) as cluster:
        cluster.start()
        server = ServerProcess(folder, "--ray", cluster.address, environment=cluster.environment)
        with server, Client(server.address, patience_seconds=120) as client:
            run = FaultRun(cluster, server, client, specs, seed)
            run.await_progress()
            for victim in victims:
                print(f"{time.monotonic() - started:5.0f} s: killing the {victim}", file=sys.stderr)
                run.strike(victim)
            run.judge(expected, folder)
    run.report.seconds = round(time.monotonic() - started)
    return run.report


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=25)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--keep", type=Path, help="a new folder in which to leave the state and the server's log")
    flags = parser.parse_args()
    victims = list(itertools.islice(itertools.cycle(VICTIMS), flags.kills))
    random.Random(flags.seed).shuffle(victims)
    with tempfile.TemporaryDirectory() as scratch:
        if flags.keep:
            flags.keep.mkdir(parents=True)
        report = run_faults(flags.keep or Path(scratch), victims, flags.seed)
    print(json.dumps(vars(report), indent=2))
    sys.exit(1 if report.lost_jobs or report.changed_results else 0)


if __name__ == "__main__":
    main()
