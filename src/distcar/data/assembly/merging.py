"""`--merge`: more columns for a table's rows, from other files. The rows themselves never change."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from distcar.arrays import Ints
from distcar.data.assembly.keys import Key, find_key, has_column, named_key, one_spelling, selecting_advice
from distcar.data.assembly.panel import as_periods
from distcar.data.assembly.periods import read_periods
from distcar.data.names import as_typed, counted
from distcar.data.reading.columns import TypedTable, as_cells, type_columns
from distcar.data.reading.ids import Ids, as_ids, loose_key, match_ids, respelling_note
from distcar.data.reading.tables import RawTable
from distcar.errors import InputError, some_of
from distcar.notes import Caution
from distcar.spec.base import StudySpec, TableSpec


def merge_key(other: RawTable, ids: Ids, id_column: str, spec: StudySpec) -> Key:
    if named := [name for name in spec.merge_id if has_column(other, name)]:
        return named_key(other, ",".join(named), "--merge-id")
    return find_key(other, ids, id_column, "--merge-id")


def merged(raw: RawTable, id_column: str, period: str | None, others: Sequence[tuple[RawTable, Key]]) -> RawTable:
    """The table with every other file's columns. A name that two files use for different things gets a prefix."""
    ids = as_ids(raw.frame[id_column])
    parts, pending = [raw], []
    for other, key in others:
        rows, used = _rows_in(other, key, raw, ids, period)
        # The parts of a key, such as the state, are of use in themselves.
        skipped = {id_column, period, *used, *(key.columns if len(key.columns) == 1 else ())}
        wanted = other.frame[[name for name in other.frame if name not in skipped]]
        parts.append(replace(other, frame=wanted, shapes=None).take_or_empty(rows))
        if (rows < 0).any():
            cells = ids if period is None or not used else ids + " in " + as_ids(raw.frame[period])
            lacking = pd.unique(cells[rows < 0])
            text = (
                f"{other.source} has no row for {counted(len(lacking), 'row' if used else 'area')} "
                f"({some_of(lacking)}), so its columns are missing there."
            )
            pending.append((Caution(text), other.source))
    whole = _side_by_side(parts)
    for caution, source in pending:
        raw.notes.append(caution.about(*(name for name, origin in whole.origins.items() if origin.source == source)))
    return whole


def type_by_file(raw: RawTable, spec: TableSpec, as_text: Collection[str]) -> tuple[TypedTable, list[str]]:
    """Each file's columns are read together, since each file has its own decimal mark."""
    files = defaultdict(list)
    for name in raw.frame:
        files[raw.origins.get(name, raw.origin)].append(name)
    whole, notes = TypedTable(problems=dict(raw.problems)), []
    for (source, separator), names in files.items():
        part = replace(raw, source=source, separator=separator, frame=raw.frame[names])
        # --decimal may have been given for another of the files.
        specs = [spec, spec.model_copy(update={"decimal": None})] if spec.decimal and len(files) > 1 else [spec]
        readings = [type_columns(part, one, as_text=as_text) for one in specs]
        typed = min(readings, key=lambda one: len(one.problems))
        whole.columns |= typed.columns
        whole.withheld |= typed.withheld
        whole.problems |= typed.problems
        notes += typed.notes
    return whole, notes


def _rows_in(other: RawTable, key: Key, raw: RawTable, ids: Ids, period: str | None) -> tuple[Ints, list[str]]:
    """For each of the table's rows its row in the other file, or -1; and that file's column of periods, if any."""
    notes, (areas, names) = raw.notes, pd.factorize(ids)
    told_apart_loosely = len(set(map(loose_key, names))) == len(names)
    codes, theirs = pd.factorize(one_spelling(key.ids, other.source, notes) if told_apart_loosely else key.ids)
    positions, respelled = match_ids(names, theirs)
    positions[names == ""] = -1
    if (positions < 0).all():
        raise InputError(
            f"None of the ids in {raw.source} ({some_of(names, 3)}) is among those of {key} in {other.source} "
            f"({some_of(theirs, 3)}). Check --id, or name that file's column of ids with --merge-id."
        )
    ours, offered = positions[areas], np.where(np.isin(codes, positions), codes, -1)
    column = None if period is None else _period_column(other, key, period, as_ids(raw.frame[period]))
    if period is not None and column is not None:
        labels = as_ids(other.frame[column])
        offered[labels == ""] = -1
        both = read_periods(np.concatenate([as_ids(raw.frame[period]), labels[offered >= 0]]), column, other.source, [])
        ours = np.where(ours < 0, -1, ours * len(both) + both.of_row[: len(ids)])
        offered[offered >= 0] = offered[offered >= 0] * len(both) + both.of_row[len(ids) :]
    offered = _once_each(other, key, np.where(np.isin(offered, ours), offered, -1), notes)
    usable = np.flatnonzero(offered >= 0)
    if not len(usable):
        raise InputError(
            f"{other.source} has none of the periods of {raw.source} in '{column}'. To use its values for every "
            "period, remove that column."
        )
    found = pd.Index(offered[usable]).get_indexer(ours)
    rows = np.where(found < 0, -1, usable[found])
    spare = f", and {len(codes) - len(usable):,} of its rows were not needed" if len(usable) < len(codes) else ""
    timeless = " It has no periods, so its values stand for all of them." if period and column is None else ""
    notes.append(
        f"Merged {other.source} on {key}{f' and {column!r}' if column else ''}: {(rows >= 0).sum():,} of "
        f"{counted(len(rows), 'row')} matched{spare}.{timeless}"
    )
    notes += respelling_note(respelled, other.source)
    return rows, [column] if column else []


