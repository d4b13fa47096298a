"""Flags that several commands share."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

F = TypeVar("F", bound=Callable[..., Any])


def out_options(command: F) -> F:
    """Adds the arguments `out` (None if not given) and `overwrite`."""
    command = click.option("--overwrite", is_flag=True, help="Replace earlier results in DIR; keep other files.")(
        command
    )
    return click.option("--out", metavar="DIR", type=click.Path(path_type=Path), help="Folder for the results.")(
        command
    )


def require_out(out: Path | None) -> Path:
    if out is None:
        raise click.UsageError("Say where the results go, with --out DIR.")
    return out.expanduser()


def ray_options(command: F) -> F:
    """Adds the arguments `ray` and `workers`, for `distcar.jobs.placement.open_backend`."""
    workers = click.option("--workers", metavar="N", type=click.IntRange(min=1), help="Default: one for each core.")
    ray = click.option("--ray", metavar="local|auto|ADDRESS", help="Run on Ray. Default: threads in this process.")
    return ray(workers(command))
