"""Out-of-bag permutation importance (Breiman 2001)."""

from collections.abc import Sequence

import numpy as np

from distcar.arrays import Floats
from distcar.forest.bins import Binned
from distcar.forest.grow import TreeSettings, grow


def permutation_losses(
    train: Binned,
    response: Floats,
    settings: TreeSettings,
    seed: tuple[int, ...],
    trees: range,
    groups: Sequence[Sequence[int]],
    weights: Floats | None = None,
) -> Floats:
    """How much each tree's out-of-bag mean squared error rises when a group of features is shuffled together.

    The trees are those that `grow` makes from the same arguments. The result has a line for each tree that left any
    row out, and a column for each group.
    """
    weights = np.ones(train.n_rows) if weights is None else weights
    losses = []
    for number in trees:
        tree = grow(train, response, settings, seed, range(number, number + 1), weights, keep_trees=True)
        rows = np.flatnonzero((tree.oob_count > 0) & (weights > 0))
        if len(rows) == 0:
            continue
        random = np.random.default_rng([*seed, number])
        intact = train.codes[rows]
        predictions = np.empty((len(groups), len(rows)))
        for line, group in enumerate(map(list, groups)):
            shuffled = intact.copy()
            shuffled[:, group] = random.permutation(intact[:, group])
            predictions[line] = tree.predict(Binned.from_codes(shuffled))
        rise = (predictions - response[rows]) ** 2 - (tree.oob_sum[rows] - response[rows]) ** 2
        losses.append(np.average(rise, axis=1, weights=weights[rows]))
    return np.reshape(losses, (len(losses), len(groups)))
