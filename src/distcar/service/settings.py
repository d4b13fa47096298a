"""What an administrator chooses."""

import ipaddress
from collections.abc import Iterable
from dataclasses import dataclass, field, fields
from pathlib import Path

from distcar.errors import InputError, suggest

GIB = 2**30
DEFAULT_LISTEN = "127.0.0.1:50051"
DEFAULT_METRICS = "127.0.0.1:9464"


@dataclass(frozen=True)
class Limits:
    """The most that the server accepts. The defaults are far above a national study."""

    upload_bytes: int = 2 * GIB
    held_upload_bytes: int = 20 * GIB
    unpacked_bytes: int = 8 * GIB
    rows: int = 5_000_000
    columns: int = 5_000
    cells: int = 500_000_000
    trees: int = 100_000
    grid: int = 5_000
    fits: int = 2_000
    iterations: int = 1_000
    neighbours: int = 1_000
    splits: int = 2_000
    draws: int = 1_000_000
    queued_jobs: int = 1_000
    queued_jobs_per_client: int = 250
    running_jobs: int = 4
    # Without it, a job may take what the machine can spare.
    job_memory_bytes: int | None = None
    watches: int = 2_000
    watches_per_client: int = 400
    calls_per_client: int = 100
    silence_seconds: int = 60

    @classmethod
    def parse(cls, assignments: Iterable[str]) -> "Limits":
        """From texts such as "trees=5000"."""
        names = [limit.name for limit in fields(cls)]
        chosen = {}
        for assignment in assignments:
            name, _, value = assignment.partition("=")
            name = name.replace("-", "_")
            if name not in names:
                raise InputError(f"There is no limit '{name}'. {suggest(name, names)}")
            if not value.isdecimal() or int(value) < 1:
                raise InputError(
                    f"The limit '{name}' must be a whole number above 0, as in {name}=1000; got '{value}'."
                )
            chosen[name] = int(value)
        return cls(**chosen)


@dataclass(frozen=True)
class Settings:
    """The flags of `distcar serve`. A port of 0 means any free one."""

    state: Path
    listen: str = DEFAULT_LISTEN
    metrics: str | None = DEFAULT_METRICS
    health: str | None = None
    ray: str = "local"
    workers: int | None = None
    tokens: Path | None = None
    allow_anonymous: bool = False
    tls_cert: Path | None = None
    tls_key: Path | None = None
    data_root: Path | None = None
    keep_days: float | None = None
    drain_seconds: float = 20.0
    limits: Limits = field(default_factory=Limits)

    def __post_init__(self) -> None:
        for address in (self.listen, self.metrics, self.health):
            if address is not None:
                split_address(address)
        if (self.tls_cert is None) != (self.tls_key is None):
            raise InputError("TLS needs both --tls-cert and --tls-key.")
        if self.tokens is not None and self.allow_anonymous:
            raise InputError("--tokens and --allow-anonymous contradict each other. Give one of them.")
        if self.tokens is None and not self.allow_anonymous and not is_loopback(self.listen):
            raise InputError(
                f"Listening on {self.listen} would let anyone who can reach it run jobs and read results. "
                "Give --tokens FILE, or --allow-anonymous if the network is trusted."
            )
        if self.data_root is not None and self.state.resolve().is_relative_to(self.data_root.resolve()):
            raise InputError("The state folder lies inside --data-root, so clients could read each other's files.")


def split_address(address: str) -> tuple[str, int]:
    host, _, port = address.rpartition(":")
    if not host or not port.isdecimal() or int(port) > 65535:
        raise InputError(f"An address is written HOST:PORT, such as {DEFAULT_LISTEN}; got '{address}'.")
    return host.strip("[]"), int(port)


def is_loopback(address: str) -> bool:
    host, _ = split_address(address)
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"
