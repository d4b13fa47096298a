import gc
import ipaddress
import os
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest

from distcar.compute import Compute, Shared
from distcar.compute.ray_pools import RayPools
from distcar.errors import CancelledError, DistcarWarning, FitError, InputError
from loadtests.processes import named, until


@pytest.fixture(scope="module")
def proxy():
    """Any HTTP request that Ray's processes make comes here, and goes no further."""
    with socket.create_server(("127.0.0.1", 0)) as proxy, pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
            patch.delenv(name)
        for name in ("HTTP_PROXY", "HTTPS_PROXY"):
            patch.setenv(name, f"http://127.0.0.1:{proxy.getsockname()[1]}")
        proxy.setblocking(False)
        yield proxy


@pytest.fixture(scope="module")
def pools(proxy):
    with RayPools("local", workers=2, keep=2) as pools:
        yield pools


@pytest.fixture
def compute(pools):
    until(lambda: pools.dispatcher.report().seats["idle"] >= 2)
    return Compute(pools.backend())


# Units are local functions, which travel by value: the workers cannot import a test module.


def test_results_keep_their_order_and_arrays_stay_writable(compute):
    def scale(values, factor):
        return values * factor, values.flags.writeable

    values = Shared(np.arange(100_000.0))
    results = list(compute.map("forest", scale, [(values, factor) for factor in range(30)]))
    assert [scaled[1] for scaled, _ in results] == list(range(30))
    assert all(writable and scaled.flags.writeable for scaled, writable in results)


def test_a_shared_value_is_stored_once_and_freed_with_its_handle(pools, compute, tmp_path):
    class Witness:
        def __init__(self, folder):
            self.folder = folder

        def __del__(self):
            (self.folder / str(os.getpid())).touch()

    shared = Shared(Witness(tmp_path))
    seen = set(compute.map("car", lambda value: (os.getpid(), id(value)), [(shared,)] * 20))
    workers = {str(pid) for pid, _ in seen}
    assert len(seen) == len(workers)
    assert pools.dispatcher.report().shared_values == 1
    del shared
    gc.collect()
    until(lambda: pools.dispatcher.report().shared_values == 0)
    until(lambda: workers <= {path.name for path in tmp_path.iterdir()})


@pytest.mark.parametrize("kind", [InputError, FitError, ZeroDivisionError])
def test_errors_arrive_as_themselves(compute, kind):
    def fail():
        raise kind("as written")

    with pytest.raises(kind) as caught:
        compute.call("car", fail)
    assert (type(caught.value), str(caught.value)) == (kind, "as written")


def test_warnings_arrive(compute):
    def warn():
        import warnings

        warnings.warn("a new level", DistcarWarning, stacklevel=1)

    with pytest.warns(DistcarWarning, match="a new level"):
        compute.call("forest", warn)


def test_workers_use_one_blas_thread(compute):
    def blas_threads():
        import threadpoolctl

        return {pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"}

    assert compute.call("car", blas_threads) == {1}


def test_ray_listens_on_loopback_only(compute):
    compute.call("car", os.getpid)
    family = [psutil.Process(), *psutil.Process().children(recursive=True)]
    hosts = []
    for process in family:
        try:
            hosts += [c.laddr.ip for c in process.net_connections("tcp") if c.status == psutil.CONN_LISTEN]
        except psutil.NoSuchProcess:
            continue
    assert len(hosts) >= 4
    assert all(ipaddress.ip_address(host.removeprefix("::ffff:")).is_loopback for host in hosts), hosts


def test_ray_calls_no_one(compute, proxy):
    compute.call("car", os.getpid)
    children = psutil.Process().children()
    assert named(children, "gcs_server") and not named(children, "dashboard.py")
    with pytest.raises(BlockingIOError):
        proxy.accept()


def test_two_pools_and_three_jobs_fill_two_cores_and_no_more(pools, compute):
    def span(pool):
        start = time.monotonic()
        time.sleep(0.03)
        return start, time.monotonic(), os.getpid(), pool

    def job(pool):
        return list(Compute(pools.backend()).map(pool, span, [(pool,)] * 15))

    with ThreadPoolExecutor(3) as jobs:
        spans = [span for spans in jobs.map(job, ["forest", "car", "forest"]) for span in spans]
    assert max(sum(start <= moment < end for start, end, *_ in spans) for moment, *_ in spans) == 2
    forest, car = ({pid for *_, pid, pool in spans if pool == name} for name in ("forest", "car"))
    assert not forest & car


def test_a_small_job_passes_long_units_and_cancelling_stops_them(pools, compute, tmp_path):
    def hog(folder):
        (folder / str(os.getpid())).touch()
        time.sleep(600)

    large = Compute(pools.backend(), cancelled=threading.Event())
    with ThreadPoolExecutor(1) as background:
        running = background.submit(lambda: list(large.map("forest", hog, [(tmp_path,)] * 10)))
        until(lambda: len(list(tmp_path.iterdir())) == 2)
        try:
            assert list(compute.map("forest", abs, [(-1,), (-2,)])) == [1, 2]
        finally:
            large.cancelled.set()
        with pytest.raises(CancelledError):
            running.result()
    assert len(list(tmp_path.iterdir())) == 2
    until(lambda: not any(psutil.pid_exists(int(path.name)) for path in tmp_path.iterdir()))


def test_a_dead_actor_costs_only_its_unit(compute, tmp_path):
    def die_once(index, folder):
        with (folder / str(index)).open("a") as runs:
            runs.write("x")
        if index == 3 and (folder / "3").read_text() == "x":
            os._exit(1)
        time.sleep(0.02)
        return index

    assert list(compute.map("forest", die_once, [(index, tmp_path) for index in range(8)])) == list(range(8))
    runs = [len((tmp_path / str(index)).read_text()) for index in range(8)]
    assert runs[3] == 2
    assert sum(runs) <= 10, "besides that unit, only one whose answer was on its way out may run again"


def test_a_job_that_keeps_killing_workers_fails_alone(pools, compute, monkeypatch):
    monkeypatch.setattr("distcar.compute.ray_dispatcher.DEATHS_PER_UNIT", 2)
    poisoned = pools.backend().submit("forest", os._exit, 1)
    assert sum(compute.map("forest", abs, [(-1,)] * 20)) == 20
    with pytest.raises(FitError, match="A worker died 2 times"):
        poisoned.result()


@pytest.mark.parametrize("address", ["ray://head:10001", "head", "locl"])
def test_a_wrong_address_is_refused_at_once(address):
    with pytest.raises(InputError, match="local, auto or the HOST:PORT"):
        RayPools(address)
