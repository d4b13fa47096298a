"""`distcar jobs`: a server's jobs."""

from collections.abc import Callable
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from distcar.cli.display import printable, progress_bars, say, show_results, warn
from distcar.cli.options import out_options, require_out
from distcar.service.model import Job, JobState
from distcar.service.settings import DEFAULT_LISTEN

if TYPE_CHECKING:
    from distcar.client import Client

job_argument = click.argument("job_id", metavar="ID")


def server_option(command: Callable[..., Any]) -> Callable[..., Any]:
    """The flag may come before or after the subcommand."""

    def remember(context: click.Context, parameter: click.Parameter, server: str | None) -> None:
        if server:
            context.meta["server"] = server

    text = f"Default: {DEFAULT_LISTEN}. A token is read from DISTCAR_TOKEN, and a certificate from DISTCAR_CA."
    return click.option("--server", metavar="HOST:PORT", expose_value=False, callback=remember, help=text)(command)


def connect() -> "Client":
    from distcar.client import Client

    context = click.get_current_context()
    return context.with_resource(Client(context.meta.get("server", DEFAULT_LISTEN)))


@click.group()
@server_option
def jobs() -> None:
    """List, watch, cancel, delete and fetch a server's jobs."""


@jobs.command("list")
@click.option("--state", type=click.Choice([state.value for state in JobState]), help="Only the jobs in this state.")
@server_option
def list_jobs(state: str | None) -> None:
    """Your jobs, newest first."""
    click.echo(f"{'ID':16}  {'KIND':7}  {'STATE':9}  {'SUBMITTED':19}  TABLE")
    for job in connect().list(state):
        click.echo(printable(f"{job.id:16}  {job.kind:7}  {job.state:9}  {_local(job.created)}  {job.table}"))


@jobs.command()
@job_argument
@server_option
def show(job_id: str) -> None:
    """A job's state, progress and findings."""
    _describe(connect().get(job_id))


@jobs.command()
@job_argument
@server_option
def watch(job_id: str) -> None:
    """Follow a job to its end. The exit status is the job's."""
    with progress_bars() as on_progress:
        job = connect().wait(job_id, on_progress, lambda finding: say(finding, err=True))
    _describe(job)


@jobs.command()
@job_argument
@server_option
def cancel(job_id: str) -> None:
    """Stop a job."""
    job = connect().cancel(job_id)
    say(f"Job {job.id} is cancelled." if job.state is JobState.CANCELLED else f"Job {job.id} had already {job.state}.")


@jobs.command()
@job_argument
@server_option
def delete(job_id: str) -> None:
    """Remove a job that has ended, with its results."""
    connect().delete(job_id)
    say(f"Job {job_id} is deleted.")


@jobs.command()
@job_argument
@out_options
@server_option
def fetch(job_id: str, out: Path | None, overwrite: bool) -> None:
    """Download a job's result folder."""
    from distcar.jobs.summary import Summary

    out = require_out(out)
    show_results(Summary.read(connect().fetch(job_id, out, overwrite=overwrite)))


def _describe(job: Job) -> None:
    step = job.progress
    lines = {
        "Job": f"{job.id} ({job.kind} on {job.table})",
        "State": job.state,
        "Progress": step
        and ", ".join(filter(None, [step.scope, step.stage, f"{step.done}/{step.total}" if step.total else ""])),
        "Submitted": _local(job.created),
        "Started": job.started and _local(job.started),
        "Ended": job.ended and _local(job.ended),
        "Attempts": job.attempts > 1 and job.attempts,
        "Error": job.error,
    }
    for label, value in lines.items():
        if value:
            say(str(value), lead=f"{label + ':':11}")
    for text in job.warnings:
        warn(text)
    for finding in job.findings:
        say(finding, lead="- ")


def _local(moment: datetime) -> str:
    return f"{moment.astimezone():%Y-%m-%d %H:%M:%S}"
