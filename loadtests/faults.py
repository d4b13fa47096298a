"""Kill processes and cut the network at random moments, and check every result.

    python -m loadtests.faults --faults 25
    sudo .venv/bin/python -m loadtests.faults --hosts --faults 100 --together 3 --keep run

With --hosts the head, each worker and the front end has a test host of its own; otherwise all are on loopback, where
there is nothing to cut. A run goes in rounds: submit three jobs, strike, and see them through. With --keep, the same
command takes a run up after its last finished round.
"""

import argparse
import glob
import itertools
import json
import math
import random
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Self

from distcar.client import Client, Job, JobState
from distcar.compute import Compute, Threads
from distcar.jobs.runner import execute, prepare
from loadtests.hosts import cut, isolate, network
from loadtests.processes import HERE, RayCluster, ServerProcess, kill, until
from loadtests.workload import job_spec, result_tables, write_study

KILLS = ("actor", "node", "head", "server", "driver")
BETWEEN_HOSTS = ("sidecar", "worker-cut", "front-cut")
# A round with no fault, to compare the others' times with.
CONTROL = "nothing"
MOST_DELAY_SECONDS = 1.5
# From too short for anything to notice, to longer than every time limit of Ray's and of the front end's.
CUT_SECONDS = (1.0, 75.0)
POLL_SECONDS = 0.2
REPORT = "report.json"


@dataclass
class FaultReport:
    faults: dict[str, int] = field(default_factory=dict)
    jobs: int = 0
    restarted_jobs: int = 0
    lost_jobs: int = 0
    changed_results: int = 0
    outages_shown_by_health: int = 0
    cut_seconds: dict[str, list[float]] = field(default_factory=dict)
    # From a fault until the jobs under way have ended, in the rounds that had no other fault. No job starts while
    # the front end is cut off, so that one is counted from the end of the cut.
    recovery_seconds: dict[str, list[float]] = field(default_factory=dict)
    rounds: int = 0
    seconds: float = 0.0

    @classmethod
    def resume(cls, folder: Path) -> Self:
        return cls(**json.loads((folder / REPORT).read_text())) if (folder / REPORT).exists() else cls()

    def save(self, folder: Path) -> None:
        (folder / f"{REPORT}.new").write_text(json.dumps(asdict(self)))
        (folder / f"{REPORT}.new").replace(folder / REPORT)


class Workload:
    """Three small jobs, and their tables as a run on threads gives them."""

    def __init__(self, folder: Path) -> None:
        table = write_study(folder / "zones.csv", areas=400)
        self.specs = [
            job_spec("car-forest", table, iterations=6, trees=300),
            job_spec("erf", table, trees=200),
            job_spec("compare", table, models=["car", "forest"], folds=5, trees=300),
        ]
        self.tables = []
        for index, spec in enumerate(self.specs):
            if not (out := folder / f"expected{index}").exists():
                execute(prepare(spec), out, Compute(Threads()))
            self.tables.append(result_tables(out))


