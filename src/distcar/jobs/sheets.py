"""Result tables as CSV files in which text stays text, both in a spreadsheet and on the way back."""

import re
from collections.abc import Mapping
from pathlib import Path

import pandas as pd

# Apostrophes count as part of the pattern so that adding one can always be undone.
_FORMULA = re.compile(r"'*(?:\s*[=+\-@]|[\t\r])")
_NUMBER = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?")


def write_sheet(path: Path, table: pd.DataFrame) -> dict[str, str]:
    """Write `table`, and return the type of each column, which `read_sheet` needs."""
    kinds = {str(name): _kind(column) for name, column in table.items()}
    safe = table.copy(deep=False)
    for name, kind in kinds.items():
        if kind == "text":
            safe[name] = table[name].map({value: _defuse(str(value)) for value in table[name].dropna().unique()})
    safe.columns = [_defuse(name) for name in kinds]
    # RFC 4180's line ending also makes every Python version quote a cell that holds a lone carriage return.
    has_return = any("\r" in str(value) for name, kind in kinds.items() if kind == "text" for value in set(table[name]))
    safe.to_csv(path, index=False, encoding="utf-8", lineterminator="\r\n" if has_return else "\n")
    return kinds


def read_sheet(path: Path, kinds: Mapping[str, str]) -> pd.DataFrame:
    text = [name for name, kind in kinds.items() if kind == "text"]
    table = pd.read_csv(
        path,
        header=0,
        names=list(kinds),
        dtype={name: str if kind == "text" else float for name, kind in kinds.items() if kind in ("text", "number")},
        keep_default_na=False,
        na_values=[""],
        skip_blank_lines=False,
        float_precision="round_trip",
    )
    for name in text:
        table[name] = table[name].map(_restore, na_action="ignore")
    return table


def _kind(column: pd.Series) -> str:
    inferred = pd.api.types.infer_dtype(column)
    if inferred in ("floating", "mixed-integer-float"):
        return "number"
    return inferred if inferred in ("integer", "boolean") else "text"


def _is_formula(text: str) -> bool:
    return bool(_FORMULA.match(text)) and not _NUMBER.fullmatch(text)


def _defuse(text: str) -> str:
    return f"'{text}" if _is_formula(text) else text


def _restore(text: str) -> str:
    return text[1:] if text.startswith("'") and _is_formula(text[1:]) else text
