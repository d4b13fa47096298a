"""Run the commands of the manifests' containers as local processes, and one job through them.

    sudo .venv/bin/python -m deploy.rehearse

The commands keep their ports, paths and host names, so they run in Linux namespaces of their own, whose only network
is loopback. When this script ends, the kernel ends everything in them.
"""

import os
import secrets
import subprocess
import sys
import tempfile
from pathlib import Path

import trustme
import yaml

from distcar.client import Client
from loadtests.processes import RAY_ON_LOOPBACK, is_serving, until
from loadtests.workload import job_spec, write_study

MANIFESTS = Path(__file__).with_name("kubernetes")
NAMESPACES = ["unshare", "--net", "--mount", "--uts", "--pid", "--fork", "--mount-proc", "--kill-child"]
# Stands in for the `ray` command, and only tells it that this machine's address is 127.0.0.1.
RAY_ON_LOOPBACK_COMMAND = f"""#!{sys.executable}
from ray._private import ray_constants, services
from ray.scripts.scripts import main
ray_constants.ENABLE_RAY_CLUSTER = True
services.node_ip_address_from_perspective = lambda address=None: "127.0.0.1"
main()
"""


def lay_out_the_pod(folder: Path, token: str) -> None:
    """The host names, the volumes and the secrets."""
    (folder / "hosts").write_text("127.0.0.1 localhost pod distcar distcar-ray-head-svc\n")
    (folder / "ray").write_text(RAY_ON_LOOPBACK_COMMAND)
    (folder / "ray").chmod(0o700)
    # A head that finds this in its home does not ask the clouds' metadata addresses where it is.
    (folder / "ray_bootstrap_config.yaml").write_text("{}")
    Path("/tmp/ray").mkdir(exist_ok=True)
    volumes = [["mount", "-t", "tmpfs", "tmpfs", path] for path in ("/run", "/var/lib", "/tmp/ray")]
    for command in (
        ["ip", "link", "set", "lo", "up"],
        ["hostname", "pod"],
        ["mount", "--bind", folder / "hosts", "/etc/hosts"],
        *volumes,
    ):
        subprocess.run(command, check=True)
    mounted = Path("/run/secrets/distcar")
    for name in ("tokens", "tls"):
        (mounted / name).mkdir(parents=True)
    (mounted / "tokens" / "tokens").write_text(f"rehearsal:{token}\n")
    authority = trustme.CA()
    certificate = authority.issue_cert("distcar")
    authority.cert_pem.write_to_path(folder / "ca.pem")
    certificate.cert_chain_pems[0].write_to_path(mounted / "tls" / "tls.crt")
    certificate.private_key_pem.write_to_path(mounted / "tls" / "tls.key")


def kuberay_command(group: dict, *flags: str) -> list[str]:
    """KubeRay writes the head's and the workers' commands itself, from `rayStartParams`."""
    return [
        "ray",
        "start",
        "--block",
        *flags,
        *(f"--{name}={value}" for name, value in group["rayStartParams"].items()),
    ]


def rehearse(folder: Path) -> None:
    token = secrets.token_hex(16)
    lay_out_the_pod(folder, token)
    cluster = yaml.safe_load((MANIFESTS / "ray-cluster.yaml").read_text())["spec"]
    pod = next(yaml.safe_load_all((MANIFESTS / "front-end.yaml").read_text()))["spec"]["template"]["spec"]
    (sidecar,), (server,) = pod["initContainers"], pod["containers"]
    environment = {
        "PATH": f"{folder}:{Path(sys.executable).parent}:{os.defpath}",
        "HOME": str(folder),
        "PYTHONUNBUFFERED": "1",
    }
    environment |= {"RAY_USAGE_STATS_ENABLED": "0", **RAY_ON_LOOPBACK}
    environment |= {variable["name"]: variable.get("value") or secrets.token_hex(32) for variable in server["env"]}

    def start(name: str, command: list[str], sign_of_life: str) -> subprocess.Popen:
        print(f"{name}: {' '.join(command)}", flush=True)
        log = folder / f"{name}.log"
        with log.open("w") as output:
            process = subprocess.Popen(command, stdout=output, stderr=output, env=environment)
        until(lambda: sign_of_life in log.read_text() or process.poll() is not None, name)
        if process.poll() is not None:
            sys.exit(log.read_text())
        return process

    # Here the pods share one address, and so must not all claim Ray's usual worker ports.
    any_ports = ("--min-worker-port=0", "--max-worker-port=0")
    joining = "--address=distcar-ray-head-svc:6379"
    start("head", kuberay_command(cluster["headGroupSpec"], "--head", *any_ports), "Ray runtime started")
    start("worker", kuberay_command(cluster["workerGroupSpecs"][0], joining, *any_ports), "Ray runtime started")
    start("sidecar", sidecar["command"], "Ray runtime started")
    front_end = start("server", server["command"], "ray_up")

    probe = server["readinessProbe"]["grpc"]
    if not is_serving(f"127.0.0.1:{probe['port']}", probe["service"]):
        sys.exit("The readiness probe failed.")
    with Client("distcar:50051", token, ca=folder / "ca.pem") as client:
        print(*client.wait(client.submit(job_spec("forest", write_study(folder / "zones.csv"))).id).findings, sep="\n")
    front_end.terminate()
    sys.exit(front_end.wait(pod["terminationGracePeriodSeconds"]))


if __name__ == "__main__":
    if sys.argv[1:] != ["inside"] or os.getpid() != 1:
        os.execvp("unshare", [*NAMESPACES, sys.executable, "-m", "deploy.rehearse", "inside"])
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        del os.environ[name]
    with tempfile.TemporaryDirectory() as scratch:
        rehearse(Path(scratch))
