"""The three kinds of row that a panel can leave to predict, and folds that leave rows of each kind.

random     its area has values in other periods, and its period in other areas
areas      its area has no value in any period
forecast   its period has no value in any area
"""

from typing import Literal

import numpy as np

from distcar.arrays import Bools, Floats, Ints
from distcar.errors import InputError
from distcar.models.predict.sample import Sample

Design = Literal["random", "areas", "forecast"]
DESIGNS: tuple[Design, ...] = ("random", "areas", "forecast")
# Change over time cannot be learned from fewer.
FEWEST_PERIODS = 2


def designs_of(nodes: Ints, times: Floats, known_nodes: Ints, known_times: Floats) -> np.ndarray:
    """The kind of each row. One whose area and period both lack values counts as a new area."""
    return np.select([~np.isin(nodes, known_nodes), ~np.isin(times, known_times)], ["areas", "forecast"], "random")


def gaps_of(sample: Sample) -> np.ndarray:
    """The kind of each row that has no target, and "" for the others."""
    known, times = sample.known, sample.times
    return np.where(known, "", designs_of(sample.nodes, times, sample.nodes[known], times[known]))


def wanted_designs(sample: Sample, cv: str | None = None) -> list[Design]:
    """Any kind that `cv` asks for, then those of the rows to predict, commonest first. Failing both, random."""
    gaps = gaps_of(sample)
    counts = {design: int(np.sum(gaps == design)) for design in DESIGNS}
    counts |= {design: len(gaps) for design in DESIGNS if design == ("areas" if cv == "spatial" else cv)}
    return sorted(filter(counts.__getitem__, DESIGNS), key=lambda design: -counts[design]) or ["random"]


def cell_folds(sample: Sample, count: int, rng: np.random.Generator) -> tuple[list[Ints], Bools]:
    """Folds of all the observed rows, and which rows are held out just as those to predict are missing.

    Each area borrows the missing periods of an area that has some. They are held out together, in a fold that leaves
    the area's other periods in. So if the last year is wanted, last years are predicted from the years before.
    """
    assert sample.periods is not None
    areas, periods, wanted = sample.nodes, sample.periods.of_row, gaps_of(sample) == "random"
    missing = np.zeros((areas.max() + 1, len(sample.periods)), dtype=bool)
    missing[areas[wanted], periods[wanted]] = True
    if wanted.any():
        missing = missing[rng.choice(np.unique(areas[wanted]), len(missing))]
    known = np.flatnonzero(sample.known)
    alike, own = missing[areas, periods][known], (rng.permutation(len(missing)) % count)[areas[known]]
    # The other rows are dealt out in turn, so that no fold takes all of a short history.
    turn = np.argsort(np.lexsort([rng.random(len(known)), areas[known]]))
    borrows = np.isin(areas[known], areas[known][alike])
    fold = np.where(alike, own, np.where(borrows, (own + 1 + turn % (count - 1)) % count, turn % count))
    marked = np.zeros(len(sample), dtype=bool)
    marked[known[alike]] = True
    return [known[fold == number] for number in np.unique(fold)], marked


def forecast_folds(sample: Sample, count: int) -> list[Ints]:
    """Up to `count` runs of the latest periods, in time order, each as long as the forecast that is wanted.

    A fold must be hidden together with all that follows it.
    """
    times, known = sample.times, sample.known
    observed = np.unique(times[known])
    if (spare := len(observed) - FEWEST_PERIODS) < 1:
        raise InputError(
            f"{sample.target_name} has values in only {len(observed)} periods, and testing a forecast takes "
            f"{FEWEST_PERIODS + 1}. Add earlier periods. Without them only car and car-forest can forecast."
        )
    length = int(np.clip(round(times.max() - observed[-1]), 1, max(spare // 2, 1)))
    ends = len(observed) - length * np.arange(min(count, spare // length))[::-1]
    return [np.flatnonzero(known & np.isin(times, observed[end - length : end])) for end in ends]
