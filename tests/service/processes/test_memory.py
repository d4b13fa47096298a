"""A job that takes too much memory fails alone, and several together cannot fill the machine."""

from contextlib import ExitStack, closing

import pytest

from distcar.service.processes import memory
from distcar.service.processes.warden import Warden
from distcar.service.protocol import OutOfMemory
from loadtests.processes import until

MIB = 2**20


class Grown:
    """Stands in for a driver."""

    def __init__(self, mib):
        self.bytes, self.verdict = mib * MIB, None

    def grown_bytes(self):
        return self.bytes

    def stop(self, verdict):
        self.bytes, self.verdict = 0, verdict


@pytest.mark.parametrize(
    ("drivers", "stopped", "crowded"),
    [
        # Each has grown by so many MiB, and has an estimate unless it is a check.
        ([(6000, 7000), (2000, 500), (1500, 1000)], 1, True),
        ([(8000, 500), (1000, None), (500, None), (20, None)], 1, True),
        ([(9500, None), (20, None)], 0, False),
    ],
)
def test_when_memory_runs_out_the_driver_most_to_blame_is_stopped(monkeypatch, drivers, stopped, crowded):
    wards, is_full = [Grown(mib) for mib, _ in drivers], []
    monkeypatch.setattr("distcar.service.processes.warden.machine_memory", lambda: 10_000 * MIB)
    monkeypatch.setattr("distcar.service.processes.warden.reserve_bytes", lambda: 1000 * MIB)
    monkeypatch.setattr(
        "distcar.service.processes.warden.free_bytes",
        lambda: 10_000 * MIB - sum(ward.bytes for ward in wards if is_full),
    )
    with closing(Warden(None)) as warden, ExitStack() as stack:
        for ward, (_, estimate) in zip(wards, drivers, strict=True):
            stack.enter_context(warden.watch(ward, estimate and estimate * MIB))
        is_full.append(True)
        until(lambda: any(ward.verdict for ward in wards), "a driver to be stopped", 20)
    verdicts = {index: ward.verdict for index, ward in enumerate(wards) if ward.verdict}
    assert verdicts == {stopped: OutOfMemory(drivers[stopped][0] * MIB, crowded)}


@pytest.mark.parametrize(
    "files",
    [
        {"memory.max": "1000", "memory.current": "900", "memory.stat": "anon 600\nactive_file 100\ninactive_file 200"},
        {
            "memory/memory.limit_in_bytes": "1000",
            "memory/memory.usage_in_bytes": "900",
            "memory/memory.stat": "inactive_file 1\ntotal_active_file 100\ntotal_inactive_file 200",
        },
    ],
)
def test_a_containers_page_cache_counts_as_free(files, tmp_path, monkeypatch):
    (tmp_path / "memory").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(memory, "CGROUPS", tmp_path)
    assert memory.free_bytes() == 400
