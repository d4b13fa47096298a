"""A server and a Ray cluster as processes of their own. Only what was started here is ever signalled."""

import json
import os
import secrets
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import grpc
import psutil
from grpc_health.v1 import health_pb2, health_pb2_grpc

from distcar.compute.ray_pools import short_temp_dir
from loadtests.hosts import CHECKOUT, Host

DISTCAR = Path(sys.executable).with_name("distcar")
# Without this Ray reads 127.0.0.1 as the machine's outward address.
RAY_ON_LOOPBACK = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
HERE = Host()


def until(condition: Callable[[], Any], what: str = "a condition", seconds: float = 240) -> Any:
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"Waited {seconds:.0f} s for {what}.")
        time.sleep(0.05)
    return value


def free_address(host: Host = HERE) -> str:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"{host.address}:{probe.getsockname()[1]}"


def family(process: subprocess.Popen | None) -> list[psutil.Process]:
    if process is None or process.poll() is not None:
        return []
    parent = psutil.Process(process.pid)
    return [parent, *parent.children(recursive=True)]


def named(processes: list[psutil.Process], *words: str) -> list[psutil.Process]:
    found = []
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            if any(word in " ".join(process.cmdline()) for word in words):
                found.append(process)
    return found


def kill(processes: list[psutil.Process]) -> None:
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            process.kill()


def is_dead(process: psutil.Process) -> bool:
    try:
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def is_serving(address: str, service: str = "") -> bool:
    with grpc.insecure_channel(address, [("grpc.enable_http_proxy", 0)]) as channel:
        answer = health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest(service=service), 30)
    return answer.status == answer.SERVING


class ServerProcess:
    """`distcar serve`, which comes back on the same ports and state folder when it is started again."""

    def __init__(
        self, folder: Path, *flags: object, environment: Mapping[str, str] | None = None, host: Host = HERE
    ) -> None:
        self.host = host
        self.address, self.metrics, self.health = free_address(host), free_address(host), free_address(host)
        self.state, self.log = folder / "state", folder / "server.log"
        places = ["--state", self.state, "--listen", self.address, "--metrics", self.metrics, "--health", self.health]
        self.command = [str(word) for word in (*host.enter, DISTCAR, "serve", *places, *flags)]
        self._environment = {**os.environ, **RAY_ON_LOOPBACK, **(environment or {})}
        self.process: subprocess.Popen | None = None

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self.crash()

    def start(self) -> None:
        starts = len(self.events("listening"))
        with self.log.open("a") as log:
            self.process = process = subprocess.Popen(self.command, stderr=log, env=self._environment)
        until(lambda: len(self.events("listening")) > starts or process.poll() is not None, "the server to listen")
        if process.poll() is not None:
            raise RuntimeError(f"The server did not start:\n{self.log.read_text()}")

    def crash(self) -> None:
        """kill -9 the front end alone, and see that all it started goes with it."""
        everyone = family(self.process)
        if everyone and self.process:
            kill(self.host.own(everyone)[:1])
            self.process.wait()
            try:
                until(lambda: all(map(is_dead, everyone)), "the server's children to die", 90)
            finally:
                kill(everyone)

    def drivers(self) -> list[psutil.Process]:
        processes = named(family(self.process), "distcar.service.processes.driver")
        # The first is the template, of which the others are forks.
        return processes[1:]

    def is_serving(self, service: str = "") -> bool:
        return is_serving(self.health, service)

    def events(self, name: str) -> list[dict[str, Any]]:
        lines = self.log.read_text().split("\n")[:-1] if self.log.exists() else []
        entries = [json.loads(line) for line in lines if line.startswith("{")]
        return [entry for entry in entries if entry["event"] == name]


class RayCluster:
    """Node 0 is the head, which has no cores; each worker node has one. All are on loopback unless given `hosts`.

    A host after those of the workers is the front end's. Its node has no cores, and rejoins as its sidecar does.
    """

    def __init__(self, workers: int = 2, hosts: Sequence[Host] = ()) -> None:
        self._folder = tempfile.TemporaryDirectory(prefix="rc", dir=short_temp_dir(), ignore_cleanup_errors=True)
        self.hosts = list(hosts) or [HERE] * (1 + workers)
        self.workers = range(1, 1 + workers)
        self.address = free_address(self.hosts[0])
        self.environment = {
            "RAY_AUTH_MODE": "token",
            "RAY_AUTH_TOKEN": secrets.token_hex(32),
            "RAY_USAGE_STATS_ENABLED": "0",
            "RAY_worker_niceness": "0",
        }
        if hosts:
            self.environment |= {"RAY_TMPDIR": "/tmp", "TMPDIR": "/tmp", "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "1"}
        else:
            self.environment |= {"RAY_TMPDIR": self._folder.name, **RAY_ON_LOOPBACK}
        self.nodes: list[subprocess.Popen | None] = [None] * len(self.hosts)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        for node in range(len(self.nodes)):
            self.crash_node(node)
        self._folder.cleanup()

    def start(self) -> None:
        self.start_node(0)
        self.start_node(*range(1, len(self.nodes)))

    def start_node(self, *nodes: int) -> None:
        # Nodes that start at once on one host would choose the same names for their sockets.
        for together in [[node] for node in nodes] if self.hosts[0] == HERE else [nodes]:
            for node, log in [(node, self._launch(node)) for node in together]:
                self._await_start(node, log)

    def crash_node(self, node: int) -> None:
        kill(self.hosts[node].own(family(self.nodes[node])))
        if process := self.nodes[node]:
            process.communicate()
            self.nodes[node] = None

    def raylets(self, node: int) -> list[psutil.Process]:
        return named(family(self.nodes[node]), "--raylet_socket_name")

    def replace_lost_workers(self) -> None:
        """Ray ends a node that the head has given up for dead, and KubeRay then replaces its pod."""
        for node in self.workers:
            if not self.raylets(node):
                self.crash_node(node)
                self.start_node(node)

    def busy_actors(self) -> list[psutil.Process]:
        return named([process for node in self.nodes for process in family(node)], "ForestWorker.run", "CarWorker.run")

    def _launch(self, node: int) -> Path:
        host = self.hosts[node]
        role = "head" if node == 0 else "worker" if node in self.workers else "front"
        sidecar = [sys.executable, CHECKOUT / "deploy" / "stay_joined.py", self.address] if role == "front" else []
        program = [sys.executable, "-P", Path(__file__).with_name("ray_node.py"), role, self.address, host.address]
        log = (host.disk or Path(self._folder.name)) / f"node{node}.log"
        with log.open("w") as output:
            self.nodes[node] = subprocess.Popen(
                [*host.enter, *sidecar, *program],
                stdin=subprocess.PIPE,
                stdout=output,
                stderr=output,
                env={**os.environ, **self.environment},
            )
        return log

    def _await_start(self, node: int, log: Path) -> None:
        process = self.nodes[node]
        until(lambda: "started" in log.read_text().split("\n") or process.poll() is not None, f"Ray node {node}")
        if process.poll() is not None:
            raise RuntimeError(f"Ray node {node} did not start:\n{log.read_text()}")
