"""The fault run proves something only if its hosts are apart and its cuts are real. This runs itself as a script."""

import errno
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from loadtests.hosts import CHECKOUT, UNSHARE, cut, isolate, network


def test_hosts_share_no_folder_have_no_route_out_and_can_be_cut_off(tmp_path):
    if not all(map(shutil.which, ("unshare", "ip", "nft"))) or subprocess.run([*UNSHARE, "true"]).returncode:
        pytest.skip("test hosts need root, iproute2 and nftables")
    environment = {**os.environ, "PYTHONPATH": str(CHECKOUT)}
    script = subprocess.run([sys.executable, __file__, tmp_path], env=environment, capture_output=True, timeout=120)
    assert script.returncode == 0, script.stderr.decode()


def output(host, *command):
    return subprocess.run([*host.enter, *map(str, command)], capture_output=True, text=True).stdout.strip()


def reaches(sender, receiver):
    """Nothing listens, so a host that is reached refuses at once."""
    program = f"import socket; s = socket.socket(); s.settimeout(1); print(s.connect_ex(({receiver.address!r}, 9)))"
    return int(output(sender, sys.executable, "-S", "-c", program)) == errno.ECONNREFUSED


if __name__ == "__main__":
    isolate()
    with network(Path(sys.argv[1]), ["a", "b", "c"]) as (a, b, c):
        marks = [a.disk / "mark", "/tmp/mark", "/dev/shm/mark"]
        a.run("touch", *marks)
        assert len(output(a, "ls", *marks).split()) == 3 and output(b, "ls", *marks) == ""
        assert [line.split()[0] for line in output(a, "ip", "route").splitlines()] == ["192.0.2.0/24"]
        with cut(a, [b]):
            assert not reaches(a, b) and not reaches(b, a) and reaches(a, c)
        assert reaches(a, b)
