"""Finding a column by the name that the user typed."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

from distcar.errors import InputError, some_of, suggest


def fold(name: str) -> str:
    """A name without its case, or the difference between spaces, dashes and underscores."""
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", name).strip().casefold())


def find_column(name: str, columns: Iterable[str], role: str, source: str) -> str:
    columns = list(columns)
    if name in columns:
        return name
    for simplify in (fold, lambda text: fold(text).replace("_", "")):
        alike = [column for column in columns if simplify(column) == simplify(name)]
        if len(alike) == 1:
            return alike[0]
        if alike:
            raise InputError(f"The {role} '{name}' could be any of {some_of(alike)} in {source}. Spell it exactly.")
    raise InputError(f"{source} has no column '{name}' (the {role}). {suggest(name, columns)}")


def rejoined(names: Sequence[str], columns: Iterable[str]) -> list[str]:
    """A list is split at its commas, which also splits a name such as `Cases per 100,000`. Put those together."""
    known = {re.sub(r"_?,_?", ",", fold(column)): column for column in columns}
    most = max((name.count(",") for name in known), default=0) + 1
    whole, start = [], 0
    while start < len(names):
        runs = (names[start:end] for end in range(min(start + most, len(names)), start + 1, -1))
        apart = all(fold(name) in known for name in names[start : start + 2])
        run = next((run for run in runs if not apart and ",".join(map(fold, run)) in known), None)
        whole.append(names[start] if run is None else known[",".join(map(fold, run))])
        start += 1 if run is None else len(run)
    return whole


def as_typed(word: str) -> str:
    """A word as it must be typed in a command, on any system."""
    return word if re.fullmatch(r"[\w.,=/:+@-]+", word) else f'"{word}"'


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
