"""Patches of the map within which a variable changes little, and between which it jumps."""

import numpy as np

from distcar.arrays import Floats, Ints, sums_by

# What a link of border costs, in units of half the mean squared difference between neighbours. Twice this did as well.
BORDER_PRICE = 1.0
# Patches stop growing at about this share of the areas, so that there are enough of them to compare.
LARGEST_SHARE = 1 / 15
# A patch this many times smaller than its cheapest partner need not wait its turn, which saves most of the rounds.
MUCH_SMALLER = 8


def segments(values: Floats, first: Ints, second: Ints) -> Ints:
    """Each area's patch, numbered from 0, given the two ends of each link.

    Neighbouring patches are joined while that saves more in border than it adds to the sum of squares within patches
    (Koepfler, Lopez and Morel, 1994). In each round, every two that are each other's cheapest partner are joined.
    """
    price = BORDER_PRICE * np.sum((values[first] - values[second]) ** 2) / max(2 * len(first), 1)
    labels: Ints = np.arange(len(values))
    sizes: Floats = np.ones(len(values))
    totals: Floats = values
    lengths: Floats = np.ones(len(first))
    while True:
        means, together = totals / sizes, sizes[first] + sizes[second]
        costs = (means[first] - means[second]) ** 2 * sizes[first] * sizes[second] / together / lengths
        worthwhile = np.flatnonzero((costs <= price) & (together <= LARGEST_SHARE * len(values)))
        if not len(worthwhile):
            return labels
        # Where the values are equal, rounding error must not decide: the smallest patches go first.
        order = worthwhile[np.argsort(costs[worthwhile] + 1e-9 * price * together[worthwhile])]
        into = _joined(first[order], second[order], sizes)
        labels, sizes, totals = into[labels], sums_by(into, sizes), sums_by(into, totals)
        first, second = np.minimum(into[first], into[second]), np.maximum(into[first], into[second])
        apart = first != second
        keys, which = np.unique(first[apart] * len(sizes) + second[apart], return_inverse=True)
        (first, second), lengths = np.divmod(keys, len(sizes)), sums_by(which, lengths[apart])


def _joined(first: Ints, second: Ints, sizes: Floats) -> Ints:
    """Each patch's number after one round. The borders come cheapest first."""
    ranks, cheapest, into = np.arange(len(first)), np.full(len(sizes), len(first)), np.arange(len(sizes))
    np.minimum.at(cheapest, np.r_[first, second], np.r_[ranks, ranks])
    small, large = np.where(sizes[first] < sizes[second], [first, second], [second, first])
    joins = (cheapest[small] == ranks) & ((cheapest[large] == ranks) | (MUCH_SMALLER * sizes[small] <= sizes[large]))
    into[small[joins]] = large[joins]
    while (into[into] != into).any():
        into = into[into]
    return np.unique(into, return_inverse=True)[1]
