"""A study: a table of observations and the geography that they are about, from files or from a data frame."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from distcar.arrays import Bools, Floats, Ints
from distcar.data.assembly.coordinates import in_xy_order, likely_coordinates, points_from_columns
from distcar.data.assembly.geography import Geography
from distcar.data.assembly.neighbours import (
    graph_from_links,
    graph_from_object,
    id_column_for,
    link_islands,
    misfit_note,
)
from distcar.data.assembly.regions import read_regions
from distcar.data.names import find_column
from distcar.data.reading.columns import Withheld, type_columns
from distcar.data.reading.files import ReadingLimits, open_input
from distcar.data.reading.geographic import Shapes
from distcar.data.reading.graph_files import Links, read_links
from distcar.data.reading.ids import Ids, as_ids, check_ids, row_numbers
from distcar.data.reading.tables import RawTable, from_columns, read_raw, unused_settings
from distcar.errors import InputError, some_of
from distcar.spec.base import StudySpec, TableSpec

if TYPE_CHECKING:
    from distcar.data.assembly.boundaries import Boundaries


@dataclass(frozen=True, eq=False)
class Study:
    """A geography, and observations of it: the rows of `table`, whose every column is float64 or categorical.

    `areas` says which of the geography's areas each row is about. `roles` are the id and coordinate columns, `unnamed`
    those that had no heading, and `problems` say why a column cannot be used. `notes` list every repair. `hashes` are
    the SHA-256 of the files, by the name of their setting.
    """

    geography: Geography
    areas: Ints
    table: pd.DataFrame
    roles: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    hashes: dict[str, str] = field(default_factory=dict)
    unnamed: tuple[str, ...] = ()
    problems: dict[str, str] = field(default_factory=dict)
    suppressions: dict[str, Withheld] = field(default_factory=dict)

    @cached_property
    def ids(self) -> Ids:
        """The id of each row's area."""
        return self.geography.ids[self.areas]

    @property
    def source(self) -> str:
        return self.geography.source

    @property
    def region(self) -> str | None:
        """The column of the regions."""
        return None if self.geography.regions is None else self.geography.regions.column

    def column(self, name: str, role: str) -> str:
        """The heading that `name` means, whatever its case and spaces."""
        found = find_column(name, self.table, role, self.source)
        if found in self.problems:
            raise InputError(self.problems[found])
        return found

    def numbers(self, name: str, role: str) -> Floats:
        """A copy of a column of numbers, with NaN where one is missing or suppressed."""
        name = self.column(name, role)
        column = self.table[name]
        if isinstance(column.dtype, pd.CategoricalDtype):
            labels = column.cat.remove_unused_categories().cat.categories
            if len(words := labels[pd.to_numeric(labels, errors="coerce").isna()]):
                shown = some_of(repr(str(word)[:40]) for word in words)
                raise InputError(f"The {role} '{name}' in {self.source} should hold numbers, but has text: {shown}.")
            column = pd.to_numeric(column.astype(object))
        return column.to_numpy(dtype=float, copy=True)

    def withheld(self, name: str) -> Withheld:
        """Which of a column's missing values were marked as suppressed, and any bounds that the marks gave."""
        return self.suppressions.get(self.column(name, "column"), Withheld.nothing(len(self.ids)))

    def name_rows(self, rows: Bools | Ints) -> str:
        """Words for a message, such as `2 areas (S01, S07)`."""
        return self.geography.name_areas(self.areas[rows])

    def placed(self, **places: Any) -> "Study":
        """The same observations, with more known of their geography."""
        return replace(self, geography=replace(self.geography, **places))


