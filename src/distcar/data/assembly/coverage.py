"""Where the table and the map disagree: rows with no place (`--unmatched`), and places with no row (`--absent`)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import KDTree

from distcar.arrays import Bools, Floats
from distcar.data.assembly.periods import read_periods
from distcar.data.assembly.selection import Choice
from distcar.data.names import as_typed, counted
from distcar.data.reading.graph_files import Links
from distcar.data.reading.ids import Ids, as_ids, match_ids
from distcar.data.reading.tables import RawTable
from distcar.errors import InputError, some_of
from distcar.notes import Caution

# An absent area is a hole in the map if most of this many nearest are present. A state's border makes almost none.
AREAS_AROUND = 6
FEWEST_HOLES = 3
LEAST_SHARE_OF_HOLES = 0.03
# Agencies withhold counts below 5, 10, 11, 16 or 20.
USUAL_THRESHOLDS = (5, 21)


@dataclass(frozen=True)
class Listing:
    """The distinct areas of the boundaries or of the graph, and a way to learn which are next to which."""

    source: str
    ids: Ids
    adjacency: Callable[[], sparse.csr_array]

    @classmethod
    def of_links(cls, links: Links) -> "Listing":
        return cls(links.source, links.ids, links.adjacency)

    @classmethod
    def of_shapes(cls, outlines: RawTable, ids: Ids) -> "Listing":
        rows = np.flatnonzero((ids != "") & ~pd.Series(ids).duplicated().to_numpy())

        def nearest() -> sparse.csr_array:
            assert outlines.shapes is not None
            xy = np.nan_to_num(outlines.shapes.centres()[rows], posinf=0, neginf=0).clip(-1e12, 1e12)
            others = KDTree(xy).query(xy, k=list(range(1, min(AREAS_AROUND + 1, len(xy)) + 1)))[1][:, 1:]
            own = np.repeat(np.arange(len(xy)), others.shape[1])
            return sparse.csr_array((np.ones(len(own)), (own, others.ravel())), shape=(len(xy), len(xy)))

        return cls(outlines.source, ids[rows], nearest)

    def present(self, ids: Ids) -> Bools:
        """Which of its areas are among these distinct ids."""
        return np.isin(np.arange(len(self.ids)), match_ids(ids, self.ids).positions)


def without_unmatched(raw: RawTable, id_column: str, listings: Sequence[Listing]) -> RawTable:
    for listing in listings:
        areas, ids = pd.factorize(as_ids(raw.frame[id_column]))
        lost = match_ids(ids, listing.ids).positions < 0
        if lost.all():
            raise InputError(
                f"None of the ids in {raw.source} ({some_of(ids, 3)}) is in {listing.source} "
                f"({some_of(listing.ids, 3)}). Check --id."
            )
        if lost.any():
            raw.notes.append(
                Caution(
                    f"Left out {counted(int(lost[areas].sum()), 'row')} of {raw.source} that {listing.source} has no "
                    f"area for ({some_of(name or 'no id' for name in ids[lost])}), as --unmatched drop says."
                )
            )
            raw = raw.take(~lost[areas])
    return raw


def absent_areas(ids: Ids, listings: Sequence[Listing], choices: Sequence[Choice]) -> Ids:
    """The areas of every listing that the table lacks, less those that --where rules out."""
    absent = listings[0].ids[~listings[0].present(ids)] if listings else ids[:0]
    for listing in listings[1:]:
        absent = absent[match_ids(absent, listing.ids).positions >= 0]
    for choice in choices:
        absent = absent[~choice.verdicts(absent)[1]]
    return absent


def check_decided(absent: Ids, choices: Sequence[Choice]) -> None:
    """One state's table must not gain the absent areas of every other state."""
    for condition in dict.fromkeys(choice.condition for choice in choices if not choice.condition.negated):
        passing = [choice.verdicts(absent)[0] for choice in choices if choice.condition == condition]
        if len(unknown := absent[~np.any(passing, axis=0)]):
            raise InputError(
                f"--absent would add {counted(len(unknown), 'area')} ({some_of(unknown)}), but no file says whether "
                f"they have {condition}. Give --merge a file that has {as_typed(condition.column)} for every area, or "
                "give boundaries of the wanted areas alone."
            )


def with_absent(raw: RawTable, id_column: str, period: str | None, absent: Ids, steady: Sequence[str]) -> RawTable:
    """Empty rows after the table's own: one for each absent area, or in a panel for each absent area and period.

    `steady` columns, such as the region, are taken from an area's other rows.
    """
    own = as_ids(raw.frame[id_column])
    areas, ids = pd.factorize(own)
    keys, added = {id_column: np.concatenate([own, absent])}, np.full(len(absent), -1)
    if period is not None:
        periods = read_periods(labels := as_ids(raw.frame[period]), period, raw.source, [])
        held = np.zeros((len(ids) + len(absent), len(periods)), dtype=bool)
        held[areas, periods.of_row] = True
        new_areas, new_periods = np.nonzero(~held)
        keys[id_column] = np.concatenate([own, np.concatenate([ids, absent])[new_areas]])
        keys[period] = np.concatenate([labels, periods.names[new_periods]])
        added = np.concatenate([np.unique(areas, return_index=True)[1], added])[new_areas]
    whole = raw.take_or_empty(np.concatenate([np.arange(len(own)), np.full(len(added), -1)]))
    copied = replace(raw, frame=raw.frame[list(steady)]).take_or_empty(np.concatenate([np.arange(len(own)), added]))
    for name, values in [*copied.frame.items(), *keys.items()]:
        whole.frame[name] = values
    return whole


def omission_warning(
    counts: Floats, ids: Ids, absent: Ids, cells: int, listing: Listing | None, source: str
) -> list[str]:
    """For a table of counts, whose `ids` are distinct, with `cells` pairs of area and period that have no row."""
    published = counts[np.isfinite(counts)]
    lowest = published.min(initial=np.inf)
    piled_up = USUAL_THRESHOLDS[0] <= lowest <= USUAL_THRESHOLDS[1] and np.mean(published <= lowest + 1) >= 0.03
    holes = 0
    if listing is not None and len(absent) >= FEWEST_HOLES:
        adjacency, present = listing.adjacency(), listing.present(ids)
        holes = (listing.present(absent) & (adjacency @ present.astype(float) > adjacency.sum(axis=1) / 2)).sum()
    if listing is not None and (
        holes >= max(FEWEST_HOLES, LEAST_SHARE_OF_HOLES * len(ids)) or (piled_up and len(absent) >= 0.1 * len(ids))
    ):
        what = f"{counted(len(absent), 'area')} of {listing.source} ({some_of(absent, 3)})"
    elif cells >= 0.05 * len(counts) and 0 < lowest < np.inf:
        what = f"{cells:,} pairs of area and period"
    else:
        return []
    remedy = f"--absent suppressed --censored-below {lowest:.0f}" if piled_up else "--absent suppressed with the bound"
    return [
        Caution(
            f"{what} are absent from {source}, whose smallest count is {lowest:g}. If they were omitted for their "
            "small counts, as CDC WONDER does, leaving them out biases rates and effects. Then give "
            f"{remedy}{'' if piled_up else ' in --censored-below'}, or --absent zero if they had no cases. Take "
            "the population from a --merge file that has every area."
        )
    ]
