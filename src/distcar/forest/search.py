"""The best split of one node.

Sides with weights w, v and weighted responses s, t lower the squared error by (s v - t w)^2 / (w v (w + v)).
Each row's weight and weighted response are rounded to the two halves of one 64-bit integer, a "pair", on a scale
that suits the node. One addition then serves both, sums are exact, and features that part the rows alike tie exactly.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import leading_zeros

from distcar.arrays import Ints
from distcar.forest.bins import READ_AHEAD
from distcar.forest.bootstrap import LANES, Bootstrap, before, floats, integers
from distcar.forest.chance import draw_distinct
from distcar.forest.compiled import signed, step
from distcar.forest.lanes import (
    convert,
    gather,
    largest,
    last,
    load,
    positions,
    running_sum,
    smallest,
    spread,
    store,
    total,
    where,
)

# Up to this many distinct rows, comparing every row with every other is quicker than a histogram.
MOST_PAIRWISE_ROWS = 32
# A histogram has at most about as many bins as the node has rows, within these limits.
FEWEST_BINS, MOST_BINS = 64, 256
LINE = MOST_BINS + LANES
# What a node's weights add up to, and its absolute deviations. The gain's numerator then stays below 2^127.
FULL_SCALE = np.float32(2**30)
NO_SPLIT = -1


class Scratch(NamedTuple):
    """Working memory for `find_split`."""

    pairs: Ints
    low: Ints  # each feature's lowest code in the node
    high: Ints
    drawn: Ints  # the features to try
    gathered: Ints  # a small node's codes, a drawn feature to a line
    histograms: Ints  # two lines, all zero between uses

    @classmethod
    def sized(cls, rows: int, features: int) -> "Scratch":
        return cls(
            pairs=np.zeros(rows + LANES, np.int64),
            low=np.zeros(features + READ_AHEAD, np.uint16),
            high=np.zeros(features + READ_AHEAD, np.uint16),
            drawn=np.zeros(features, np.uint32),
            gathered=np.zeros(features * MOST_PAIRWISE_ROWS, np.int32),
            histograms=np.zeros(2 * LINE, np.int64),
        )


class Binning(NamedTuple):
    """How one histogram is made: a code shifted right by `shift` is a bin from `first` to `last`."""

    k: int  # the feature's place in the draw
    feature: int
    shift: int
    first: int
    last: int


@step
def find_split(
    codes: Ints,
    sample: Bootstrap,
    start: int,
    end: int,
    weight: float,
    deviation: float,
    mtry: int,
    key: np.uint64,
    scratch: Scratch,
) -> tuple[int, int]:
    """The feature and the highest code that goes left, for a node with the given `summarise` results."""
    places = sample.place[start:end]
    whole = _make_pairs(sample, start, end, weight, deviation, scratch.pairs)
    _find_ranges(codes, places, scratch.low, scratch.high)
    count = _draw_features(key, mtry, scratch)
    if len(places) <= MOST_PAIRWISE_ROWS:
        best = _search_pairwise(codes, places, whole, count, scratch)
    else:
        best = _search_histograms(codes, places, whole, count, scratch)
    return _winner(best, scratch.drawn)


@step
def _wide(value: int) -> Any:
    return spread(signed(value), LANES)


@step
def _make_pairs(sample: Bootstrap, start: int, end: int, weight: float, deviation: float, pairs: Ints) -> Any:
    """Write the rows' pairs, then zeros to fill the vector. Returns their sum, in every lane."""
    first, whole = floats(sample.response[np.uint64(start)]), _wide(0)
    weight_scale, response_scale = floats(FULL_SCALE / weight), floats(FULL_SCALE / deviation)
    for at in range(start, end, LANES):
        weights = load(sample.weight, at, LANES)
        lower = convert(weights * weight_scale, np.int32)
        upper = convert(weights * (load(sample.response, at, LANES) - first) * response_scale, np.int32)
        lower = where(lower > integers(0), lower, integers(1))
        pair = where(before(at, end), (convert(upper, np.int64) << _wide(32)) + convert(lower, np.int64), _wide(0))
        store(pairs, at - start, pair)
        whole = whole + pair
    return _wide(total(whole))


@step
def _find_ranges(codes: Ints, places: Ints, low: Ints, high: Ints) -> None:
    for first in range(0, codes.shape[1], READ_AHEAD):
        lowest = highest = load(codes, places[0] + first, READ_AHEAD)
        for i in range(len(places)):
            these = load(codes, places[i] + first, READ_AHEAD)
            lowest = where(these < lowest, these, lowest)
            highest = where(these > highest, these, highest)
        store(low, first, lowest)
        store(high, first, highest)


@step
def _draw_features(key: np.uint64, mtry: int, scratch: Scratch) -> int:
    """Draw `mtry` features and keep those that vary. As in ranger, a constant one is not replaced."""
    drawn, count = scratch.drawn, np.uint32(0)
    draw_distinct(key, mtry, drawn)
    for i in range(mtry):
        feature = drawn[i]
        drawn[count] = feature
        count = np.uint32(count + (scratch.low[feature] < scratch.high[feature]))
    return signed(count)


@step
def _nothing_yet() -> tuple[Any, Any]:
    """Each lane's best gain so far, and its tag: the feature's place in the draw times 2^16, plus the threshold."""
    return floats(-1), integers(0)


@step
def _unpair(pairs: Any) -> tuple[Any, Any]:
    return convert(convert(pairs, np.int32), np.float32), convert(convert(pairs >> _wide(32), np.int32), np.float32)