def load_study(spec: StudySpec, limits: ReadingLimits | None = None) -> Study:
    """Read and join a job's files. Pass `limits` for files that others have sent."""
    paths = {"table": spec.table, "geometry": spec.geometry, "graph": spec.graph}
    files = {name: open_input(path, limits) for name, path in paths.items() if path is not None}
    # With a file of boundaries, --layer is about that file.
    raw = read_raw(files["table"], spec.model_copy(update={"layer": None}) if spec.geometry else spec)
    raw.notes += unused_settings(files["table"], spec)
    if spec.layer is not None and files.get("geometry", files["table"]).format != "geopackage":
        raw.notes.append("--layer had no effect: only a GeoPackage has layers.")
    outlines = links = None
    if spec.geometry is not None:
        outlines = read_raw(files["geometry"], TableSpec(table=spec.geometry, layer=spec.layer))
        raw.notes += outlines.notes
    if spec.graph is not None:
        links = read_links(files["graph"], _given_ids(raw, spec.id), raw.notes)
    return replace(_assemble(raw, spec, outlines, links), hashes={name: file.sha256 for name, file in files.items()})


def load_boundaries(path: str, *, id: str, layer: str | None = None) -> Study:
    """A file's areas, with their ids and shapes alone."""
    spec = StudySpec(table=path, id=id, layer=layer)
    outlines = read_raw(open_input(path), spec)
    id_column = outlines.column(id, "id")
    raw = RawTable(outlines.source, pd.DataFrame({id_column: pd.unique(as_ids(outlines.frame[id_column]))}))
    study = _tabulate(raw, spec, id_column)
    study = _locate(study, spec, _boundaries(raw, outlines, study.ids, id_column, spec), raw.notes)
    return replace(study, notes=(*outlines.notes, *raw.notes))


def study_from_frame(
    frame: pd.DataFrame,
    *,
    id: str | None = None,
    coords: Sequence[str] | None = None,
    crs: Any = None,
    graph: Any = None,
    region: str | None = None,
) -> Study:
    """A study from a DataFrame or GeoDataFrame. `graph` is a Graph, a matrix, a libpysal graph or a file's path."""
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"The areas should be a DataFrame or GeoDataFrame; got {type(frame).__name__}.")
    named = [(str(name), column) for name, column in frame.items() if column.dtype.name != "geometry"]
    if id is not None and id not in frame and id in frame.index.names:
        named.insert(0, (id, pd.Series(frame.index.get_level_values(id))))
    shapes = None
    if getattr(frame, "active_geometry_name", None) in frame.columns:
        shapes = Shapes(frame.geometry.to_numpy(), frame.crs and frame.crs.to_string())
    raw = from_columns("the table", [name for name, _ in named], [column for _, column in named], shapes)
    if not named:
        raw.frame = pd.DataFrame(index=pd.RangeIndex(len(frame)))
    if isinstance(coords, str):
        coords = coords.split(",")
    coords = [] if coords is None else list(coords)
    spec = StudySpec(table=raw.source, id=id, coords=coords, crs=crs and str(crs), region=region)
    if isinstance(graph, str | os.PathLike):
        graph = read_links(open_input(os.fspath(graph)), _given_ids(raw, id), raw.notes)
    return _assemble(raw, spec, None, graph, frame.index)


def _given_ids(raw: RawTable, id_column: str | None) -> list[str]:
    return [] if id_column is None else list(as_ids(raw.frame[raw.column(id_column, "id")]))


def _assemble(
    raw: RawTable, spec: StudySpec, outlines: RawTable | None, given_graph: Any, index: pd.Index | None = None
) -> Study:
    notes = raw.notes
    if len(raw.frame) == 0:
        raise InputError(f"There are no rows in {raw.source}.")
    id_column = None if spec.id is None else raw.column(spec.id, "id")
    if id_column is None and isinstance(given_graph, Links) and (id_column := id_column_for(given_graph, raw)):
        notes.append(f"Took '{id_column}' as the id, since it holds the names in {given_graph.source}.")
    study = _tabulate(raw, spec, id_column)
    boundaries = _boundaries(raw, outlines, study.ids, id_column, spec)
    study = _locate(study, spec, boundaries, notes)

    graph, from_boundaries = None, given_graph is None and boundaries is not None and boundaries.are_polygons
    if isinstance(given_graph, Links):
        graph = graph_from_links(given_graph, study.ids, id_column is not None, raw.source, notes)
    elif given_graph is not None:
        graph = graph_from_object(given_graph, study.ids, id_column is not None, index, notes)
    elif boundaries is not None and from_boundaries:
        graph = boundaries.graph(spec.snap, notes)
    if graph is not None and given_graph is not None and study.geography.points is not None:
        notes += misfit_note(graph, study.geography.points, getattr(given_graph, "source", "the graph"))
    if spec.snap is not None and not from_boundaries:
        notes.append("--snap had no effect: the graph does not come from boundaries.")
    if graph is not None:
        if study.geography.points is None and boundaries is not None:
            graph = link_islands(graph, study.ids, boundaries.centres, boundaries.located, notes)
        else:
            graph = link_islands(
                graph, study.ids, study.geography.points, np.full(len(graph), study.geography.points is not None), notes
            )
    return replace(study.placed(graph=graph), notes=tuple(notes))


