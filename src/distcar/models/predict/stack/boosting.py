"""Gradient boosting of squared error, with the forest's trees as its steps."""

from dataclasses import dataclass, replace

import numpy as np

from distcar.archive import storable
from distcar.arrays import Floats
from distcar.forest.bins import Bins
from distcar.forest.grow import Ensemble, TreeSettings, grow, merge

# Trees of one step see the same residuals. Their mean is steadier than one tree, which may isolate an outlier.
TREES_IN_STEP = 2
# A node with less than this share of the rows is not split, which gives a tree over a hundred leaves.
NODE_SHARE = 0.015
SMALLEST_NODE = 12


@storable("auto.boosted")
@dataclass(frozen=True)
class Boosted:
    bins: Bins
    trees: Ensemble
    start: float
    total_rate: float

    def predict(self, features: Floats) -> Floats:
        return self.start + self.total_rate * self.trees.predict(self.bins.apply(features))


def boost(
    features: Floats,
    response: Floats,
    weights: Floats | None,
    steps: int,
    rate: float,
    seed: tuple[int, ...],
    node_share: float = NODE_SHARE,
) -> Boosted:
    """A unit of work for the forest pool."""
    bins = Bins.fit(features)
    binned = bins.apply(features)
    settings = TreeSettings(max(1, features.shape[1] // 4), max(SMALLEST_NODE, int(node_share * len(response))))
    start = float(np.average(response, weights=weights))
    residuals, grown = response - start, []
    for step in range(steps):
        trees = range(step * TREES_IN_STEP, (step + 1) * TREES_IN_STEP)
        latest = grow(binned, residuals, settings, seed, trees, weights, keep_trees=True)
        residuals = residuals - rate * latest.predict(binned)
        grown.append(replace(latest, oob_sum=np.empty(0), oob_count=np.empty(0, dtype=int)))
    return Boosted(bins, merge(grown), start, steps * rate)
