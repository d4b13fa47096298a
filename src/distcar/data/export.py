"""Tables as CSV files in which a spreadsheet takes no text for a formula."""

import re
from pathlib import Path

import pandas as pd

# Text that starts a formula gets a leading apostrophe. So does such text that has apostrophes already, which lets
# `restore_text` undo the change exactly. A signed number is no formula.
_FORMULA = re.compile(r"'*(?![+-]\d+\.?\d*\Z)(\s*[=+\-@]|[\t\r\n])")


def protect_text(text: str) -> str:
    return f"'{text}" if _FORMULA.match(text) else text


def restore_text(text: str) -> str:
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write UTF-8, without the index, with every digit of the numbers; gzipped if the name ends in .gz."""
    safe = table.copy(deep=False)
    for position, (_, column) in enumerate(table.items()):
        if not pd.api.types.is_numeric_dtype(column):
            cells = [protect_text(cell) if isinstance(cell, str) else cell for cell in column]
            safe.isetitem(position, pd.Series(cells, index=table.index, dtype=object))
    # With CRLF line ends, as in RFC 4180, the writer quotes a cell that holds either character.
    safe.to_csv(path, index=False, header=[protect_text(str(name)) for name in table], lineterminator="\r\n")