def _tabulate(raw: RawTable, spec: StudySpec, id_column: str | None) -> Study:
    categorical = {raw.column(name, "categorical column") for name in spec.categorical}
    ids, regions = row_numbers(len(raw.frame)) if id_column is None else as_ids(raw.frame[id_column]), None
    if spec.region is not None:
        column = raw.column(spec.region, "region")
        regions = read_regions(as_ids(raw.frame[column]), ids, column, raw.source, raw.notes)
    if id_column is not None:
        check_ids(ids, id_column, raw.source)
    labelled = {id_column, regions and regions.column}
    rest = replace(raw, frame=raw.frame[[name for name in raw.frame if name not in labelled]])
    typed = type_columns(rest, as_text=categorical, decimal=spec.decimal, missing=spec.missing)
    if regions is not None:
        typed.columns[regions.column] = pd.Categorical.from_codes(regions.of_area, regions.names)
    raw.notes += typed.notes
    if id_column is not None:
        typed.columns[id_column] = pd.Categorical.from_codes(np.arange(len(ids)), ids)
    return Study(
        Geography(ids, regions=regions, source=raw.source, likely_coords=likely_coordinates(list(raw.frame)) or "X,Y"),
        np.arange(len(ids)),
        pd.DataFrame({name: typed.columns[name] for name in raw.frame}, index=raw.frame.index),
        roles=() if id_column is None else (id_column,),
        unnamed=tuple(raw.unnamed),
        problems=typed.problems,
        suppressions=typed.withheld,
    )


def _boundaries(
    raw: RawTable, outlines: RawTable | None, ids: Ids, id_column: str | None, spec: StudySpec
) -> "Boundaries | None":
    if outlines is None and spec.geometry_id is not None:
        raise InputError("--geometry-id names a column of the --geometry file, but none is given.")
    if outlines is None and raw.shapes is None:
        return None
    from distcar.data.assembly.boundaries import joined_shapes, repair

    shapes = raw.shapes
    if outlines is not None:
        shapes = joined_shapes(outlines, ids, id_column, spec.geometry_id, raw.source, raw.notes)
    assert shapes is not None
    # With --coords, --crs describes those columns; it stands in for the file's own only if that is lacking.
    crs = None if spec.coords and shapes.crs else spec.crs
    return repair(shapes, crs, ids, (outlines or raw).source, raw.notes)


def _locate(study: Study, spec: StudySpec, boundaries: "Boundaries | None", notes: list[str]) -> Study:
    if boundaries is not None:
        points = boundaries.centres if boundaries.located.all() else None
        has_series = boundaries.are_polygons or points is None
        study = study.placed(points=points, crs=boundaries.crs, geometry=boundaries.series() if has_series else None)
    if not spec.coords:
        if spec.crs is not None and boundaries is None:
            notes.append("--crs had no effect: there are no coordinates or boundaries.")
        return study
    names = in_xy_order([study.column(name, "coordinate") for name in spec.coords], notes)
    xy = np.column_stack([study.numbers(name, "coordinate") for name in names])
    crs = spec.crs or (boundaries.crs if boundaries is not None and boundaries.surround(xy) else None)
    points, crs = points_from_columns(xy, names, crs, study.ids, study.source, notes)
    return replace(study.placed(points=points, crs=crs), roles=(*study.roles, *names))
