"""Random numbers that are a function of a key, so that no draw depends on what was drawn before it."""

import numpy as np

from distcar.arrays import Ints
from distcar.forest.compiled import step

# The constants of SplitMix64 (Steele, Lea and Flood 2014).
GOLDEN = np.uint64(0x9E3779B97F4A7C15)
FIRST_MIXER = np.uint64(0xBF58476D1CE4E5B9)
SECOND_MIXER = np.uint64(0x94D049BB133111EB)
# Knuth's congruential multiplier: cheaper, and ample for the few draws that one node makes.
MULTIPLIER = np.uint64(6364136223846793005)


def forest_key(seed: tuple[int, ...]) -> np.uint64:
    # SeedSequence ignores trailing zeros; the length keeps (1,) and (1, 0) apart.
    return np.random.SeedSequence([len(seed), *seed]).generate_state(1, np.uint64)[0]


@step
def derive(key: np.uint64, index: int) -> np.uint64:
    """The key numbered `index` under `key`."""
    bits = key + (np.uint64(index) + np.uint64(1)) * GOLDEN
    bits = (bits ^ (bits >> np.uint64(30))) * FIRST_MIXER
    bits = (bits ^ (bits >> np.uint64(27))) * SECOND_MIXER
    return bits ^ (bits >> np.uint64(31))


@step
def below(bits: np.uint64, limit: int) -> np.uint32:
    """Random bits as a number from 0 to `limit - 1`."""
    return np.uint32(((bits >> np.uint64(32)) * np.uint64(limit)) >> np.uint64(32))


@step
def draw_distinct(key: np.uint64, count: int, order: Ints) -> None:
    """Put `count` of the numbers below `len(order)` at its front, in random order."""
    for i in range(len(order)):
        order[i] = i
    for i in range(count):
        key = key * MULTIPLIER + GOLDEN
        j = np.uint32(i + below(key, len(order) - i))
        order[i], order[j] = order[j], order[i]


@step
def bootstrap(key: np.uint64, eligible: Ints, leaders: Ints, counts: Ints) -> None:
    """Count how often each row comes up in `len(eligible)` draws from `eligible`.

    Unless `leaders` is empty it holds the first row of each row's group, and a row comes up whenever that one does.
    """
    for row in range(len(counts)):
        counts[row] = 0
    for i in range(len(eligible)):
        counts[eligible[below(derive(key, i), len(eligible))]] += 1
    for row in range(len(leaders)):
        counts[row] = counts[leaders[row]]
