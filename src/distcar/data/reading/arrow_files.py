"""Parquet and Feather, with or without shapes."""

import io
import json
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from distcar.data.reading.files import InputFile
from distcar.data.reading.shapes import Contents, shapes_from_wkb
from distcar.errors import InputError


def read_arrow(file: InputFile) -> Contents:
    try:
        table = _parquet(file) if file.format == "Parquet" else _feather(file)
        table.validate(full=True)
        geo = json.loads((table.schema.metadata or {}).get(b"geo", "null"))
        shapes = None
        if geo:
            described = geo["columns"][geo["primary_column"]]
            crs = described.get("crs", "EPSG:4326")
            wkb = np.array(table[geo["primary_column"]].to_pylist(), dtype=object)
            shapes = shapes_from_wkb(wkb, json.dumps(crs) if isinstance(crs, dict) else crs, file.name)
            table = table.drop_columns(list(geo["columns"]))
        columns = [_from_arrow(column) for column in table.columns]
        frame = pd.concat(columns, axis=1, keys=table.column_names) if columns else pd.DataFrame()
    except (InputError, MemoryError):
        raise
    except (pa.ArrowException, OSError, ValueError, KeyError, TypeError, AttributeError, OverflowError) as error:
        raise file.unreadable(error) from None
    file.check_table(frame)
    return Contents(frame, shapes)


def _feather(file: InputFile) -> pa.Table:
    from pyarrow import feather

    table = feather.read_table(io.BytesIO(file.content), use_threads=False)
    file.check_size(rows=table.num_rows, columns=table.num_columns, unpacked_bytes=table.nbytes)
    return table


def _parquet(file: InputFile) -> pa.Table:
    from pyarrow import parquet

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
    return pa.Table.from_batches(batches, reader.schema_arrow)


def _from_arrow(column: Any) -> pd.Series:
    if pa.types.is_decimal(column.type):
        column = column.cast(pa.float64())
    if pa.types.is_string(column.type):
        return pd.Series(pd.arrays.ArrowExtensionArray(column.cast(pa.large_string())))
    return column.to_pandas(types_mapper={pa.int64(): pd.Int64Dtype(), pa.bool_(): pd.BooleanDtype()}.get)
