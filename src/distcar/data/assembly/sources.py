"""A job's files become one table: rows are chosen, made to agree with the map, and given other files' columns."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from distcar.data.assembly.coverage import Listing, absent_areas, check_decided, with_absent, without_unmatched
from distcar.data.assembly.keys import Key, find_key, has_column, named_key, one_spelling
from distcar.data.assembly.merging import merge_key, merged
from distcar.data.assembly.selection import Choice, read_conditions, select
from distcar.data.names import counted, fold, rejoined
from distcar.data.reading.files import InputFile, ReadingLimits, open_input
from distcar.data.reading.graph_files import Links, read_links
from distcar.data.reading.headings import names_wanted
from distcar.data.reading.ids import Ids, as_ids, match_ids
from distcar.data.reading.tables import RawTable, read_raw, unused_settings
from distcar.data.reading.totals import without_totals
from distcar.errors import InputError, some_of
from distcar.spec.base import StudySpec, TableSpec, named_files

Spec = TypeVar("Spec", bound=StudySpec)

# These describe TABLE, unless it has no sheets or layers.
_LAYOUT = ("encoding", "separator", "header_row", "sheet", "layer")


@dataclass
class Sources:
    """`outlines` are the boundaries with the id of each row, and `graph` is a file's Links or an object in memory.

    `listings` are the areas that those two name, and `absent` those of them that the table lacks. The last `added`
    rows of the table were made by --absent. `id_parts` are the columns that were put together to make an id.
    """

    raw: RawTable
    id_column: str | None
    outlines: tuple[RawTable, Ids] | None = None
    graph: Any = None
    listings: list[Listing] = field(default_factory=list)
    absent: Ids = field(default_factory=lambda: np.array([], dtype=object))
    added: int = 0
    id_parts: list[str] = field(default_factory=list)
    hashes: dict[str, str] = field(default_factory=dict)

    @property
    def ids(self) -> Ids:
        """The table's distinct ids."""
        return pd.unique(as_ids(self.raw.frame[self.id_column])) if self.id_column else self.absent[:0]


def read_sources(spec: StudySpec, limits: ReadingLimits | None) -> Sources:
    paths = named_files(spec.model_dump(include=set(StudySpec.model_fields)))
    files: dict[str, InputFile] = {}
    for slot, path in paths.items():
        files[slot] = open_input(path, limits)
        # The merged files share one file's allowance.
        files[slot].check_size(unpacked_bytes=sum(len(files[one].content) for one in files if one.startswith("merge")))
    merging = [file for slot, file in files.items() if slot.startswith("merge")]
    spare = {
        "sheet": files["table"].format != "workbook" and any(file.format == "workbook" for file in merging),
        "layer": not files.get("geometry", files["table"]).has_layers and any(file.has_layers for file in merging),
    }
    passed_on = [name for name, is_spare in spare.items() if is_spare]
    # With a file of boundaries, --layer is about that file.
    raw = read_raw(files["table"], spec.model_copy(update={"layer": None}) if spec.geometry else spec)
    raw.notes += unused_settings(files["table"], spec.model_copy(update=dict.fromkeys(passed_on)))
    if spec.layer is not None and not (spare["layer"] or files.get("geometry", files["table"]).has_layers):
        raw.notes.append("--layer had no effect: only a GeoPackage, a geodatabase, TopoJSON or RData has layers.")
    sources = keyed_sources(raw, spec)
    outlines = None
    if spec.geometry is not None:
        outlines = read_raw(files["geometry"], TableSpec(table=spec.geometry, layer=spec.layer))
        raw.notes += outlines.notes
    others: list[RawTable] = []
    for file in merging:
        others.append(_read_other(file, spec, passed_on, raw.notes))
        file.check_size(cells=sum(other.frame.size for other in others))
    if spec.graph is not None:
        sources.graph = read_links(files["graph"], list(sources.ids), raw.notes)
    _combine(sources, spec, outlines, others, files["table"])
    # The parts of an id are no features, though a job may name one, as its region for instance.
    wanted = names_wanted(spec)
    idle = [name for name in sources.id_parts if name in sources.raw.frame and fold(name) not in wanted]
    if idle:
        sources.raw = replace(sources.raw, frame=sources.raw.frame.drop(columns=idle))
    return replace(sources, hashes={slot: file.sha256 for slot, file in files.items()})


def with_whole_names(spec: Spec, columns: Collection[str]) -> Spec:
    """The spec, with any column's name that was split at its commas made whole."""
    if not any("," in name for name in columns):
        return spec
    lists = {
        name: value for name, value in spec if isinstance(value, list) and all(isinstance(one, str) for one in value)
    }
    whole = {name: rejoined(value, columns) for name, value in lists.items()}
    return spec.model_copy(update={name: value for name, value in whole.items() if value != lists[name]})


def keyed_sources(raw: RawTable, spec: StudySpec) -> Sources:
    """A table alone. An id that is made of several columns gets a column of its own."""
    if len(raw.frame) == 0:
        raise InputError(f"There are no rows in {raw.source}.")
    if spec.id is None:
        return Sources(raw, None)
    key = named_key(raw, spec.id, "id")
    ids, name = key.ids, ",".join(key.columns)
    if spec.period is not None:
        cells = pd.DataFrame({"id": ids, "period": as_ids(raw.frame[raw.column(spec.period, "period")])})
        notes: list[str] = []
        # Spellings that meet in one period are different areas.
        if (
            cells.assign(id=(usual := one_spelling(ids, raw.source, notes))).duplicated().sum()
            == cells.duplicated().sum()
        ):
            ids = usual if notes else ids
            raw.notes += notes
    if len(key.columns) > 1 or ids is not key.ids:
        raw = replace(raw, frame=raw.frame.assign(**{name: ids}))
    return Sources(raw, name, id_parts=key.parts)


