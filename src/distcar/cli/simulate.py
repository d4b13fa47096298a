"""`distcar simulate`."""

from pathlib import Path
from typing import Any

import click

from distcar import __version__
from distcar.cli.display import note, progress_bars, say, warn
from distcar.cli.options import ray_options
from distcar.errors import InputError, suggest


def _chosen(given: str | None, default: list[str], choices: list[str], what: str) -> list[str]:
    names = list(dict.fromkeys(name.strip() for name in given.split(","))) if given else default
    for name in names:
        if name not in choices:
            raise InputError(f"There is no {what} '{name}'. {suggest(name, choices)}")
    return names


@click.command()
@click.argument("table", required=False)
@click.option("--out", metavar="DIR", required=True, type=click.Path(path_type=Path), help="Folder for the study.")
@click.option("--scenarios", metavar="A,B", help="Default: all but those used in development.")
@click.option("--method", metavar="A,B", help="Default: all four.")
@click.option("--datasets", type=click.IntRange(min=1), help="For each scenario. Default: 100, or 30 if sigmoidal.")
@click.option("--trees", type=click.IntRange(min=20), default=200, show_default=True, help="Trees in a forest.")
@click.option("--seed", type=click.IntRange(min=0), default=0, help="The same seed gives the same study.")
@click.option("--areas", type=click.IntRange(100, 8000), help="Size of the invented map. Default: the paper's 3,066.")
@click.option("--id", metavar="COL", help="With TABLE: the column that identifies an area.")
@click.option("--coords", metavar="X,Y", help="With TABLE: the columns of centroids.")
@click.option("--crs", help="With TABLE: the coordinates' reference system.")
@click.option("--geometry", metavar="FILE", help="With TABLE: boundaries.")
@click.option("--graph", metavar="FILE", help="With TABLE: adjacency.")
@ray_options
def simulate(
    table: str | None,
    out: Path,
    scenarios: str | None,
    method: str | None,
    datasets: int | None,
    trees: int,
    seed: int,
    areas: int | None,
    ray: str | None,
    workers: int | None,
    **places: Any,
) -> None:
    """Test the exposure-response methods on simulated data.

    The map is that of TABLE, or else an invented one. Run the same command again to go on from where it stopped.
    """
    from distcar.compute import Compute
    from distcar.evaluation.simulation.scenarios import DEFAULT_SCENARIOS, SCENARIOS
    from distcar.jobs.placement import open_backend
    from distcar.jobs.simulate import Journal, load_map, run_study
    from distcar.models.erf.methods import METHODS

    names = _chosen(scenarios, list(DEFAULT_SCENARIOS), list(SCENARIOS), "scenario")
    methods = _chosen(method, list(METHODS), list(METHODS), "method")
    counts = {name: datasets or (100 if SCENARIOS[name].curve == "linear" else 30) for name in names}
    places["coords"] = places["coords"] and places["coords"].split(",")
    area_map, notes = load_map(table, areas, {name: value for name, value in places.items() if value})
    for text in notes:
        note(text)
    journal = Journal(out.expanduser(), area_map, trees, seed)
    if journal.begun_by != __version__:
        warn(
            f"The study in {out} was begun by distcar {journal.begun_by}. Its fits are kept as they were, though the "
            "methods or their scoring may have changed since (see the changelog). For one version's figures, choose "
            "another --out."
        )
    with open_backend(ray, workers) as backend, progress_bars() as on_progress:
        study = run_study(journal, counts, methods, Compute(backend, on_progress))
    shown = study[["scenario", "exposure", "method", "datasets", "bias", "rmse", "coverage", "width"]]
    click.echo(shown.to_string(index=False, float_format="{:.4f}".format))
    say(f"\nThe table, with Monte Carlo errors, is in {out / 'study.csv'}.")
