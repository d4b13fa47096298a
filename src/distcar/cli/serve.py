"""`distcar serve`."""

import sys
from pathlib import Path
from typing import Any

import click

from distcar.errors import DistcarError
from distcar.service.settings import DEFAULT_LISTEN, DEFAULT_METRICS, Limits, Settings

FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
FOLDER = click.Path(file_okay=False, path_type=Path)


@click.command(context_settings={"show_default": True})
@click.option("--listen", metavar="HOST:PORT", default=DEFAULT_LISTEN, help="For gRPC. Port 0 takes any free one.")
@click.option("--metrics", metavar="HOST:PORT", default=DEFAULT_METRICS, help="For Prometheus, or 'off'.")
@click.option("--health", metavar="HOST:PORT", help="Also answer health checks here, without TLS.")
@click.option("--state", metavar="DIR", type=FOLDER, default="~/.local/state/distcar", help="For jobs and results.")
@click.option("--ray", metavar="local|auto|ADDRESS", default="local", help="Start a Ray, or join one.")
@click.option("--workers", metavar="N", type=click.IntRange(min=1), help="Most cores to use. Default: all.")
@click.option("--tokens", metavar="FILE", type=FILE, help="A NAME:TOKEN line for each client.")
@click.option("--allow-anonymous", is_flag=True, help="Listen beyond loopback without tokens.")
@click.option("--tls-cert", metavar="FILE", type=FILE, help="Certificate chain, in PEM.")
@click.option("--tls-key", metavar="FILE", type=FILE, help="Its private key, in PEM.")
@click.option("--data-root", metavar="DIR", type=FOLDER, help="Files that any client may name as server:PATH.")
@click.option(
    "--keep-days", metavar="N", type=click.FloatRange(0, min_open=True), help="Delete jobs this long after they end."
)
@click.option(
    "--drain-seconds",
    metavar="N",
    type=click.FloatRange(0, 86_400),
    default=Settings.drain_seconds,
    help="On SIGTERM, time for running jobs to end. The rest resume at the next start.",
)
@click.option("--limit", metavar="NAME=N", multiple=True, help=f"Change a limit: {', '.join(vars(Limits()))}.")
def serve(state: Path, metrics: str, limit: tuple[str, ...], **flags: Any) -> None:
    """Start the gRPC service. It logs to stderr, one JSON object a line."""
    if sys.platform == "win32":
        raise DistcarError("The service needs Linux. Run it under WSL or on a server; the other commands work here.")
    settings = Settings(
        state=state.expanduser(), metrics=None if metrics == "off" else metrics, limits=Limits.parse(limit), **flags
    )
    from distcar.service import server

    server.serve(settings)