@step
def _keep_better(best: tuple[Any, Any], left: Any, whole: Any, tag: Any) -> tuple[Any, Any]:
    """A split with an empty side scores 0/0, which is never better."""
    (w, s), (v, t) = _unpair(left), _unpair(whole - left)
    contrast = s * v - t * w
    gain = contrast * contrast / (w * v)
    better = gain > best[0]
    return where(better, gain, best[0]), where(better, tag, best[1])


@step
def _winner(best: tuple[Any, Any], drawn: Ints) -> tuple[int, int]:
    """Of equal gains, which are the rule in small nodes, the feature drawn first wins."""
    gain = largest(best[0])
    if gain < 0:
        return NO_SPLIT, 0
    tag = smallest(where(best[0] < floats(gain), integers(2**31 - 1), best[1]))
    return signed(drawn[np.uint32(tag >> 16)]), tag & 0xFFFF


@step
def _search_pairwise(codes: Ints, places: Ints, whole: Any, count: int, scratch: Scratch) -> tuple[Any, Any]:
    """Try every row's code as the threshold, adding up the rows at or below it: no sorting and no branches."""
    gathered, size = scratch.gathered, len(places)
    line = (size + LANES - 1) & -LANES
    for at in range(0, size, LANES):
        # Spare lanes repeat the first row, with a pair of zero.
        these = where(before(at, size), load(places, at, LANES), integers(places[0]))
        for k in range(count):
            store(gathered, k * line + at, gather(codes, these + integers(scratch.drawn[k])))
    best = _nothing_yet()
    if line == LANES:  # most nodes; with the length known, the loops unroll and the pairs stay in registers
        for k in range(count):
            best = _try_thresholds(best, k, 0, LANES, LANES, whole, scratch)
    else:
        for k in range(count):
            for at in range(0, size, LANES):
                best = _try_thresholds(best, k, at, size, line, whole, scratch)
    return best


@step
def _try_thresholds(
    best: tuple[Any, Any], k: int, at: int, size: int, line: int, whole: Any, scratch: Scratch
) -> tuple[Any, Any]:
    thresholds, left = load(scratch.gathered, k * line + at, LANES), _wide(0)
    for first in range(0, size, 4):
        for j in range(4):
            i = np.uint64(first + j)
            goes_left = integers(scratch.gathered[np.uint64(k * line) + i]) <= thresholds
            left = where(goes_left, left + _wide(scratch.pairs[i]), left)
    return _keep_better(best, left, whole, thresholds + integers(k << 16))


@step
def _search_histograms(codes: Ints, places: Ints, whole: Any, count: int, scratch: Scratch) -> tuple[Any, Any]:
    """Bin each feature over its own range in the node, so that the detail grows as the nodes shrink."""
    best, bins = _nothing_yet(), min(MOST_BINS, max(FEWEST_BINS, len(places)))
    held, holding = Binning(0, 0, 0, 0, 0), False
    for k in range(count):
        plan = _plan(k, bins, scratch)
        if plan.last == plan.first + 1:
            best = _try_two_values(best, codes, places, whole, plan, scratch.pairs)
        elif holding:  # two to a pass over the rows: more would not fit the registers
            best, holding = _try_histograms(best, codes, places, whole, (held, plan), scratch), False
        else:
            held, holding = plan, True
    if holding:
        best = _try_histograms(best, codes, places, whole, (held,), scratch)
    return best


@step
def _plan(k: int, bins: int, scratch: Scratch) -> Binning:
    feature = scratch.drawn[k]
    low, high = signed(scratch.low[feature]), signed(scratch.high[feature])
    shift = max(0, leading_zeros(bins) - leading_zeros(high - low))
    shift += (high - low) >> shift >= bins
    return Binning(k, signed(feature), shift, low >> shift, high >> shift)


@step
def _try_two_values(
    best: tuple[Any, Any], codes: Ints, places: Ints, whole: Any, plan: Binning, pairs: Ints
) -> tuple[Any, Any]:
    """An indicator has one split. In a histogram each of its additions would wait for the one before."""
    left = _wide(0)
    for at in range(0, len(places), LANES):
        goes_left = gather(codes, load(places, at, LANES) + integers(plan.feature)) <= integers(plan.first)
        left = where(goes_left, left + load(pairs, at, LANES), left)
    return _keep_better(best, _wide(total(left)), whole, integers((plan.k << 16) + plan.first))


@step
def _try_histograms(
    best: tuple[Any, Any], codes: Ints, places: Ints, whole: Any, plans: tuple[Binning, ...], scratch: Scratch
) -> tuple[Any, Any]:
    """Fill the histograms, then score a split after every bin, and clear it."""
    histograms = scratch.histograms
    _fill_histograms(codes, places, scratch.pairs, plans, histograms)
    for j in range(len(plans)):
        k, _, shift, first, final = plans[j]
        tag = ((positions(LANES) + integers(first + 1)) << integers(shift)) + integers((k << 16) - 1)
        left = _wide(0)
        for at in range(j * LINE, j * LINE + final - first, LANES):
            left = running_sum(load(histograms, at, LANES)) + last(left)
            store(histograms, at, _wide(0))
            best = _keep_better(best, left, whole, tag)
            tag = tag + integers(LANES << shift)
        histograms[np.uint64(j * LINE + final - first)] = 0
    return best


@step
def _fill_histograms(codes: Ints, places: Ints, pairs: Ints, plans: tuple[Binning, ...], histograms: Ints) -> None:
    for i in range(len(places)):
        place, pair = places[i], pairs[i]
        for j in range(len(plans)):
            plan = plans[j]
            code = signed(codes.flat[np.uint64(plan.feature + place)])
            histograms[np.uint64((j * LINE - plan.first) + (code >> plan.shift))] += pair
