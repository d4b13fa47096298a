"""`--where`: the rows to keep, in whichever files have the column."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from distcar.arrays import Bools
from distcar.data.assembly.keys import has_column
from distcar.data.names import counted, fold
from distcar.data.reading.ids import Ids, as_ids, loose_key, match_ids
from distcar.data.reading.tables import RawTable
from distcar.errors import InputError, some_of, suggest
from distcar.spec.base import CONDITION


@dataclass(frozen=True)
class Condition:
    """The column is one of the values or, if `negated`, none of them."""

    column: str
    values: tuple[str, ...]
    negated: bool

    def __str__(self) -> str:
        return f"{self.column}{'!=' if self.negated else '='}{','.join(self.values)}"

    def column_in(self, raw: RawTable) -> str | None:
        """`svi.year` is the column `year` of svi.csv alone."""
        names = (self.column, re.sub(rf"^{re.escape(raw.stem)}\.", "", self.column, flags=re.IGNORECASE))
        return next((raw.column(name, "--where column") for name in names if has_column(raw, name)), None)


@dataclass(frozen=True)
class Choice:
    """A condition that chooses among a file's areas, such as one state, and not among each area's rows."""

    condition: Condition
    source: str
    ids: Ids
    passes: Bools

    def verdicts(self, ids: Ids) -> tuple[Bools, Bools]:
        """Which of these distinct ids are known to pass, and which are known to fail."""
        positions = match_ids(ids, self.ids).positions
        return (positions >= 0) & self.passes[positions], (positions >= 0) & ~self.passes[positions]


def read_conditions(texts: Sequence[str], tables: Sequence[RawTable]) -> list[Condition]:
    """Values given for one column are alternatives. Conditions on different columns must all hold."""
    grouped: dict[tuple[str, bool], Condition] = {}
    for text in texts:
        # A column's own name may hold the sign.
        cuts = [sign for sign in CONDITION.finditer(text) if sign.start()]
        readings = [Condition(text[: cut.start()].strip(), (text[cut.end() :].strip(),), "!" in cut[0]) for cut in cuts]
        one = next((one for one in readings if any(one.column_in(raw) for raw in tables)), None)
        if one is None:
            raise InputError(
                f"--where {text}: there is no column '{readings[0].column}' in "
                f"{some_of(raw.source for raw in tables)}. "
                f"{suggest(readings[0].column, (name for raw in tables for name in raw.frame))}"
            )
        earlier = grouped.get(key := (fold(one.column), one.negated))
        grouped[key] = one if earlier is None else Condition(one.column, earlier.values + one.values, one.negated)
    return list(grouped.values())


def select(
    raw: RawTable, ids: Ids | None, conditions: Sequence[Condition], notes: list[str]
) -> tuple[Bools, list[Choice]]:
    """The rows that meet the conditions on this file's columns, and those conditions that choose whole areas."""
    kept, choices, applied = np.ones(len(raw.frame), dtype=bool), [], []
    for condition in conditions:
        if (column := condition.column_in(raw)) is None:
            continue
        codes, levels = pd.factorize(as_ids(raw.frame[column]))
        meets = _meets(condition, levels, f"'{column}' in {raw.source}", notes)[codes]
        kept &= meets
        applied.append(condition)
        if ids is not None and not meets.all() and (ids != "").any():
            areas = pd.DataFrame({"id": ids, "level": codes, "meets": meets})[ids != ""].drop_duplicates()
            if areas["id"].is_unique and areas["level"].nunique() > 1:
                choices.append(Choice(condition, raw.source, areas["id"].to_numpy(), areas["meets"].to_numpy()))
    if applied and not kept.any():
        raise InputError(f"No row of {raw.source} has {' and '.join(map(str, applied))}. Check --where.")
    if applied:
        notes.append(
            f"Kept {kept.sum():,} of the {counted(len(kept), 'row')} of {raw.source}, where "
            f"{' and '.join(map(str, applied))}."
        )
    return kept, choices


def _meets(condition: Condition, levels: Ids, where: str, notes: list[str]) -> Bools:
    keys = np.array([_plain(level) for level in levels], dtype=object)
    found = np.zeros(len(levels), dtype=bool)
    for given in condition.values:
        for value in [given] if _plain(given) in keys else given.split(","):
            exact = levels == value.strip()
            found |= (same := exact if exact.any() and not value.isdecimal() else keys == _plain(value))
            if same.any():
                continue
            if not condition.negated:
                raise InputError(f"--where {condition}: {where} is never '{value}'. {suggest(value, levels[:1000])}")
            notes.append(f"--where {condition} left nothing out for '{value}': {where} never has that value.")
    return found != condition.negated


def _plain(value: str) -> str:
    """Without case, leading zeros, or zeros at the end of a fraction."""
    value = value.strip().removesuffix(" 00:00:00")
    return loose_key(re.sub(r"^(-?\d+\.\d+?)0+$", r"\1", value))
