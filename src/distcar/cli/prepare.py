"""`distcar prepare`: the steps that come before a job."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from distcar.cli.display import note, say, warn
from distcar.cli.options import ray_options
from distcar.errors import InputError
from distcar.jobs.settings import is_list, split_list
from distcar.notes import Caution, without_columns
from distcar.spec.base import StudySpec, TableSpec

if TYPE_CHECKING:
    from distcar.data.assembly.study import Study
    from distcar.data.preparation.prepared import PreparedTable

Command = Callable[..., None]


def _names(flag: str, help: str, *, required: bool = False) -> Callable[[Command], Command]:
    def split(context: click.Context, parameter: click.Parameter, texts: Iterable[str]) -> list[str]:
        return [name for text in texts for name in split_list(text)]

    return click.option(flag, metavar="A[,B]", multiple=True, required=required, callback=split, help=help)


def _table_in_table_out(command: Command) -> Command:
    """TABLE, the flags that settle how it is read, and where the result goes."""
    for name, field in reversed(TableSpec.model_fields.items()):
        if is_list(field):
            command = _names(f"--{name}", field.description or "")(command)
        elif name != "table":
            command = click.option(f"--{name.replace('_', '-')}", help=field.description)(command)
    out = click.Path(path_type=Path, dir_okay=False)
    command = click.option("--overwrite", is_flag=True, help="Replace FILE if it exists.")(command)
    command = click.option("--out", metavar="FILE", required=True, type=out, help="The CSV file to write.")(command)
    return click.argument("table")(command)


_join = click.option("--join", metavar="AREAS", help="Write this table of areas, with the new columns added.")
_id = click.option("--id", metavar="COL", help="Column that identifies an area, which is kept as text.")


@click.group()
def prepare() -> None:
    """Make expected counts, area exposures and fewer features. Each step reads a table and writes a CSV file."""


@prepare.command()
@click.option("--id", metavar="COL", required=True, help="Column that identifies an area.")
@_names("--strata", "Columns that define a stratum, such as age,sex.", required=True)
@click.option("--population", metavar="COL", required=True, help="People, or person-years, at risk.")
@_names("--outcome", "Columns of cases, in TABLE or in --rates.", required=True)
@click.option("--period", metavar="COL", help="Give a row for each area and period, at rates pooled over the periods.")
@click.option("--where", metavar="COL=VALUE", multiple=True, help="Keep only the rows with COL=VALUE or COL!=VALUE.")
@click.option("--rates", metavar="FILE", help="Reference population and cases by stratum. Default: TABLE's own.")
@click.option("--per", metavar="N", type=float, help="--rates holds rates per N people, not cases.")
@_join
@click.option("--engine", type=click.Choice(["auto", "pandas", "modin"]), default="auto", help="Default: by size.")
@ray_options
@_table_in_table_out
def expected(out: Path, overwrite: bool, join: str | None, outcome: list[str], **flags: Any) -> None:
    """Expected counts, by indirect standardisation. TABLE has a row for each area and stratum."""
    from distcar.compute.long_tables import expected_counts

    out, spec = _destination(out, overwrite), _spec(flags, where=list(flags.pop("where")))
    areas = _areas_to_join(join, flags["id"], flags["period"])
    _write(expected_counts(spec, outcomes=outcome, **flags), out, areas, Path(spec.table).name)


@prepare.command()
@_names("--values", "Columns, bands or variables of TABLE to average.", required=True)
@_names("--coords", "The cells' centres, as X,Y or longitude,latitude; not needed for a geographic file.")
@click.option("--crs", metavar="CRS", help="Reference system of the cells. Default: that of the boundaries.")
@click.option("--geometry", metavar="FILE", required=True, help="The areas' boundaries.")
@click.option("--id", metavar="COL", required=True, help="Column of the boundaries that identifies an area.")
@click.option("--weight", metavar="COL|FILE", help="Weight the cells by this column, band or raster of population.")
@click.option("--within", metavar="N", type=click.FloatRange(min=0), help="Farthest that a nearest cell may be.")
@_join
@_table_in_table_out
def grid(out: Path, overwrite: bool, join: str | None, geometry: str, id: str, **flags: Any) -> None:
    """Exposure from a grid: the mean of the cells in each area, else the nearest.

    TABLE is a GeoTIFF or NetCDF file, or has a row for each cell.
    """
    from distcar.data.assembly.study import load_boundaries, load_study
    from distcar.data.preparation.grid import grid_to_areas
    from distcar.data.reading.rasters import is_raster
    from distcar.data.screening.checks import unused_columns

    out, layer = _destination(out, overwrite), flags.pop("layer")
    spec = _spec(flags, coords=flags.pop("coords"), crs=flags.pop("crs"))
    read = [] if is_raster(spec.table) else [load_study(spec)]
    zones = load_boundaries(geometry, id=id, layer=layer)
    made = grid_to_areas(read[0] if read else spec, zones, crs=spec.crs, **flags)
    unused = [name for cells in read for name in unused_columns(cells, flags)]
    said = without_columns([text for study in (*read, zones) for text in study.notes], unused)
    _write(made, out, _areas_to_join(join, id), zones.source, said)


@prepare.command()
@_names("--pca", "A group of columns, written name=a+b+c.", required=True)
@click.option("--variance", metavar="N", type=float, default=0.95, show_default=True, help="Share of variance kept.")
@_id
@_table_in_table_out
def pca(out: Path, overwrite: bool, pca: list[str], variance: float, id: str | None, **flags: Any) -> None:
    """Replace groups of columns by their principal components."""
    from distcar.data.assembly.study import load_study
    from distcar.data.preparation.prepared import principal_components

    out, study = _destination(out, overwrite), load_study(_spec(flags, id=id))
    _write(principal_components(study, pca, variance=variance), out, said=study.notes)


@prepare.command()
@_names("--features", "Columns to compare, the most wanted first. Default: all that hold numbers.")
@_names("--exclude", "Columns to keep whatever their correlation, such as outcomes and exposures.")
@click.option("--max-correlation", metavar="N", type=float, default=0.85, show_default=True, help="The limit.")
@_id
@_table_in_table_out
def prune(out: Path, overwrite: bool, id: str | None, **flags: Any) -> None:
    """Drop each feature that nearly duplicates an earlier one."""
    from distcar.data.assembly.study import load_study
    from distcar.data.preparation.prepared import drop_near_duplicates

    out, study = _destination(out, overwrite), load_study(_spec(flags, id=id))
    _write(drop_near_duplicates(study, **flags), out, said=study.notes)


def _spec(flags: dict[str, Any], **more: Any) -> StudySpec:
    """Take the flags about reading TABLE out of `flags`."""
    from pydantic import ValidationError

    try:
        return StudySpec(**{name: flags.pop(name) for name in TableSpec.model_fields if name in flags}, **more)
    except ValidationError as error:
        problem = error.errors()[0]
        flag, message = str(problem["loc"][0]).replace("_", "-"), problem["msg"].removeprefix("Value error, ")
        raise InputError(f"--{flag}: {message}; got {problem['input']!r}.") from None


def _destination(out: Path, overwrite: bool) -> Path:
    out = out.expanduser()
    if not out.name.lower().endswith((".csv", ".csv.gz")):
        raise InputError(f"--out names a file that ends in .csv or .csv.gz; got '{out}'.")
    if out.exists() and not overwrite:
        raise InputError(f"{out} exists. Choose another name, or give --overwrite.")
    return out


def _areas_to_join(join: str | None, id: str, period: str | None = None) -> "Study | None":
    from distcar.data.assembly.study import load_study

    return None if join is None else load_study(StudySpec(table=join, id=id, period=period))


def _write(
    made: "PreparedTable", out: Path, areas: "Study | None" = None, source: str = "", said: Iterable[str] = ()
) -> None:
    from distcar.data.export import write_csv
    from distcar.data.preparation.prepared import joined_to, whole_if_possible

    table, notes = made if areas is None else joined_to(areas, made, source)
    for text in (*said, *notes):
        (warn if isinstance(text, Caution) else note)(text)
    out.parent.mkdir(parents=True, exist_ok=True)
    # --out may be the input itself, which a failed write must not destroy.
    partial = out.with_name(f".partial-{out.name}")
    try:
        write_csv(table.assign(**{name: whole_if_possible(column) for name, column in table.items()}), partial)
        partial.replace(out)
    finally:
        partial.unlink(missing_ok=True)
    say(f"Wrote {len(table):,} areas and {table.shape[1]:,} columns to {out}.")
