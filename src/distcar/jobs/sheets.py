"""Result tables as CSV files in which text stays text, both in a spreadsheet and on the way back."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from distcar.data.export import restore_text, write_csv


def write_sheet(path: Path, table: pd.DataFrame) -> dict[str, str]:
    """Write `table`, and return the type of each column, which `read_sheet` needs."""
    write_csv(table, path)
    return {str(name): _kind(column) for name, column in table.items()}


def read_sheet(path: Path, kinds: Mapping[str, str]) -> pd.DataFrame:
    return _with_text_restored(_read_csv(path, kinds), kinds)


def read_sheet_in_batches(path: Path, kinds: Mapping[str, str], rows: int) -> Iterator[pd.DataFrame]:
    with _read_csv(path, kinds, chunksize=rows) as batches:
        yield from (_with_text_restored(batch, kinds) for batch in batches if len(batch))


def _read_csv(path: Path, kinds: Mapping[str, str], chunksize: int | None = None) -> Any:
    return pd.read_csv(
        path,
        header=0,
        names=list(kinds),
        dtype={name: str if kind == "text" else float for name, kind in kinds.items() if kind in ("text", "number")},
        keep_default_na=False,
        na_values=[""],
        skip_blank_lines=False,
        float_precision="round_trip",
        chunksize=chunksize,
    )


def _with_text_restored(table: pd.DataFrame, kinds: Mapping[str, str]) -> pd.DataFrame:
    for name in (name for name, kind in kinds.items() if kind == "text"):
        table[name] = table[name].map(restore_text, na_action="ignore")
    return table


def _kind(column: pd.Series) -> str:
    inferred = pd.api.types.infer_dtype(column)
    if inferred in ("floating", "mixed-integer-float"):
        return "number"
    return inferred if inferred in ("integer", "boolean") else "text"
