"""Long tables of strata. A plain file is parsed in bulk, and any other is read with the usual repairs."""

import csv
import gzip
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from distcar.data.assembly.geography import Geography
from distcar.data.assembly.selection import read_conditions, select
from distcar.data.assembly.study import Study
from distcar.data.preparation.expected import Strata, check_strata, stratum_labels
from distcar.data.preparation.overlaps import MOST_LABELS
from distcar.data.reading.columns import type_columns
from distcar.data.reading.files import DAMAGE, InputFile, existing_file, open_input
from distcar.data.reading.fill_values import fill_values
from distcar.data.reading.marks import MISSING_ANYWHERE
from distcar.data.reading.tables import RawTable, read_raw
from distcar.errors import InputError
from distcar.notes import without_columns
from distcar.spec.base import TableSpec

HEAD_BYTES = 2**20
HEAD_ROWS = 30_000


class NotPlainError(Exception):
    """Past its start, a file turned out to need repairs."""


@dataclass(frozen=True)
class PlainFile:
    """Parquet, or UTF-8 text (perhaps gzipped) whose start has headings in the first row and bare numbers."""

    path: Path
    columns: Strata
    separator: str | None
    gzipped: bool = False

    @property
    def is_parquet(self) -> bool:
        return self.separator is None


def plain_file(spec: TableSpec, columns: Strata, *, has_rates: bool) -> PlainFile | None:
    path = existing_file(spec.table)
    if (
        not path.is_file()
        or spec.missing
        or spec.zero
        or getattr(spec, "where", None)
        or spec.encoding
        or spec.decimal == ","
        or spec.header_row not in (None, 1)
    ):
        return None
    try:
        with path.open("rb") as file:
            head = file.read(HEAD_BYTES)
        if head.startswith(b"PAR1\x15"):
            return _plain_parquet(path, columns, has_rates)
        if gzipped := head.startswith(b"\x1f\x8b"):
            with gzip.open(path) as stream:
                head = stream.read(HEAD_BYTES)
        head = head[: head.rfind(b"\n") + 1]
        start = InputFile(path.name, head, sha256="")
        if start.format != "text":
            return None
        raw = read_raw(start, spec)
        headings = next(csv.reader([head.decode("utf-8-sig").splitlines()[0]], delimiter=raw.separator or ","))
    except (*DAMAGE, csv.Error):
        return None
    found = columns.found_in(list(raw.frame), path.name, has_rates=has_rates)
    typed = type_columns(replace(raw, frame=raw.frame[found.counts]), spec)
    # Among semicolons, a later 1.234 may well be thousands.
    is_sure = raw.separator in (",", "\t", "|") or (raw.separator == ";" and spec.decimal == ".")
    skips = any(note.startswith("Skipped") for note in raw.notes)
    if headings != list(raw.frame) or typed.notes or typed.problems or skips or not is_sure:
        return None
    _check_other_columns(raw.frame, pd.DataFrame(typed.columns), found, path.name)
    return PlainFile(path, found, raw.separator, gzipped)


def _plain_parquet(path: Path, columns: Strata, has_rates: bool) -> PlainFile | None:
    from pyarrow import parquet

    schema = parquet.read_schema(path)
    found = columns.found_in(schema.names, path.name, has_rates=has_rates)
    types = [schema.field(name).type for name in found.counts]
    if any(pa.types.is_floating(schema.field(name).type) for name in found.keys):
        return None
    if not all(map(_is_number_type, types)):
        return None
    flat = [column.name for column in schema if not pa.types.is_nested(column.type)]
    with parquet.ParquetFile(path) as file:
        for batch in islice(file.iter_batches(HEAD_ROWS, columns=flat), 1):
            head = batch.to_pandas(ignore_metadata=True)
            _check_other_columns(head, head, found, path.name)
    return PlainFile(path, found, None)