@dataclass
class Round:
    """Each fault is a method that returns the moment from which its recovery is counted."""

    cluster: RayCluster
    server: ServerProcess
    client: Client
    workload: Workload
    report: FaultReport
    random: random.Random
    cut_seconds: Sequence[float]
    submitted: dict[str, int] = field(default_factory=dict)

    def play(self, faults: list[str]) -> None:
        """The first fault lands on work under way, and each other on the recovery from the one before."""
        self._await_progress()
        for fault in faults:
            time.sleep(self.random.uniform(0, MOST_DELAY_SECONDS))
            self._keep_busy()
            print(f"{time.strftime('%X')} round {self.report.rounds + 1}: {fault}", file=sys.stderr)
            since = getattr(self, f"_{fault.replace('-', '_')}")()
        until(lambda: not self._unfinished(), "the round's jobs to end")
        jobs = [self.client.get(job_id) for job_id in self.submitted]
        if len(faults) == 1:
            seconds = max(job.ended.timestamp() for job in jobs) - since
            self.report.recovery_seconds.setdefault(faults[0], []).append(round(max(seconds, 0), 1))
        for job in jobs:
            self._judge(job)
        self.report.faults = dict(Counter(self.report.faults) + Counter(faults))
        self.report.rounds += 1

    def _judge(self, job: Job) -> None:
        self.report.jobs += 1
        if job.state is not JobState.SUCCEEDED:
            print(f"Lost: {job}", file=sys.stderr)
            self.report.lost_jobs += 1
            return
        self.report.restarted_jobs += job.attempts > 1
        with tempfile.TemporaryDirectory() as out:
            if result_tables(self.client.fetch(job.id, out)) != self.workload.tables[self.submitted[job.id]]:
                print(f"Changed: {job}", file=sys.stderr)
                self.report.changed_results += 1

    def _unfinished(self) -> list[Job]:
        time.sleep(POLL_SECONDS)
        self.cluster.replace_lost_workers()
        return [job for job in map(self.client.get, self.submitted) if not job.state.final]

    def _keep_busy(self) -> list[Job]:
        """The jobs that are running. If all have ended, more are submitted."""
        if not (unfinished := self._unfinished()):
            self.submitted |= {self.client.submit(spec).id: index for index, spec in enumerate(self.workload.specs)}
        return [job for job in unfinished if job.state is JobState.RUNNING]

    def _await_progress(self) -> None:
        def steps() -> list[str]:
            self._keep_busy()
            # Unlike Path.glob, this does not mind a folder that vanishes.
            return glob.glob("jobs/*/checkpoints*/*.zip", root_dir=self.server.state)  # noqa: PTH207

        until(steps, "a job to save a step")

    def _nothing(self) -> float:
        return time.time()

    def _actor(self) -> float:
        kill([self.random.choice(until(lambda: self._keep_busy() and self.cluster.busy_actors(), "a busy actor"))])
        return time.time()

    def _driver(self) -> float:
        kill(until(lambda: self._keep_busy() and self.server.drivers(), "a driver"))
        return time.time()

    def _node(self) -> float:
        node, moment = self.random.choice(self.cluster.workers), time.time()
        self.cluster.crash_node(node)
        self.cluster.start_node(node)
        return moment

    def _head(self) -> float:
        moment = time.time()
        self.cluster.crash_node(0)
        until(lambda: not self.server.is_serving(), "health to show that Ray is away")
        self.report.outages_shown_by_health += self.server.is_serving("front-end")
        # The jobs under way may have finished without the head.
        self._keep_busy()
        # A new head is a new cluster, so the workers are replaced too. A front end's node must find out for itself.
        for node in self.cluster.workers:
            self.cluster.crash_node(node)
        self.cluster.start_node(0)
        self.cluster.start_node(*self.cluster.workers)
        return moment

    def _server(self) -> float:
        moment = time.time()
        self.server.crash()
        self.server.start()
        return moment

    def _sidecar(self) -> float:
        kill(until(lambda: self.cluster.raylets(-1), "the front end's node"))
        return time.time()

    def _worker_cut(self) -> float:
        host, moment = self.cluster.hosts[self.random.choice(self.cluster.workers)], time.time()
        with cut(host, [other for other in self.cluster.hosts if other != host]):
            time.sleep(self._cut_length("worker-cut"))
        return moment

    def _front_cut(self) -> float:
        with cut(self.server.host, [self.cluster.hosts[0]]):
            end = time.monotonic() + self._cut_length("front-cut")
            # Work that is under way may finish without the head, so see that some is left to wait for it.
            while time.monotonic() < end:
                self._keep_busy()
                if not self.server.is_serving("front-end"):
                    raise RuntimeError("The front end failed its probe while it was cut off from the head.")
        return time.time()

    def _cut_length(self, fault: str) -> float:
        seconds = round(self.random.uniform(*self.cut_seconds), 1)
        self.report.cut_seconds.setdefault(fault, []).append(seconds)
        return seconds


