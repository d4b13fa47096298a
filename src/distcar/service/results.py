"""A finished job's folder as messages."""

from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from distcar.errors import InputError
from distcar.jobs.folder import files_in, read_summary
from distcar.jobs.sheets import read_sheet_in_batches
from distcar.service.refusals import not_found
from distcar.v1 import service_pb2

CHUNK_BYTES = 2**20
BATCH_ROWS = 500


def table_batches(folder: Path, name: str) -> Iterator[service_pb2.ReadTableResponse]:
    if (columns := read_summary(folder)["tables"].get(name)) is None:
        raise not_found("table of this job named", name)
    row_type = service_pb2.ReadTableResponse.DESCRIPTOR.fields_by_name[name].message_type
    assert row_type is not None
    fields = [field for field in row_type.fields if field.name in columns]
    # Never the whole table, or a client's open streams could fill the front end's memory.
    for batch in read_sheet_in_batches(folder / f"{name}.csv", columns, BATCH_ROWS):
        response = service_pb2.ReadTableResponse()
        rows = [getattr(response, name).add() for _ in range(len(batch))]
        for field in fields:
            is_text = field.type == field.TYPE_STRING
            for row, value in zip(rows, batch[field.name].tolist(), strict=True):
                # A number that is missing stays NaN, unless the field can be unset: 0 would pass for a result.
                if not (pd.isna(value) and (is_text or field.has_presence)):
                    setattr(row, field.name, str(value) if is_text else value)
        yield response


def list_files(folder: Path) -> list[service_pb2.ResultFile]:
    return [service_pb2.ResultFile(name=name, size_bytes=(folder / name).stat().st_size) for name in files_in(folder)]


def file_chunks(folder: Path, name: str, offset: int) -> Iterator[bytes]:
    if name not in files_in(folder):
        raise not_found("file of this job named", name)
    if not 0 <= offset <= (folder / name).stat().st_size:
        raise InputError(f"The offset {offset} lies outside {name}.")
    with (folder / name).open("rb") as file:
        file.seek(offset)
        while chunk := file.read(CHUNK_BYTES):
            yield chunk
