"""Codes that hold other codes, as 01000 holds 01001, and AT holds AT11."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distcar.arrays import Bools, Floats
from distcar.data.reading.sums import MOST_OF_THE_TABLE

FEWEST_MEMBERS = 8
# A total may fall a little short of its members' sum, where each was estimated apart.
AT_LEAST_THE_SUM = 0.9
# Of the numbers from the lowest code to the highest. A series has nearly all, where FIPS codes have the odd ones.
DENSE = 0.7
MOST_PARENTS_AGREE = 0.8
LONGEST_CODE = 20

_BEFORE_A_CODE = r"^(\d{3}[0-9A-Z]{4}US|.*,)"
# The Office for National Statistics' codes for the UK, its countries, and England's regions.
_WIDE_IN_BRITAIN = r"^(K0[2-4]|[ENSW]92|E12)\d{6}$"

# Each parent's row, and the rows whose codes it holds.
Families = dict[int, list[int]]


def parents_by_code(column: np.ndarray, numbers: Sequence[Floats]) -> tuple[list[int], bool]:
    """The rows whose codes hold most of the others, and whether their sizes in some column confirm it.

    The table may lack some members, so a parent need only be as large as their sum.
    """
    wide = np.flatnonzero(pc.match_substring_regex(pa.array(column), _WIDE_IN_BRITAIN).to_numpy(zero_copy_only=False))
    doubtful: list[int] = wide.tolist() if len(wide) < len(column) / 4 else []
    for families in _ways_of_nesting(column):
        parts = {row: [one for one in family if one not in families] for row, family in families.items()}
        members = {member for family in parts.values() for member in family}
        if len(members) < max(FEWEST_MEMBERS, MOST_OF_THE_TABLE * (len(column) - len(families))):
            continue
        judged = {row: family for row, family in parts.items() if len(family) > 2}
        for values in numbers:
            verdicts = [outweighs(values, row, family) for row, family in judged.items() if not np.isnan(values[row])]
            if verdicts and np.mean(verdicts) >= MOST_PARENTS_AGREE:
                return sorted(families), len(families) > 1 or not _count_up(column)
        # A lone 000 or z00 may just be the first of a series.
        is_telling = len(judged) > 1 or not (re.fullmatch(r"\D*0+", column[next(iter(families))]) or _count_up(column))
        if is_telling and all(_lie_within(values, judged) for values in numbers):
            doubtful += families
    return sorted(set(doubtful)), False


def bare_codes(column: np.ndarray) -> np.ndarray:
    """Without a Census summary level or a Eurostat unit, and with the zero that a spreadsheet strips."""
    cells = pc.replace_substring_regex(pa.array(column, pa.large_string()), _BEFORE_A_CODE, "")
    codes = pc.utf8_slice_codeunits(cells, 0, LONGEST_CODE).to_numpy(zero_copy_only=False).tolist()
    lengths = {len(code) for code in codes if code != "0"}
    if lengths and min(lengths) >= max(4, max(lengths) - 1) and all(map(str.isdecimal, codes)):
        codes = [code.zfill(max(lengths)) for code in codes]
    return np.array(codes, dtype=object)


def outweighs(values: Floats, row: int, members: Bools | Sequence[int]) -> bool:
    parts = values[members]
    parts = parts[~np.isnan(parts)]
    return bool((parts > 0).sum() > 2 and parts.min() >= 0 and values[row] >= AT_LEAST_THE_SUM * parts.sum())


def _count_up(column: np.ndarray) -> bool:
    """Whether the codes end in 0, 1, 2 and so on with few gaps, so that the first may be an area like the rest."""
    ends = [int(found[0]) for code in column if (found := re.search(r"\d{1,9}$", code))]
    return len(set(ends)) == len(ends) >= DENSE * max(max(ends, default=0) - min(ends, default=0) + 1, len(column))


def _lie_within(values: Floats, families: Families) -> bool:
    """A region's rate is an average of its areas', where the capital with a round postal code is an extreme."""
    outside = [abs(np.sign(values[family] - values[row]).sum()) == len(family) for row, family in families.items()]
    return bool(np.mean(outside) < 1 - MOST_PARENTS_AGREE)


def _ways_of_nesting(column: np.ndarray) -> Iterator[Families]:
    """The widest first, since 01000 also ends as 01100 does."""
    codes = bare_codes(column)
    yield {row: list(range(len(codes))) for row in np.flatnonzero(codes == "0" * len(max(codes, key=len)))[:1].tolist()}
    yield from (_ending_in_zeros(codes, zeros) for zeros in (5, 4, 3, 2))
    yield _beginning_others(codes, column)


def _ending_in_zeros(codes: np.ndarray, zeros: int) -> Families:
    cells = pa.array(codes, pa.large_string())
    ends = np.flatnonzero(pc.ends_with(cells, "0" * zeros).to_numpy(zero_copy_only=False))
    # Serial numbers come to 1000 by way of 999.
    is_serial = pc.sum(pc.ends_with(cells, "9" * zeros)).as_py() >= max(1, (len(ends) - 1) / 2)
    if not 0 < len(ends) <= len(codes) / 3 or is_serial:
        return {}
    stems = pc.utf8_slice_codeunits(cells, 0, -zeros).dictionary_encode().indices.to_numpy()
    order, stops = np.argsort(stems, kind="stable"), np.cumsum(sizes := np.bincount(stems))
    ends = ends[sizes[stems[ends]] > 1]
    # Where many rows repeat a code, the codes are not those of areas.
    if len(np.unique(stems[ends])) < len(ends):
        return {}
    return {
        int(row): order[stops[stem] - sizes[stem] : stops[stem]].tolist()
        for row, stem in zip(ends, stems[ends], strict=True)
    }


def _beginning_others(codes: np.ndarray, given: np.ndarray) -> Families:
    lengths = sorted(set(map(len, codes)))
    row_of = {code: row for row, code in enumerate(codes) if given[row]} if len(lengths) > 1 else {}
    families = defaultdict(list)
    for row, code in enumerate(codes if row_of else ()):
        for length in lengths[: lengths.index(len(code))]:
            if code[:length] in row_of:
                families[row_of[code[:length]]].append(row)
    # Serial numbers begin each other too, as A1 does A10.
    serials = {re.sub(r"[1-9]\d*$", "#", code) for code in codes} if families else set()
    is_serial = len(serials - {"0"}) == 1 and lengths[-1] - lengths[0] == len(lengths) - 1
    return {} if is_serial else dict(families)
