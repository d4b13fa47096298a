"""Probes say what a client would find."""

import sqlite3
import threading

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc

from distcar.service.server import running_server
from distcar.service.settings import Settings
from distcar.service.state.store import Store
from loadtests.processes import is_serving, until

Answer = health_pb2.HealthCheckResponse


@pytest.fixture(scope="module")
def server(tmp_path_factory, absent_ray):
    anywhere = "127.0.0.1:0"
    settings = Settings(
        tmp_path_factory.mktemp("state"), listen=anywhere, health=anywhere, metrics=None, ray=absent_ray
    )
    with running_server(settings) as server:
        yield server


@pytest.fixture
def probe(server):
    with grpc.insecure_channel(server.health, [("grpc.enable_http_proxy", 0)]) as channel:
        yield health_pb2_grpc.HealthStub(channel)


def test_the_front_end_is_not_serving_while_its_store_cannot_be_read(probe, monkeypatch):
    def fail(*_):
        raise sqlite3.OperationalError("disk I/O error")

    answers = probe.Watch(health_pb2.HealthCheckRequest(service="front-end"), 20)
    assert next(answers).status == Answer.SERVING
    with monkeypatch.context() as broken:
        broken.setattr(Store, "job", fail)
        assert next(answers).status == Answer.NOT_SERVING
    assert next(answers).status == Answer.SERVING


def test_the_front_end_is_not_serving_while_status_calls_hang(server, monkeypatch):
    disk_is_back = threading.Event()
    monkeypatch.setattr("distcar.service.calls.health.TRIAL_SECONDS", 0.2)
    monkeypatch.setattr(Store, "job", lambda *_: disk_is_back.wait(30))
    until(lambda: not is_serving(server.health, "front-end"), "the probe to fail", 20)
    disk_is_back.set()
    assert until(lambda: is_serving(server.health, "front-end"), "the probe to pass", 20)


def test_an_unknown_service_is_not_found(probe):
    with pytest.raises(grpc.RpcError) as caught:
        probe.Check(health_pb2.HealthCheckRequest(service="back-end"), 20)
    assert caught.value.code() is grpc.StatusCode.NOT_FOUND
