"""What can be checked of deploy/ without a cluster. test_server.py runs its queries on a real Prometheus."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

import distcar
from distcar.cli.serve import serve

DEPLOY = Path(__file__).parents[2] / "deploy"


def tool(name):
    path = shutil.which(name) or shutil.which(name, path=str(Path(sys.executable).parent))
    return path or pytest.skip(f"{name} is not installed")


@pytest.fixture(scope="module")
def manifests():
    listed = yaml.safe_load((DEPLOY / "kustomization.yaml").read_text())["resources"]
    return [document for name in listed for document in yaml.safe_load_all((DEPLOY / name).read_text())]


def only(manifests, kind):
    (spec,) = (manifest["spec"] for manifest in manifests if manifest["kind"] == kind)
    return spec


def ray_pods(manifests):
    cluster = only(manifests, "RayCluster")
    return [group["template"]["spec"] for group in (cluster["headGroupSpec"], *cluster["workerGroupSpecs"])]


def test_the_manifests_fit_kubernetes_schemas(manifests):
    validator = pytest.importorskip("kubernetes_validate")
    built_in = [manifest for manifest in manifests if not re.search(r"ray\.io|coreos", manifest["apiVersion"])]
    pods = [
        {"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "ray"}, "spec": pod} for pod in ray_pods(manifests)
    ]
    assert len(built_in) == 5
    for manifest in built_in + pods:
        validator.validate(manifest, "1.33", strict=True)


def test_kustomize_names_the_image_everywhere():
    built = subprocess.run([tool("kubectl"), "kustomize", DEPLOY], capture_output=True, text=True, check=True).stdout
    assert re.findall(r"image: (\S+)", built) == [f"distcar:{distcar.__version__}"] * 4


def test_the_dockerfile_passes_hadolint():
    linted = subprocess.run([tool("hadolint"), DEPLOY / "Dockerfile"], capture_output=True, text=True)
    assert linted.returncode == 0, linted.stdout


def test_the_alerts_pass_promtool(manifests, tmp_path):
    (tmp_path / "rules.yaml").write_text(yaml.safe_dump(only(manifests, "PrometheusRule")))
    checked = subprocess.run([tool("promtool"), "check", "rules", tmp_path / "rules.yaml"], capture_output=True)
    assert checked.returncode == 0, checked.stderr


def test_the_commands_agree_with_the_flags_the_mounts_and_the_probes(manifests):
    def flags(command):
        assert command[:2] == ["distcar", "serve"]
        parsed, extra, _ = serve.make_parser(serve.context_class(serve)).parse_args(command[2:])
        assert not extra
        return parsed

    pod = only(manifests, "StatefulSet")["template"]["spec"]
    (container,) = pod["containers"]
    chosen = flags(container["command"])
    for name in ("state", "tokens", "tls_cert", "tls_key"):
        assert str(Path(chosen[name]).parent) in [mount["mountPath"] for mount in container["volumeMounts"]]
    assert chosen["health"].endswith(f":{container['readinessProbe']['grpc']['port']}")
    assert float(chosen["drain_seconds"]) < pod["terminationGracePeriodSeconds"]
    default = (DEPLOY / "Dockerfile").read_text().rpartition("CMD")[2].replace("\\\n", "")
    assert flags(json.loads(default))["tokens"] == chosen["tokens"]


def test_ray_has_the_pinned_version_and_no_disk_of_the_front_ends(manifests):
    pinned = re.search(r"^ray==(\S+)", (DEPLOY.parent / "constraints.txt").read_text(), re.MULTILINE)[1]
    assert only(manifests, "RayCluster")["rayVersion"] == pinned
    assert not any("volumes" in pod for pod in ray_pods(manifests))