def _period_column(other: RawTable, key: Key, period: str, labels: Ids) -> str | None:
    """By its name, or else the one column that holds some of the same periods and has ids repeating over it."""
    if has_column(other, period):
        return other.column(period, "period")
    if len(pd.unique(key.ids)) == len(key.ids):
        return None
    ours, found = pd.unique(labels), []
    for name, column in other.frame.items():
        if name not in key.columns and (theirs := as_periods(str(name), column)) is not None:
            both = as_periods(str(name), pd.Series([*ours, *theirs.names] * 2))
            found += [str(name)] * (both is not None and len(both) < len(ours) + len(theirs))
    return found[0] if found else None


def _once_each(other: RawTable, key: Key, offered: Ints, notes: list[str]) -> Ints:
    """`offered` is the area, or area and period, that each row is for, or -1. Only true copies may repeat one."""
    cells = pd.Series(offered)
    if not (repeated := cells.duplicated(keep=False).to_numpy() & (offered >= 0)).any():
        return offered
    texts = {name: as_ids(column[repeated]) for name, column in other.frame.items() if name not in key.columns}
    copies = pd.DataFrame({**texts, None: offered[repeated]}).duplicated().to_numpy()
    if len(differing := key.ids[repeated][cells[repeated].duplicated().to_numpy() & ~copies]):
        advice = selecting_advice(other, cells, offered >= 0) or "Keep one row for each."
        raise InputError(
            f"{other.source} has more than one row for {counted(len(set(differing)), 'area')} "
            f"({some_of(pd.unique(differing))}), and merging them would multiply rows. {advice}"
        )
    notes.append(f"Skipped {counted(int(copies.sum()), 'row')} of {other.source} that only repeated another.")
    return np.where(cells.duplicated(), -1, offered)


def _side_by_side(parts: Sequence[RawTable]) -> RawTable:
    holders = defaultdict(list)
    for part in parts:
        for name in part.frame:
            holders[name].append(part)
    columns, origins = {}, {}
    problems: dict[str, str] = {}
    for name, files in holders.items():
        same = files[0].frame[name] if len(files) == 1 else _as_one([part.frame[name] for part in files])
        owners = {name: files[0]} if same is not None else _prefixed(name, files)
        for label, part in owners.items():
            columns[label], origins[label] = part.frame[name] if same is None else same, part.origin
            problems |= {label: part.problems[name]} if name in part.problems else {}
        if same is None:
            problems[name] = (
                f"'{name}' is in {' and '.join(part.source for part in files)}, with different values. Say which is "
                f"meant: {' or '.join(map(as_typed, owners))}."
            )
    unnamed = [label for label in columns if any(label.endswith(name) for part in parts for name in part.unnamed)]
    frame = pd.DataFrame(columns, index=parts[0].frame.index, copy=False)
    return replace(parts[0], frame=frame, origins=origins, problems=problems, unnamed=unnamed)


def _prefixed(name: str, files: Sequence[RawTable]) -> dict[str, RawTable]:
    stems = [part.stem for part in files]
    return {
        f"{part.stem}{'' if stems.count(part.stem) == 1 else f'-{number}'}.{name}": part
        for number, part in enumerate(files, 1)
    }


def _as_one(columns: Sequence[pd.Series]) -> pd.Series | None:
    """If no two disagree in any row: the first column, with its gaps filled from the others."""
    whole, *others = (pd.Series(as_cells(column).to_pylist(), dtype=object) for column in columns)
    gaps = whole.isna().sum()
    for other in others:
        unlike = whole.notna() & other.notna() & (whole != other)
        if any(loose_key(one) != loose_key(two) for one, two in zip(whole[unlike], other[unlike], strict=True)):
            return None
        whole = whole.where(whole.notna(), other)
    if whole.isna().sum() == gaps:
        return columns[0]
    return pd.to_numeric(whole) if all(column.dtype.kind in "if" for column in columns) else whole
