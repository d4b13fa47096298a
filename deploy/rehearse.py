"""Run the commands of the manifests' containers, put a job through them, and replace the head under them.

    sudo .venv/bin/python -m deploy.rehearse

The commands keep their ports, paths and host names. Each pod is a test host, with no route beyond the others. When
this script ends, the kernel ends everything on them.
"""

import os
import secrets
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import trustme
import yaml

from distcar.client import Client
from loadtests.hosts import Host, isolate, network
from loadtests.processes import family, is_serving, kill, until
from loadtests.workload import job_spec, write_study

DEPLOY = Path(__file__).parent
HEAD = "distcar-ray-head-svc"
RAY_STARTED = "Ray runtime started"
STAND_INS = Path("/run/bin")
# Stands in for the `ray` command. It keeps Ray from asking which cloud it is on, and tells it its pod's address.
RAY_COMMAND = f"""#!{sys.executable}
import os
from ray._private import services
from ray.scripts.scripts import main
from distcar.compute.ray_pools import without_api_server
services.node_ip_address_from_perspective = lambda address=None: os.environ["POD_ADDRESS"]
with without_api_server():
    main()
"""


@dataclass
class Container:
    name: str
    pod: Host
    command: list[str]
    environment: dict[str, str]

    def start(self, sign_of_life: str) -> None:
        print(f"{self.name}: {' '.join(self.command)}", flush=True)
        self._log = self.pod.disk / f"{self.name}.log"
        environment = self.environment | {"POD_ADDRESS": self.pod.address, "HOME": str(self.pod.disk)}
        with self._log.open("w") as output:
            command = [*self.pod.enter, *self.command]
            self._process = subprocess.Popen(command, stdout=output, stderr=output, env=environment)
        until(lambda: self.has_said(sign_of_life), f"the {self.name} to start")

    def has_said(self, words: str, times: int = 1) -> bool:
        """A container that has exited would make its pod unready, so that fails the rehearsal."""
        if self._process.poll() is not None:
            sys.exit(f"{self._log.read_text()}\nThe {self.name} exited with {self._process.returncode}.")
        return self._log.read_text().count(words) >= times

    def crash(self) -> None:
        kill(self.pod.own(family(self._process)))
        self._process.wait()

    def stop(self, seconds: float) -> None:
        self.pod.own(family(self._process))[0].terminate()
        if status := self._process.wait(seconds):
            sys.exit(f"{self._log.read_text()}\nThe {self.name} answered SIGTERM with {status}.")


def mount_volumes(folder: Path, token: str) -> None:
    """The volumes, the secrets and an empty list of host names, which the pods inherit."""
    (folder / "hosts").touch()
    Host().run("mount", "--bind", folder / "hosts", "/etc/hosts")
    for path in ("/run", "/var/lib"):
        Host().run("mount", "-t", "tmpfs", "tmpfs", path)
    mounted = Path("/run/secrets/distcar")
    for path in (mounted / "tokens", mounted / "tls", STAND_INS):
        path.mkdir(parents=True)
    (STAND_INS / "ray").write_text(RAY_COMMAND)
    (STAND_INS / "ray").chmod(0o700)
    (mounted / "tokens" / "tokens").write_text(f"rehearsal:{token}\n")
    authority = trustme.CA()
    certificate = authority.issue_cert("distcar")
    authority.cert_pem.write_to_path(folder / "ca.pem")
    certificate.cert_chain_pems[0].write_to_path(mounted / "tls" / "tls.crt")
    certificate.private_key_pem.write_to_path(mounted / "tls" / "tls.key")


def containers(cluster: dict[str, Any], front_end: dict[str, Any], pods: list[Host]) -> list[Container]:
    """The head, a worker, the sidecar and the server. KubeRay writes the first two's commands itself."""
    ray_token = secrets.token_hex(32)
    image = {name: os.environ[name] for name in ("PYTHONPATH", "NUMBA_CACHE_DIR") if name in os.environ} | {
        "PATH": os.pathsep.join(map(str, [STAND_INS, DEPLOY, Path(sys.executable).parent, os.environ["PATH"]])),
        "PYTHONUNBUFFERED": "1",
        "RAY_USAGE_STATS_ENABLED": "0",
    }

    def environment(container: dict[str, Any]) -> dict[str, str]:
        return image | {variable["name"]: variable.get("value", ray_token) for variable in container.get("env", [])}

    def by_kuberay(name: str, pod: Host, group: dict[str, Any], *flags: str) -> Container:
        parameters = [f"--{name}={value}" for name, value in group["rayStartParams"].items()]
        token = {"RAY_AUTH_MODE": cluster["authOptions"]["mode"], "RAY_AUTH_TOKEN": ray_token}
        (container,) = group["template"]["spec"]["containers"]
        return Container(name, pod, ["ray", "start", "--block", *flags, *parameters], environment(container) | token)

    (sidecar,), (server,) = front_end["initContainers"], front_end["containers"]
    return [
        by_kuberay("head", pods[0], cluster["headGroupSpec"], "--head", "--no-monitor"),
        by_kuberay("worker", pods[1], cluster["workerGroupSpecs"][0], f"--address={HEAD}:6379"),
        Container("sidecar", pods[2], sidecar["command"], environment(sidecar)),
        Container("server", pods[2], server["command"], environment(server)),
    ]


def rehearse(folder: Path) -> None:
    token = secrets.token_hex(16)
    mount_volumes(folder, token)
    cluster = yaml.safe_load((DEPLOY / "kubernetes" / "ray-cluster.yaml").read_text())["spec"]
    stateful_set = next(yaml.safe_load_all((DEPLOY / "kubernetes" / "front-end.yaml").read_text()))
    front_end = stateful_set["spec"]["template"]["spec"]
    probe = front_end["containers"][0]["readinessProbe"]["grpc"]
    spec = job_spec("forest", write_study(folder / "zones.csv"))
    with network(folder, ["head", "worker", "front-end"]) as pods:
        (folder / "hosts").write_text(f"127.0.0.1 localhost\n{pods[0].address} {HEAD}\n{pods[2].address} distcar\n")
        head, worker, sidecar, server = containers(cluster, front_end, pods)

        def ready_until(container: Container, words: str, times: int) -> None:
            def said() -> bool:
                if not (sidecar.has_said("") and is_serving(f"distcar:{probe['port']}", probe["service"])):
                    sys.exit("The readiness probe failed.")
                return container.has_said(words, times)

            until(said, f"the {container.name} to say '{words}'")

        print("The front end starts before there is a head.")
        sidecar.start("")
        server.start("listening")
        for node in (head, worker):
            node.start(RAY_STARTED)
        ready_until(server, "ray_up", 1)
        with Client("distcar:50051", token, ca=folder / "ca.pem") as client:
            findings = client.wait(client.submit(spec).id).findings
            print("The head dies. The pod must stay ready, take a job, and run it when there is a new head.")
            for node in (head, worker):
                node.crash()
            ready_until(server, "ray_down", 1)
            job = client.submit(spec)
            for node in (head, worker):
                node.start(RAY_STARTED)
            ready_until(sidecar, RAY_STARTED, 2)
            ready_until(server, "job_ended", 2)
            if client.wait(job.id).findings != findings:
                sys.exit("The two jobs' findings differ.")
        for container in (server, sidecar):
            container.stop(front_end["terminationGracePeriodSeconds"])
        print(*findings, "The rehearsal passed.", sep="\n")


if __name__ == "__main__":
    isolate()
    with tempfile.TemporaryDirectory() as scratch:
        rehearse(Path(scratch))
