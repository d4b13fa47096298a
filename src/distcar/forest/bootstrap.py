"""A tree's bootstrap sample, kept in such an order that each node's rows lie together.

The nodes still to be split form a stack, and only the top one is worked on. So whatever lies after its rows is
finished with, and a vector may spill past them.
"""

from typing import Any, NamedTuple

import numpy as np

from distcar.arrays import Floats, Ints
from distcar.forest.compiled import step
from distcar.forest.lanes import bits, gather, largest, load, positions, reorder, smallest, spread, store, total, where

LANES = 8
# For each pattern of lanes that go left: the order that puts them first, and how many they are.
_GOES_LEFT = (np.arange(2**LANES)[:, None] >> np.arange(LANES)) & 1
LEFT_FIRST = np.argsort(1 - _GOES_LEFT, axis=1, kind="stable").astype(np.int32)
LEFT_COUNT = _GOES_LEFT.sum(axis=1).astype(np.uint8)


class Bootstrap(NamedTuple):
    """One element for each distinct row drawn. The far end of each array is where `partition` sets rows aside."""

    place: Ints  # where the row's codes begin
    repeats: Floats
    weight: Floats  # repeats times the sample weight
    response: Floats

    @classmethod
    def sized(cls, rows: int) -> "Bootstrap":
        room = 2 * rows + 4 * LANES
        return cls(np.zeros(room, np.int32), *np.zeros((3, room), np.float32))


@step
def integers(value: int) -> Any:
    return spread(np.int32(value), LANES)


@step
def floats(value: float) -> Any:
    return spread(np.float32(value), LANES)


@step
def before(at: int, end: int) -> Any:
    """Which lanes of a vector loaded from `at` lie before `end`."""
    return positions(LANES) < integers(end - at)


@step
def summarise(sample: Bootstrap, start: int, end: int) -> tuple[float, float, float, float]:
    """A node's repeats, weight and mean, and its weighted absolute deviation from its first response."""
    first = sample.response[np.uint64(start)]
    repeats = weights = above = apart = zero = floats(0)
    for at in range(start, end, LANES):
        real = before(at, end)
        weight = where(real, load(sample.weight, at, LANES), zero)
        deviation = where(real, weight * (load(sample.response, at, LANES) - floats(first)), zero)
        repeats = repeats + where(real, load(sample.repeats, at, LANES), zero)
        weights, above = weights + weight, above + deviation
        apart = apart + where(deviation < zero, zero - deviation, deviation)
    weight = total(weights)
    return total(repeats), weight, np.float64(first) + total(above) / weight, total(apart)


@step
def partition(codes: Ints, sample: Bootstrap, start: int, end: int, feature: int, threshold: int) -> tuple[int, int]:
    """Put first the rows whose code is at most `threshold`.

    Returns where the others begin, and the code midway between the two sides.
    """
    far_end = len(sample.place) - LANES
    front, back = start, far_end
    highest_left, lowest_right = integers(0), integers(0xFFFF)
    for at in range(start, end, LANES):
        # A spare lane counts as a zero, and so follows the rows that go left.
        these = gather(codes, load(sample.place, at, LANES) + integers(feature))
        these = where(before(at, end), these, integers(0))
        goes_left = these <= integers(threshold)
        highest_left = where(goes_left & (these > highest_left), these, highest_left)
        lowest_right = where((these > integers(threshold)) & (these < lowest_right), these, lowest_right)
        pattern = bits(goes_left)
        order = load(LEFT_FIRST, pattern * LANES, LANES)
        _deal(sample.place, at, order, front, back)
        _deal(sample.repeats, at, order, front, back)
        _deal(sample.weight, at, order, front, back)
        _deal(sample.response, at, order, front, back)
        front, back = front + LEFT_COUNT[pattern], back + LEFT_COUNT[pattern] - LANES
    middle = end - (far_end - back)
    for moved in range(0, end - middle, LANES):
        store(sample.place, middle + moved, load(sample.place, back + moved, LANES))
        store(sample.repeats, middle + moved, load(sample.repeats, back + moved, LANES))
        store(sample.weight, middle + moved, load(sample.weight, back + moved, LANES))
        store(sample.response, middle + moved, load(sample.response, back + moved, LANES))
    return middle, (largest(highest_left) + smallest(lowest_right)) >> 1


@step
def _deal(column: Any, at: int, order: Any, front: int, back: int) -> None:
    """One vector serves both sides: its head extends the left rows, and its tail the right."""
    dealt = reorder(load(column, at, LANES), order)
    store(column, front, dealt)
    store(column, back - LANES, dealt)