@contextmanager
def _service(folder: Path, on_hosts: bool) -> Iterator[tuple[RayCluster, ServerProcess, Client]]:
    with ExitStack() as stack:
        hosts = stack.enter_context(network(folder, ["head", "worker1", "worker2", "front"])) if on_hosts else []
        front = hosts[-1] if hosts else HERE
        cluster = stack.enter_context(RayCluster(workers=2, hosts=hosts))
        cluster.start()
        flags = ("--ray", cluster.address, "--allow-anonymous")
        server = ServerProcess(front.disk or folder, *flags, environment=cluster.environment, host=front)
        stack.enter_context(server)
        yield cluster, server, stack.enter_context(Client(f"grpc://{server.address}", patience_seconds=120))


def run_faults(
    folder: Path,
    rounds: list[list[str]],
    seed: int = 0,
    *,
    on_hosts: bool = False,
    cut_seconds: Sequence[float] = CUT_SECONDS,
    pause_after_seconds: float = math.inf,
) -> FaultReport:
    """Play the rounds that the report in `folder` does not have yet."""
    report, started = FaultReport.resume(folder), time.monotonic()
    earlier_seconds, workload = report.seconds, Workload(folder)
    with _service(folder, on_hosts) as service:
        for faults in rounds[report.rounds :]:
            Round(*service, workload, report, random.Random(f"{seed} {report.rounds}"), cut_seconds).play(faults)
            report.seconds = round(earlier_seconds + time.monotonic() - started)
            report.save(folder)
            if time.monotonic() - started > pause_after_seconds:
                break
    return report


def draw_rounds(kinds: Sequence[str], faults: int, together: int, seed: int) -> list[list[str]]:
    """As many of each kind as of any other, in a random order, and from one to `together` in a round."""
    chance = random.Random(seed)
    left = list(itertools.islice(itertools.cycle(kinds), faults))
    chance.shuffle(left)
    rounds = []
    while left:
        size = chance.randint(1, together)
        rounds.append(left[:size])
        del left[:size]
    return rounds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--faults", "--kills", type=int, default=25)
    parser.add_argument("--hosts", action="store_true", help="use separate network namespaces; needs root")
    parser.add_argument("--kinds", nargs="+", choices=[*KILLS, *BETWEEN_HOSTS, CONTROL], help="default: every fault")
    parser.add_argument("--together", type=int, default=1, help="most faults in a round")
    parser.add_argument("--cut-seconds", type=float, nargs=2, default=CUT_SECONDS, metavar=("LEAST", "MOST"))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--keep", type=Path, help="a folder for the report, the state and the logs")
    parser.add_argument(
        "--pause-after", type=float, default=math.inf, metavar="SECONDS", help="exit with 3 if not done"
    )
    flags = parser.parse_args()
    kinds = flags.kinds or [*KILLS, *(BETWEEN_HOSTS if flags.hosts else ())]
    if flags.hosts:
        isolate()
    elif needing_hosts := set(kinds) & set(BETWEEN_HOSTS):
        parser.error(f"{', '.join(sorted(needing_hosts))} cannot happen on loopback. Add --hosts.")
    rounds = draw_rounds(kinds, flags.faults, flags.together, flags.seed)
    with tempfile.TemporaryDirectory() as scratch:
        folder = (flags.keep or Path(scratch)).resolve()
        folder.mkdir(parents=True, exist_ok=True)
        options = {"cut_seconds": flags.cut_seconds, "pause_after_seconds": flags.pause_after}
        report = run_faults(folder, rounds, flags.seed, on_hosts=flags.hosts, **options)
    print(json.dumps(asdict(report), indent=2))
    sys.exit(1 if report.lost_jobs or report.changed_results else 3 if report.rounds < len(rounds) else 0)


if __name__ == "__main__":
    main()