def _check_other_columns(table: pd.DataFrame, counts: pd.DataFrame, columns: Strata, source: str) -> None:
    """Rows that repeat a stratum add up, so the column that tells them apart, such as sex, must hold no total."""
    table = table[:HEAD_ROWS]
    cells = table.groupby(columns.keys, observed=True, dropna=False).ngroup().to_numpy()
    if len(np.unique(cells)) == len(cells):
        return
    others = {}
    for name in table.columns.difference([*columns.keys, *columns.counts], sort=False):
        sizes = table[name].value_counts()
        # The labels of a stratum have about as many rows each, unlike the values of a count.
        if 1 < len(sizes) <= MOST_LABELS and sizes.min() > sizes.max() / 2:
            labels = stratum_labels(table[name])
            if pd.Series(labels.codes).groupby(cells).nunique().max() > 1:
                others[name] = labels
    numbers = {name: counts[name].to_numpy(dtype=float)[: len(table)] for name in columns.counts}
    frame = pd.DataFrame({"": cells} | others | numbers)
    check_strata(frame, frame, Strata("", tuple(others), columns.population, columns.outcomes), source, pd.DataFrame)


def _is_number_type(kind: pa.DataType) -> bool:
    return pa.types.is_integer(kind) or pa.types.is_floating(kind)


def read_plain(file: PlainFile) -> pd.DataFrame:
    """By Arrow, with the keys as categories, which take a few bytes a row."""
    from pyarrow import csv as arrow_csv
    from pyarrow import parquet

    keys, counts = file.columns.keys, file.columns.counts
    try:
        if file.is_parquet:
            table = parquet.read_table(file.path, columns=keys + counts, read_dictionary=keys)
        else:
            types = dict.fromkeys(keys, pa.dictionary(pa.int32(), pa.string())) | dict.fromkeys(counts, pa.float64())
            with pa.input_stream(file.path, compression="gzip" if file.gzipped else None) as stream:
                table = arrow_csv.read_csv(
                    stream,
                    arrow_csv.ReadOptions(block_size=16 * 2**20),
                    arrow_csv.ParseOptions(delimiter=file.separator),
                    arrow_csv.ConvertOptions(
                        include_columns=keys + counts, column_types=types, null_values=sorted(MISSING_ANYWHERE)
                    ),
                )
        frame = table.to_pandas(self_destruct=True, split_blocks=True, ignore_metadata=True)
    except (pa.ArrowException, OSError) as error:
        raise NotPlainError(str(error)) from error
    if any(np.isinf(frame[name]).any() or fill_values(frame[name].to_numpy(float)) for name in counts):
        raise NotPlainError("it has infinite values or fill values")
    return _with_labels(frame, file.columns)


def read_with_repairs(spec: TableSpec, columns: Strata, *, has_rates: bool) -> tuple[pd.DataFrame, Strata, list[str]]:
    return tidy_strata(read_raw(open_input(spec.table), spec), spec, columns, has_rates=has_rates)


def tidy_strata(
    raw: RawTable, spec: TableSpec, columns: Strata, *, has_rates: bool
) -> tuple[pd.DataFrame, Strata, list[str]]:
    """The frame that `standardise` takes, its real headings, and the repairs."""
    found = columns.found_in(list(raw.frame), raw.source, has_rates=has_rates)
    if len(raw.frame) == 0:
        raise InputError(f"There are no rows in {raw.source}.")
    kept, _ = select(raw, None, read_conditions(getattr(spec, "where", []), [raw]), raw.notes)
    raw = raw if kept.all() else raw.take(kept)
    keys = [raw.column(name, "key") for name in found.keys]
    typed = type_columns(replace(raw, frame=raw.frame.drop(columns=keys)), spec)
    nowhere = Geography(np.empty(0, dtype=object), source=raw.source)
    study = Study(nowhere, np.empty(0, dtype=int), pd.DataFrame(typed.columns), problems=typed.problems)
    frame = raw.frame[keys].assign(**{name: study.numbers(name, "count") for name in found.counts})
    _check_other_columns(raw.frame, frame, found, raw.source)
    return (
        _with_labels(frame, found),
        found,
        without_columns(raw.notes + typed.notes, set(raw.frame) - set(found.counts)),
    )


def _with_labels(frame: pd.DataFrame, columns: Strata) -> pd.DataFrame:
    labels = {name: stratum_labels(frame[name]) for name in columns.keys}
    return pd.DataFrame(labels | {name: frame[name].astype(float, copy=False) for name in columns.counts}, copy=False)
