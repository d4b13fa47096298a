"""A table as its file has it, in any of the formats, before its columns are given types."""

import io
import json
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from distcar.arrays import Bools, Ints
from distcar.data.names import find_column
from distcar.data.reading.files import InputFile
from distcar.data.reading.geographic import Shapes, read_geographic, shapes_from_wkb
from distcar.data.reading.headings import names_wanted, tidy_heading
from distcar.data.reading.layout import Grid, find_table
from distcar.data.reading.text import decode, delimited_rows
from distcar.data.reading.workbook import sheet_rows
from distcar.errors import InputError, some_of
from distcar.spec.base import TableSpec


@dataclass
class RawTable:
    """`unnamed` columns had no heading; `problems` say why a column cannot be used."""

    source: str
    frame: pd.DataFrame
    shapes: Shapes | None = None
    separator: str | None = None
    unnamed: list[str] = field(default_factory=list)
    problems: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def column(self, name: str, role: str) -> str:
        found = find_column(name, self.frame, role, self.source)
        if found in self.problems:
            raise InputError(self.problems[found])
        return found

    def take(self, rows: Bools | Ints) -> "RawTable":
        """These rows alone. The list of notes is shared."""
        shapes = self.shapes and self.shapes._replace(geometries=self.shapes.geometries[rows])
        return replace(self, frame=self.frame.iloc[rows].reset_index(drop=True), shapes=shapes)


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
        frame, shapes = _read_parquet(file) if file.format == "parquet" else read_geographic(file, spec, notes)
        headings, columns = [tidy_heading(str(name)) for name in frame], [column for _, column in frame.items()]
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


def _read_parquet(file: InputFile) -> tuple[pd.DataFrame, Shapes | None]:
    from pyarrow import parquet

    try:
        metadata = parquet.read_metadata(io.BytesIO(file.content))
        groups = [metadata.row_group(number) for number in range(metadata.num_row_groups)]
        chunks = [group.column(number) for group in groups for number in range(group.num_columns)]
        file.check_size(
            rows=max(metadata.num_rows, sum(group.num_rows for group in groups)),
            columns=metadata.num_columns,
            cells=sum(chunk.num_values for chunk in chunks),
            unpacked_bytes=sum(chunk.total_uncompressed_size for chunk in chunks),
        )
        # One long text can be repeated on every row at no cost in the file, so read no more rows than would fit.
        longest = sum(chunk.total_uncompressed_size for chunk in chunks if "BYTE_ARRAY" in chunk.physical_type)
        at_once = 65_536 if file.limits is None else min(65_536, file.limits.unpacked_bytes // max(1, longest))
        reader, batches, size = parquet.ParquetFile(io.BytesIO(file.content)), [], 0
        for batch in reader.iter_batches(max(1, at_once), use_threads=False):
            batches.append(batch)
            size += batch.nbytes
            file.check_size(unpacked_bytes=size)
        table = pa.Table.from_batches(batches, reader.schema_arrow)
        geo = json.loads((table.schema.metadata or {}).get(b"geo", "null"))
        shapes = None
        if geo:
            described = geo["columns"][geo["primary_column"]]
            crs = described.get("crs", "EPSG:4326")
            wkb = np.array(table[geo["primary_column"]].to_pylist(), dtype=object)
            shapes = shapes_from_wkb(wkb, json.dumps(crs) if isinstance(crs, dict) else crs, file.name)
            table = table.drop_columns(list(geo["columns"]))
        columns = [_from_arrow(column) for column in table.columns]
    except InputError:
        raise
    except (pa.ArrowException, OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{file.name} cannot be read as Parquet ({error}).") from None
    return (pd.concat(columns, axis=1, keys=table.column_names) if columns else pd.DataFrame()), shapes


def _from_arrow(column: Any) -> pd.Series:
    if pa.types.is_decimal(column.type):
        column = column.cast(pa.float64())
    if pa.types.is_string(column.type):
        return pd.Series(pd.arrays.ArrowExtensionArray(column.cast(pa.large_string())))
    return column.to_pandas(types_mapper={pa.int64(): pd.Int64Dtype(), pa.bool_(): pd.BooleanDtype()}.get)
