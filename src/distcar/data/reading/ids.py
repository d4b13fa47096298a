"""Area identifiers, and joins on them."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from distcar.arrays import Ints
from distcar.data.names import counted
from distcar.data.reading.columns import as_cells, tidy_label
from distcar.errors import InputError, some_of

Ids: TypeAlias = NDArray[np.object_]

_WHOLE_NUMBER = re.compile(r"'?0*(\d+)(?:[.,]0+)?")


class Match(NamedTuple):
    """For each id its position among the others, or -1, and the pairs that were matched despite their spelling."""

    positions: Ints
    respelled: list[tuple[str, str]]


def as_ids(column: pd.Series) -> Ids:
    return np.array([tidy_label(cell or "") for cell in as_cells(column).to_pylist()], dtype=object)


def row_numbers(count: int) -> Ids:
    return np.array([str(number) for number in range(1, count + 1)], dtype=object)


def check_filled(ids: Ids, column: str, source: str) -> None:
    if len(blank := np.flatnonzero(ids == "")):
        raise InputError(
            f"'{column}' is empty in {counted(len(blank), 'row')} of {source} (data row {some_of(blank + 1)}). "
            "Give every area an id, or remove those rows."
        )


def check_distinct(ids: Ids, column: str, source: str, remedy: str) -> None:
    if repeated := [name for name, count in Counter(ids).items() if count > 1]:
        if re.fullmatch(r"\d([.,]\d+)?E\+\d+", repeated[0], re.IGNORECASE):
            remedy = "A spreadsheet has rounded them: export the file again with the column formatted as text."
        raise InputError(
            f"'{column}' in {source} repeats {counted(len(repeated), 'id')} ({some_of(repeated)}). {remedy}"
        )


def loose_key(name: str) -> str:
    """An id without what a spreadsheet does to it: leading zeros lost, `.0` gained, case changed."""
    whole = _WHOLE_NUMBER.fullmatch(name)
    return whole[1] if whole else name.casefold()


def match_ids(ids: Sequence[str] | Ids, others: Sequence[str] | Ids) -> Match:
    """Match exactly, and then loosely where that leaves one reading. `others` are distinct."""
    position = {name: place for place, name in enumerate(others)}
    positions = np.array([position.get(name, -1) for name in ids], dtype=np.intp)
    respelled = []
    if (positions < 0).any():
        alike, uses = defaultdict(list), Counter(map(loose_key, set(ids)))
        for name in others:
            alike[loose_key(name)].append(name)
        for row in np.flatnonzero(positions < 0).tolist():
            candidates = alike.get(key := loose_key(ids[row]), [])
            if len(candidates) == 1 and uses[key] == 1:
                positions[row] = position[candidates[0]]
                respelled.append((ids[row], candidates[0]))
    return Match(positions, respelled)


def join(ids: Ids, others: Ids, source: str, other_source: str, notes: list[str], *, absent_ok: bool = False) -> Ints:
    """Where each of the table's areas is in another file, which may hold more areas but not fewer."""
    positions, respelled = match_ids(ids, others)
    spare = np.delete(others, positions[positions >= 0])
    if len(absent := ids[positions < 0]) and not absent_ok:
        keys = set(map(loose_key, others))
        if unclear := [name for name in absent if loose_key(name) in keys]:
            raise InputError(
                f"The id {some_of(unclear)} in {source} can be matched with {other_source} in more than one way, once "
                "leading zeros, '.0' and case are set aside. Write the ids in the same way in both files."
            )
        theirs = f" {other_source} has {len(spare):,} that the table lacks ({some_of(spare)})." if len(spare) else ""
        raise InputError(
            f"{counted(len(absent), 'area')} in {source} {'is' if len(absent) == 1 else 'are'} not in {other_source} "
            f"({some_of(absent)}).{theirs} Check --id, and that both files use the same year's boundaries."
        )
    if respelled:
        examples = some_of((f"{ours} as {theirs}" for ours, theirs in respelled), most=3)
        notes.append(
            f"Matched {counted(len(respelled), 'id')} with {other_source} despite leading zeros, '.0' or case "
            f"({examples})."
        )
    if len(spare):
        notes.append(
            f"Left out {counted(len(spare), 'area')} of {other_source} that {source} lacks ({some_of(spare)})."
        )
    return positions
