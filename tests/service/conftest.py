import socket
from dataclasses import dataclass
from pathlib import Path

import grpc
import pytest
import trustme

from distcar.client import Client
from distcar.v1.service_pb2_grpc import JobServiceStub
from loadtests.processes import RAY_ON_LOOPBACK, ServerProcess
from loadtests.workload import write_study

TOKENS = {"north": "north-0123456789abcdef", "south": "south-0123456789abcdef"}
LIMITS = {
    "upload_bytes": 1_000_000,
    "held_upload_bytes": 2_500_000,
    "unpacked_bytes": 2_000_000,
    "rows": 1_000,
    "columns": 50,
    "cells": 20_000,
    "queued_jobs": 5,
    "queued_jobs_per_client": 3,
    "watches": 4,
}


@dataclass
class Site:
    """A server as an institute would run it, with TLS, tokens and a data root, but with low limits."""

    server: ServerProcess
    folder: Path
    tokens: dict[str, str]

    def client(self, name="north", **options):
        return Client(self.server.address, self.tokens[name], ca=self.folder / "ca.pem", **options)

    def channel(self, api=grpc, options=()):
        """A connection of its own, by `grpc` or `grpc.aio`."""
        credentials = grpc.ssl_channel_credentials((self.folder / "ca.pem").read_bytes())
        own = [("grpc.enable_http_proxy", 0), ("grpc.use_local_subchannel_pool", 1), *options]
        return api.secure_channel(self.server.address, credentials, own)

    def metadata(self, name):
        return [("authorization", f"Bearer {self.tokens[name]}")] if name else []

    def call(self, method, request, name="north"):
        """One bare call. A stream is read to its end."""
        with self.channel() as channel:
            answer = getattr(JobServiceStub(channel), method)(request, timeout=120, metadata=self.metadata(name))
            return list(answer) if isinstance(answer, grpc.Call) else answer

    def refusal(self, method, request, name="north"):
        with pytest.raises(grpc.RpcError) as caught:
            self.call(method, request, name)
        return caught.value


def open_site(folder, *flags, environment=None):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(folder / "ca.pem")
    certificate = authority.issue_cert("127.0.0.1", "localhost")
    certificate.cert_chain_pems[0].write_to_path(folder / "cert.pem")
    certificate.private_key_pem.write_to_path(folder / "key.pem")
    (folder / "tokens").write_text("".join(f"{name}:{token}\n" for name, token in TOKENS.items()))
    (folder / "data").mkdir()
    server = ServerProcess(
        folder,
        *("--tls-cert", folder / "cert.pem", "--tls-key", folder / "key.pem", "--tokens", folder / "tokens"),
        *("--data-root", folder / "data", *flags),
        environment=environment,
    )
    return Site(server, folder, dict(TOKENS))


@pytest.fixture(scope="session")
def new_site(tmp_path_factory):
    """Makes a site that is not yet started, with these limits."""

    def make(ray, environment=None, **limits):
        flags = [f"--limit={name}={value}" for name, value in limits.items()]
        folder = tmp_path_factory.mktemp("site")
        return open_site(folder, "--ray", ray, "--workers", 1, *flags, environment=environment)

    return make


@pytest.fixture(scope="session")
def table(tmp_path_factory):
    return write_study(tmp_path_factory.mktemp("study") / "zones.csv")


@pytest.fixture(scope="session")
def absent_ray():
    """The address of a port that is ours and on which nothing listens."""
    with socket.socket() as placeholder, pytest.MonkeyPatch.context() as patch:
        for name, value in RAY_ON_LOOPBACK.items():
            patch.setenv(name, value)
        placeholder.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{placeholder.getsockname()[1]}"


@pytest.fixture(scope="session")
def site(tmp_path_factory):
    site = open_site(tmp_path_factory.mktemp("site"), "--workers", 2, "--drain-seconds", 0)
    with site.server:
        yield site


@pytest.fixture(scope="session")
def site_without_ray(new_site, absent_ray):
    """It checks and queues jobs, and never runs one."""
    site = new_site(absent_ray, **LIMITS)
    with site.server:
        yield site
