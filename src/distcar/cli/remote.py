"""Waiting for a server's job as if it ran here."""

from pathlib import Path

from distcar.cli.display import progress_bars, show_results
from distcar.client import Client
from distcar.jobs.summary import Summary


def follow(client: Client, job_id: str, out: Path, *, overwrite: bool) -> None:
    """Show the job's progress, download its results and print its findings."""
    with progress_bars() as on_progress:
        client.wait(job_id, on_progress=on_progress)
    client.fetch(job_id, out, overwrite=overwrite)
    show_results(Summary.read(out))
