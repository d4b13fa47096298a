"""Test hosts on one machine, made of Linux namespaces. They need root, iproute2 and nftables."""

import os
import signal
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import psutil

UNSHARE = ["unshare", "--net", "--mount", "--uts", "--ipc", "--pid", "--fork", "--mount-proc", "--kill-child"]
# Set aside for documentation, so it is nobody's. There is no route to any other.
SUBNET = "192.0.2"
CHECKOUT = Path(__file__).parents[1]


@dataclass(frozen=True)
class Host:
    """By default this machine. `enter` goes before a command to run it there; `disk` is a folder that only it sees."""

    address: str = "127.0.0.1"
    enter: tuple[str, ...] = ()
    disk: Path | None = None

    def run(self, *command: object) -> None:
        subprocess.run([*self.enter, *map(str, command)], check=True)

    def own(self, family: list[psutil.Process]) -> list[psutil.Process]:
        """Leave out nsenter. It ends with its child, and a host cannot end while a child of its is not waited for."""
        return family[1:] if self.enter else family


def isolate() -> None:
    """Run this program again in namespaces whose only network is loopback. All in them ends when it does."""
    if os.getpid() != 1 or set(psutil.net_if_addrs()) - {"lo"}:
        os.execvp("unshare", [*UNSHARE, sys.executable, *sys.orig_argv[1:]])
    # The first process of a namespace gets only the signals that it handles.
    signal.signal(signal.SIGTERM, lambda number, _: os._exit(128 + number))
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        del os.environ[name]
    Host().run("ip", "link", "set", "lo", "up")


@contextmanager
def network(folder: Path, names: list[str]) -> Iterator[list[Host]]:
    """Hosts on a bridge with this process, which must be isolated. Each has its own processes, /tmp and /dev/shm."""
    if os.getpid() != 1:
        raise RuntimeError("A test network would change this machine's own. Call isolate() first.")
    here = Host()
    here.run("ip", "link", "add", "name", "lan", "up", "type", "bridge")
    here.run("ip", "address", "add", f"{SUBNET}.1/24", "dev", "lan")
    with ExitStack() as stack:
        stack.callback(here.run, "ip", "link", "delete", "lan")
        yield [stack.enter_context(_host(folder / name, number)) for number, name in enumerate(names, start=2)]


@contextmanager
def cut(host: Host, others: list[Host]) -> Iterator[None]:
    """Drop every packet between the host and the others. Neither side is told, as when a switch fails."""
    ends = [(host, others), *((other, [host]) for other in others)]
    for end, senders in ends:
        rule = f"ip saddr {{ {', '.join(sender.address for sender in senders)} }} drop"
        end.run("nft", f"table inet cut {{ chain input {{ type filter hook input priority 0; {rule}; }}; }}")
    try:
        yield
    finally:
        for end, _ in ends:
            end.run("nft", "delete table inet cut")


@contextmanager
def _host(disk: Path, number: int) -> Iterator[Host]:
    disk.mkdir(parents=True, exist_ok=True)
    command = [*UNSHARE, sys.executable, "-P", __file__, str(disk)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        if not holder.stdout.readline():
            raise RuntimeError(f"The host {disk.name} could not be made. The cause is printed above.")
        (first,) = psutil.Process(holder.pid).children()
        host = Host(f"{SUBNET}.{number}", ("nsenter", "--all", f"--target={first.pid}"), disk)
        wire = ("type", "veth", "peer", "name", "eth0", "netns", first.pid)
        Host().run("ip", "link", "add", "name", f"host{number}", "up", "master", "lan", *wire)
        host.run("ip", "address", "add", f"{host.address}/24", "dev", "eth0")
        for device in ("lo", "eth0"):
            host.run("ip", "link", "set", device, "up")
        yield host


def _be_a_host(disk: Path) -> None:
    """A host's first process: hide the others' folders, then live until standard input closes."""
    hidden = [disk.parent, Path("/tmp"), Path("/dev/shm")]
    # The installation stays in view wherever it lies, as an image is the same in every pod.
    installed = {CHECKOUT, Path(sys.prefix), Path(sys.base_prefix)}
    shown = [*sorted(path for path in installed if any(map(path.is_relative_to, hidden))), disk]
    descriptors = [os.open(path, os.O_PATH) for path in shown]
    for path in hidden:
        Host().run("mount", "-t", "tmpfs", "tmpfs", path)
    for path, descriptor in zip(shown, descriptors, strict=True):
        path.mkdir(parents=True, exist_ok=True)
        Host().run("mount", "--no-canonicalize", "--bind", f"/proc/1/fd/{descriptor}", path)
    # Orphans become this process's children, and would otherwise stay as zombies.
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    print("ready", flush=True)
    sys.stdin.read()


if __name__ == "__main__":
    _be_a_host(Path(sys.argv[1]))
