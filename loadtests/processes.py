"""A server and a Ray cluster as processes of their own. Only what was started here is ever signalled."""

import json
import os
import secrets
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import grpc
import psutil
from grpc_health.v1 import health_pb2, health_pb2_grpc

from distcar.compute.ray_pools import short_temp_dir

DISTCAR = Path(sys.executable).with_name("distcar")
# Without this Ray reads 127.0.0.1 as the machine's outward address.
RAY_ON_LOOPBACK = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}


def until(condition: Callable[[], Any], what: str = "a condition", seconds: float = 240) -> Any:
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"Waited {seconds:.0f} s for {what}.")
        time.sleep(0.05)
    return value


def free_address() -> str:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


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

    def __init__(self, folder: Path, *flags: object, environment: Mapping[str, str] | None = None) -> None:
        self.address, self.metrics, self.health = free_address(), free_address(), free_address()
        self.state, self.log = folder / "state", folder / "server.log"
        places = ["--state", self.state, "--listen", self.address, "--metrics", self.metrics, "--health", self.health]
        self.command = [str(word) for word in (DISTCAR, "serve", *places, *flags)]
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
            self.process.kill()
            self.process.wait()
            try:
                until(lambda: all(map(is_dead, everyone)), "the server's children to die", 90)
            finally:
                kill(everyone)

    def drivers(self) -> list[psutil.Process]:
        processes = named(family(self.process), "distcar.service.driver")
        # The first is the template, of which the others are forks.
        return processes[1:]

    def is_serving(self, service: str = "") -> bool:
        return is_serving(self.health, service)

    def events(self, name: str) -> list[dict[str, Any]]:
        lines = self.log.read_text().split("\n")[:-1] if self.log.exists() else []
        entries = [json.loads(line) for line in lines if line.startswith("{")]
        return [entry for entry in entries if entry["event"] == name]


class RayCluster:
    """Node 0 is the head, which has no cores; each worker node has one."""

    def __init__(self, workers: int = 2) -> None:
        self._folder = tempfile.TemporaryDirectory(prefix="rc", dir=short_temp_dir(), ignore_cleanup_errors=True)
        self.address = free_address()
        self.environment = {
            "RAY_TMPDIR": self._folder.name,
            "RAY_AUTH_MODE": "token",
            "RAY_AUTH_TOKEN": secrets.token_hex(32),
            "RAY_USAGE_STATS_ENABLED": "0",
            **RAY_ON_LOOPBACK,
            "RAY_worker_niceness": "0",
        }
        self.nodes: list[subprocess.Popen | None] = [None] * (1 + workers)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.crash()
        self._folder.cleanup()

    def start(self) -> None:
        for node in range(len(self.nodes)):
            self.start_node(node)

    def start_node(self, node: int) -> None:
        command = [
            sys.executable,
            "-P",
            Path(__file__).with_name("ray_node.py"),
            "worker" if node else "head",
            self.address,
        ]
        log = Path(self._folder.name) / f"node{node}.log"
        with log.open("w") as output:
            self.nodes[node] = process = subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=output, stderr=output, env={**os.environ, **self.environment}
            )
        until(lambda: "started" in log.read_text().split("\n") or process.poll() is not None, f"Ray node {node}")
        if process.poll() is not None:
            raise RuntimeError(f"Ray node {node} did not start:\n{log.read_text()}")

    def crash_node(self, node: int) -> None:
        kill(family(self.nodes[node]))
        if process := self.nodes[node]:
            process.communicate()
            self.nodes[node] = None

    def crash(self) -> None:
        for node in range(len(self.nodes)):
            self.crash_node(node)

    def busy_actors(self) -> list[psutil.Process]:
        return named([process for node in self.nodes for process in family(node)], "ForestWorker.run", "CarWorker.run")
