"""A table as its file has it, in any of the formats, before its columns are given types."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from distcar.arrays import Bools, Ints
from distcar.data.names import find_column, fold
from distcar.data.reading.apart import read_apart
from distcar.data.reading.arrow_files import read_arrow
from distcar.data.reading.files import InputFile
from distcar.data.reading.geographic import read_geographic
from distcar.data.reading.headings import names_wanted, tidy_heading
from distcar.data.reading.json_files import read_json
from distcar.data.reading.layout import Grid, find_table
from distcar.data.reading.shapes import Contents, Shapes
from distcar.data.reading.statistical import read_labelled, read_r
from distcar.data.reading.text import decode, delimited_rows
from distcar.data.reading.workbook import sheet_rows
from distcar.errors import InputError, some_of
from distcar.spec.base import TableSpec


class Origin(NamedTuple):
    source: str
    separator: str | None


@dataclass
class RawTable:
    """`unnamed` columns had no heading; `problems` say why a name cannot be used. Once other files are merged in,
    `origins` has each column's file."""

    source: str
    frame: pd.DataFrame
    shapes: Shapes | None = None
    separator: str | None = None
    unnamed: list[str] = field(default_factory=list)
    problems: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    origins: dict[str, Origin] = field(default_factory=dict)

    @property
    def origin(self) -> Origin:
        return Origin(self.source, self.separator)

    @property
    def stem(self) -> str:
        return self.source.partition(".")[0]

    def column(self, name: str, role: str) -> str:
        found = find_column(name, dict.fromkeys([*self.frame, *self.problems]), role, self.source)
        if found in self.problems:
            raise InputError(self.problems[found])
        return found

    def take(self, rows: Bools | Ints) -> "RawTable":
        """These rows alone. The list of notes is shared."""
        shapes = self.shapes and self.shapes._replace(geometries=self.shapes.geometries[rows])
        return replace(self, frame=self.frame.iloc[rows].reset_index(drop=True), shapes=shapes)

    def take_or_empty(self, rows: Ints) -> "RawTable":
        """As `take`, with an empty row for each -1."""
        columns = {
            name: (column.convert_dtypes() if column.dtype.kind in "biu" else column).array.take(rows, allow_fill=True)
            for name, column in self.frame.items()
        }
        shapes = self.shapes and self.shapes._replace(geometries=np.append(self.shapes.geometries, [None])[rows])
        return replace(self, frame=pd.DataFrame(columns, index=pd.RangeIndex(len(rows)), copy=False), shapes=shapes)


def read_raw(file: InputFile, spec: TableSpec) -> RawTable:
    notes: list[str] = []
    shapes = separator = None
    if file.format in ("text", "workbook"):
        if file.format == "text":
            rows, separator = delimited_rows(file, decode(file, spec.encoding, notes), spec.separator, notes)
        else:
            rows = sheet_rows(file, spec.sheet, spec.decimal, notes)
        headings, cells = find_table(Grid(rows, file), file, spec.header_row, notes, names_wanted(spec))
        columns = [pd.Series(pd.arrays.ArrowExtensionArray(column)) for column in cells]
    else:
        frame, shapes, found = _read_typed(file, spec)
        notes += found
        headings, columns = (
            [tidy_heading(_as_words(name)) for name in frame],
            [_as_plain(column) for _, column in frame.items()],
        )
    table = from_columns(file.name, headings, columns, shapes)
    table.separator, table.notes = separator, [*notes, *table.notes]
    return table


def from_columns(source: str, headings: Sequence[str], columns: Sequence[pd.Series], shapes: Shapes | None) -> RawTable:
    """Give every column a name of its own."""
    table = RawTable(source, pd.DataFrame(), shapes)
    named: dict[str, pd.Series] = {}
    for position, (heading, column) in enumerate(zip(headings, columns, strict=True), start=1):
        name, column = heading, column.reset_index(drop=True)
        if not heading or re.fullmatch(r"Unnamed: \d+|__index_level_\d+__", heading):
            if (column.isna() | (column.astype(object) == "")).all():
                continue
            name = heading or f"column {position}"
            table.unnamed.append(name)
        if name in named:
            if column.equals(named[name]):
                table.notes.append(f"{source} has the column '{name}' twice, with the same values; one was kept.")
            else:
                table.problems[name] = f"{source} has two different columns named '{name}'. Rename one of them."
            continue
        named[name] = column
    length = len(columns[0]) if columns else len(shapes.geometries) if shapes else 0
    table.frame = pd.DataFrame(named, index=pd.RangeIndex(length), copy=False)
    return table


def unused_settings(file: InputFile, spec: TableSpec) -> list[str]:
    """Notes on the settings that mean nothing for this kind of file."""
    formats = {"sheet": ["workbook"], "separator": ["text"], "header_row": ["text", "workbook"]}
    idle = [name for name, kinds in formats.items() if getattr(spec, name) is not None and file.format not in kinds]
    flags = some_of(f"--{name.replace('_', '-')}" for name in idle)
    return [f"{flags} had no effect: {file.name} is a {file.format} file."] if idle else []


def _read_typed(file: InputFile, spec: TableSpec) -> Contents:
    """Formats whose columns have types."""
    match file.format:
        case "JSON":
            return read_json(file, spec.layer)
        case "Parquet":
            return read_arrow(file)
        case "Feather":
            return read_arrow(file) if file.limits is None else read_apart(read_arrow, file)
        case "Stata" | "SPSS" | "SAS" | "SAS transport":
            ids = [getattr(spec, "id", None) or "", *getattr(spec, "merge_id", ())]
            keys = {fold(name) for text in [*ids, *getattr(spec, "responses", ())] for name in text.split(",")}
            return read_apart(read_labelled, file, spec.encoding, keys)
        case "R":
            return read_apart(read_r, file, spec.layer)
        case "GeoTIFF" | "NetCDF":
            raise InputError(
                f"{file.name} is a {file.format} grid, and not a table. On your own machine, average it over the areas "
                "with `distcar prepare grid`, and give the result to --merge."
            )
    return read_geographic(file, spec)


def _as_plain(column: pd.Series) -> pd.Series:
    """Text that Python can write out, in place of bytes, lists and broken characters."""
    if column.dtype.kind == "c":
        return column.astype(str)
    if column.dtype != object or (kind := pd.api.types.infer_dtype(column)) in ("integer", "floating", "empty"):
        return column
    if kind == "string" and "".join(column.dropna()).isascii():
        return column
    return column.map(lambda cell: cell if isinstance(cell, int | float) else _as_words(cell), na_action="ignore")


def _as_words(cell: object) -> str:
    text = cell.decode("cp1252", errors="replace") if isinstance(cell, bytes) else str(cell)
    return text.encode(errors="replace").decode()
