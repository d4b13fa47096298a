"""`distcar check`: what a job would read and cost."""

from pathlib import PurePath
from typing import TYPE_CHECKING, Any

import click

from distcar.cli.display import note, printable, say, warn
from distcar.errors import some_of
from distcar.jobs.settings import read_job_file

if TYPE_CHECKING:
    import pandas as pd

    from distcar.data.assembly.geography import Geography
    from distcar.data.assembly.periods import Periods
    from distcar.jobs.cost import Cost


@click.command()
@click.argument("job", metavar="JOB.toml")
def check(job: str) -> None:
    """Read a job's input, and show each column's role, the graph and the estimated cost. Fits nothing.

    It refuses whatever `distcar run` would refuse before fitting, and warns of input that may mislead.
    """
    spec = read_job_file(job)
    from distcar.jobs.overview import describe_columns, graphs_used
    from distcar.jobs.runner import prepare

    prepared = prepare(spec)
    spec, study = prepared.spec, prepared.study
    files = [study.source, *(PurePath(path).name for path in spec.merge)]
    say(f"Read {len(study.geography):,} areas and {study.table.shape[1]:,} columns from {some_of(files, 20)}.")
    if study.periods is not None:
        say(_panel(study.periods, len(study.geography)), lead="Panel: ")
    say()
    _show_columns(describe_columns(spec, study))
    say()
    say(_locations(study.geography), lead="Locations: ")
    for used in graphs_used(spec, study, {}).values():
        say(_graph(used.facts()), lead="Graph: ")
    say(_cost(prepared.cost), lead="Estimated cost: ")
    for text in prepared.notes:
        note(text)
    for text in prepared.cautions:
        warn(text)
    say(f"The job can run{', but read the warnings first' if prepared.cautions else ''}: distcar run {job} --out DIR")


def _show_columns(columns: "pd.DataFrame") -> None:
    rows = [list(columns), *([printable(str(value)) for value in row] for row in columns.to_numpy())]
    widths = [min(max(len(row[place]) for row in rows), 40) for place in range(3)]
    for name, role, kind, missing in rows:
        click.echo(f"  {name:{widths[0]}}  {role:{widths[1]}}  {kind:{widths[2]}}  {missing:>7}")


def _panel(periods: "Periods", areas: int) -> str:
    names, rows = periods.names, len(periods.of_row)
    steps = zip(names, names[1:], periods.times[1:] - periods.times[:-1], strict=False)
    odd = [f"{step:.3g} from {before} to {after}" for before, after, step in steps if abs(step - 1) > 1e-6]
    spacing = f"one step apart, but for {some_of(odd)}" if odd else "evenly spaced"
    absent = areas * len(names) - rows
    balance = f"{absent:,} pairs of area and period have no row" if absent else "Every area has every period"
    return f"{rows:,} rows in {len(names):,} periods, {names[0]} to {names[-1]}, {spacing}. {balance}."


def _locations(geography: "Geography") -> str:
    if geography.points is None:
        return "none, so there will be no maps." if geography.geometry is None else "boundaries, some of them empty."
    system = "longitude and latitude" if geography.points.on_sphere else "coordinates on a plane"
    shapes = "centroids" if geography.geometry is None else "boundaries"
    return f"{shapes}, as {system}{f' ({geography.crs})' if geography.crs and len(geography.crs) < 30 else ''}."


def _graph(facts: dict[str, Any]) -> str:
    sizes, islands = facts["component_sizes"], facts["islands"]
    parts = "1 component" if len(sizes) == 1 else f"{len(sizes):,} components (sizes {some_of(sizes)})"
    alone = f"{len(islands):,} left as islands ({some_of(islands)})" if islands else "none left as an island"
    return f"{facts['links']:,} links from {facts['source']}; {facts['areas']:,} areas in {parts}, {alone}."


def _cost(cost: "Cost") -> str:
    from distcar.compute.threads import available_cores
    from distcar.jobs.cost import GIB, machine_memory

    cores = available_cores()
    return (
        f"roughly {_duration(cost.seconds_on(cores))} of time on this machine's {cores} core{'s' * (cores > 1)}, and "
        f"{cost.memory_bytes / GIB:.1f} GiB of its {machine_memory() / GIB:.0f} GiB of memory."
    )


def _duration(seconds: float) -> str:
    unit, size = ("seconds", 1) if seconds < 100 else ("minutes", 60) if seconds < 6000 else ("hours", 3600)
    return f"{max(float(f'{seconds / size:.1g}'), 2):,.0f} {unit}"
