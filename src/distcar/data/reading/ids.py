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
_WRAPPINGS = tuple(
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        r"(?:\d{3}[0-9A-Z]{2}(?:[0-9A-Z]{2})?)?US-?(\d+)",  # the Census Bureau's GEO_ID
        r"G(\d\d)0(?:(\d{3})0(\d{6,7})?)?",  # NHGIS's GISJOIN
        r"20\d\d[ASZ]\d{4}(\d[\d.]+)",  # Statistics Canada's DGUID
        r"(?:https?://\S+|geoId)/([\w.-]+)",  # linked data
        r"(?:[\w-]+,)+([A-Z]{2}[0-9A-Z]{0,3})",  # Eurostat's unit,geo
        r"(\d\d)[-_ .](\d{3})(?:[-_ .](\d{4})\.?(\d\d))?",  # state-county-tract
        r"([A-Z]{0,2}\d{2,})\s*[\s:-]\s*[^\W\d].*",  # a code, then the name
        r"[^\W\d].*[(\[]([A-Z]{0,2}\d{2,})[)\]]",  # a name, then the code in brackets
    )
)

LONGEST_WRAPPED = 200
DROP_UNMATCHED = "To leave their rows out, give --unmatched drop."


class Match(NamedTuple):
    """For each id its position among the others, or -1, and the pairs that were matched despite their spelling."""

    positions: Ints
    respelled: list[tuple[str, str]]


def as_ids(column: pd.Series) -> Ids:
    coded = as_cells(column).fill_null("").dictionary_encode()
    labels = np.array([tidy_label(cell) for cell in coded.dictionary.to_pylist()], dtype=object)
    return labels[coded.indices.to_numpy()]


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


def bare_code(name: str) -> str:
    """An id without what agencies put around it, as in 0500000US01001."""
    for wrapping in () if name.isdecimal() or len(name) > LONGEST_WRAPPED else _WRAPPINGS:
        if found := wrapping.fullmatch(name):
            return loose_key("".join(found.groups("")))
    return loose_key(name)


def match_ids(ids: Sequence[str] | Ids, others: Sequence[str] | Ids) -> Match:
    """Match exactly, and then ever more loosely where that leaves one reading. `others` are distinct."""
    position = {name: place for place, name in enumerate(others)}
    positions = np.array([position.get(name, -1) for name in ids], dtype=np.intp)
    respelled = []
    for key_of in (loose_key, bare_code, _without_check_digit):
        if (positions >= 0).all():
            break
        if key_of is _without_check_digit and not (_has_check_digits(ids, others) or _has_check_digits(others, ids)):
            break
        keys = {name: key_of(name) for name in set(ids)}
        alike, uses, taken = defaultdict(list), Counter(keys.values()), set(positions.tolist())
        for name in others:
            alike[key_of(name)].append(name)
        for row in np.flatnonzero(positions < 0).tolist():
            candidates = alike.get(key := keys[ids[row]], [])
            if len(candidates) == 1 and uses[key] == 1 and position[candidates[0]] not in taken:
                positions[row] = position[candidates[0]]
                respelled.append((ids[row], candidates[0]))
    return Match(positions, respelled)


def respelling_note(respelled: Sequence[tuple[str, str]], other_source: str) -> list[str]:
    examples = some_of((f"{ours} as {theirs}" for ours, theirs in respelled), most=3)
    note = f"Matched {counted(len(respelled), 'id')} with {other_source} despite their spelling ({examples})."
    return [note] if respelled else []


def _without_check_digit(name: str) -> str:
    return bare_code(name)[:6]


def _has_check_digits(long: Sequence[str] | Ids, short: Sequence[str] | Ids) -> bool:
    """Brazil's municipalities have six digits in its health data, and elsewhere a seventh by Luhn's rule."""

    def checks(code: str) -> bool:
        terms = (int(digit) * (1 + place % 2) for place, digit in enumerate(code))
        return len(code) == 7 and code.isdecimal() and sum(term // 10 + term % 10 for term in terms) % 10 == 0

    ours, theirs = ([bare_code(name) for name in names[:200]] for names in (long, short))
    return sum(map(checks, ours)) > 0.9 * len(ours) and sum(len(code) == 6 for code in theirs) > 0.9 * len(theirs)


def join(
    ids: Ids,
    others: Ids,
    source: str,
    other_source: str,
    notes: list[str],
    *,
    absent_ok: bool = False,
    remedy: str = "",
) -> Ints:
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
        remedy = f" {remedy}" if remedy and len(absent) < len(ids) else ""
        raise InputError(
            f"{counted(len(absent), 'area')} in {source} {'is' if len(absent) == 1 else 'are'} not in {other_source} "
            f"({some_of(absent)}).{theirs} Check --id, and that both files use the same year's boundaries.{remedy}"
        )
    notes += respelling_note(respelled, other_source)
    if len(spare):
        notes.append(
            f"Left out {counted(len(spare), 'area')} of {other_source} that {source} lacks ({some_of(spare)})."
        )
    return positions