def _read_other(file: InputFile, spec: StudySpec, spare: Collection[str], notes: list[str]) -> RawTable:
    """`spare` are the settings of layout that TABLE and the boundaries have no use for."""
    try:
        other = read_raw(file, spec.model_copy(update={name: None for name in _LAYOUT if name not in spare}))
    except InputError as error:
        if any(f"--{name.replace('_', '-')}" in str(error) for name in _LAYOUT if name not in spare):
            raise InputError(f"{error} But that flag is for TABLE here, so save this table alone, as CSV.") from None
        raise
    notes += other.notes
    return other


def _combine(
    sources: Sources, spec: StudySpec, outlines: RawTable | None, others: list[RawTable], file: InputFile
) -> None:
    raw, id_column, notes = sources.raw, sources.id_column, sources.raw.notes
    period = spec.period and raw.column(spec.period, "period")
    conditions = read_conditions(spec.where, [raw, *others, *([outlines] if outlines else [])])
    kept, choices = select(raw, as_ids(raw.frame[id_column]) if id_column else None, conditions, notes)
    sources.raw = without_totals(raw if kept.all() else raw.take(kept), spec, id_column, period)
    if id_column is None or (outlines is not None and outlines.shapes is None):
        # Which `load_study` goes on to refuse, if there are boundaries.
        sources.outlines = None if outlines is None else (outlines, sources.absent)
        return

    ids, keyed, own = sources.ids, [], len(choices)
    keys = [merge_key(other, ids, id_column, spec) for other in others]
    sources.id_parts += [name for key in keys for name in key.parts if name not in raw.frame]
    if outlines is not None:
        others, keys = [*others, outlines], [*keys, _outline_key(outlines, ids, id_column, spec, notes)]
    for other, key in zip(others, keys, strict=True):
        kept, more = select(other, key.ids, conditions, notes)
        keyed.append((other if kept.all() else other.take(kept), key._replace(ids=key.ids[kept])))
        choices += more
    if outlines is not None:
        outlines, key = keyed.pop()
        sources.outlines = outlines, key.ids
        sources.listings.append(Listing.of_shapes(outlines, key.ids))
    if isinstance(sources.graph, Links) and (match_ids(ids, sources.graph.ids).positions >= 0).any():
        sources.listings.append(Listing.of_links(sources.graph))

    _keep_chosen(sources, choices[own:])
    if spec.unmatched == "drop":
        sources.raw = without_unmatched(sources.raw, id_column, sources.listings)
    sources.absent = absent_areas(sources.ids, sources.listings, choices)
    if spec.absent != "drop":
        _add_absent(sources, spec, period, choices, file)
    if keyed:
        columns = raw.frame.shape[1] + sum(other.frame.shape[1] for other, _ in keyed)
        replace(file, name=f"{file.name} with the merged files").check_size(
            rows=len(sources.raw.frame), columns=columns
        )
        sources.raw = merged(sources.raw, id_column, period, keyed)


def _outline_key(outlines: RawTable, ids: Ids, id_column: str, spec: StudySpec, notes: list[str]) -> Key:
    if spec.geometry_id is not None:
        return named_key(outlines, spec.geometry_id, "--geometry-id")
    key = find_key(outlines, ids, id_column, "--geometry-id")
    if not has_column(outlines, id_column) and ",".join(key.columns) != id_column:
        notes.append(f"Joined '{id_column}' to {key}, the column of {outlines.source} that holds the same ids.")
    return key


def _keep_chosen(sources: Sources, choices: list[Choice]) -> None:
    """A state that is chosen in another file is chosen in the table too."""
    for choice in choices:
        areas, ids = pd.factorize(as_ids(sources.raw.frame[sources.id_column]))
        passing, failing = choice.verdicts(ids)
        kept = ~failing if choice.condition.negated else passing
        if not kept.any():
            raise InputError(f"No area of {sources.raw.source} has {choice.condition} in {choice.source}.")
        if not kept.all():
            unknown = ids[~kept & ~failing]
            sources.raw.notes.append(
                f"Kept the {counted(int(kept.sum()), 'area')} of {sources.raw.source} with {choice.condition} in "
                f"{choice.source}{f', which lacks {some_of(unknown)}' if len(unknown) else ''}."
            )
            sources.raw = sources.raw.take(kept[areas])


def _add_absent(sources: Sources, spec: StudySpec, period: str | None, choices: list[Choice], file: InputFile) -> None:
    raw, absent = sources.raw, sources.absent
    assert sources.id_column is not None
    if not sources.listings and period is None:
        raise InputError(
            f"--absent {spec.absent} needs a list of all the areas: --geometry, or a --graph that has their ids."
        )
    check_decided(absent, choices)
    periods = 1 if period is None else raw.frame[period].nunique()
    file.check_size(rows=(len(sources.ids) + len(absent)) * periods, columns=raw.frame.shape[1])
    steady = [raw.column(spec.region, "region")] if spec.region and has_column(raw, spec.region) else []
    sources.raw = with_absent(raw, sources.id_column, period, absent, steady)
    sources.added, sources.absent = len(sources.raw.frame) - len(raw.frame), absent[:0]
    new = pd.unique(as_ids(sources.raw.frame[sources.id_column][len(raw.frame) :]))
    raw.notes.append(
        f"Added {counted(sources.added, 'row')} that {raw.source} lacks ({some_of(new)}), as {spec.absent}."
        if sources.added
        else f"--absent had no effect: {raw.source} lacks nothing."
    )
