"""Regression forests, grown in sub-ensembles that merge."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from distcar.archive import storable
from distcar.arrays import Floats, Ints
from distcar.forest.bins import Binned
from distcar.forest.kernel import grow_tree
from distcar.forest.trees import Trees


@dataclass(frozen=True)
class TreeSettings:
    """Try `mtry` features at a node; split it while it holds more than `min_node` rows, repeats counted."""

    mtry: int
    min_node: int


@storable("forest.ensemble")
@dataclass(frozen=True, eq=False)
class Ensemble:
    """What some trees say, as sums, so that ensembles merge exactly. `gain` is the fall in squared error by feature."""

    oob_sum: Floats
    oob_count: Ints
    test_sum: Floats
    n_trees: int
    gain: Floats
    trees: Trees | None = None

    @property
    def oob(self) -> Floats:
        """Out-of-bag predictions; NaN for a row that every tree drew."""
        return self.oob_sum / np.where(self.oob_count > 0, self.oob_count, np.nan)

    @property
    def test(self) -> Floats:
        return self.test_sum / self.n_trees

    def predict(self, rows: Binned) -> Floats:
        if self.trees is None:
            raise ValueError("This forest did not keep its trees; grow it with keep_trees=True.")
        return self.trees.total(rows) / self.n_trees


def merge(ensembles: Iterable[Ensemble]) -> Ensemble:
    """Pool sub-ensembles, in the order given."""
    parts = list(ensembles)
    kept = [part.trees for part in parts if part.trees is not None]
    return Ensemble(
        oob_sum=np.sum([part.oob_sum for part in parts], axis=0),
        oob_count=np.sum([part.oob_count for part in parts], axis=0),
        test_sum=np.sum([part.test_sum for part in parts], axis=0),
        n_trees=sum(part.n_trees for part in parts),
        gain=np.sum([part.gain for part in parts], axis=0),
        trees=Trees.join(kept) if len(kept) == len(parts) else None,
    )


def grow(
    train: Binned,
    response: Floats,
    settings: TreeSettings,
    seed: tuple[int, ...],
    trees: range,
    weights: Floats | None = None,
    test: Binned | None = None,
    keep_trees: bool = False,
) -> Ensemble:
    """Grow the trees numbered in `trees`; tree t depends on (*seed, t) and the data alone."""
    n, p = train.n_rows, train.n_features
    weights = np.ones(n) if weights is None else np.array(weights, dtype=float)
    response = np.where(weights > 0, response, 0.0)
    live = np.flatnonzero(weights > 0)
    parts = []
    for t in trees:
        rng = np.random.default_rng([*seed, t])
        count = np.bincount(live[rng.integers(len(live), size=len(live))], minlength=n)
        *arrays, gain = grow_tree(
            train.codes, response, weights, count, min(settings.mtry, p), settings.min_node, rng.integers(2**31)
        )
        tree = Trees(p, *arrays)
        test_sum = np.zeros(0) if test is None else tree.total(test)
        out = count == 0
        parts.append(Ensemble(tree.total(train) * out, out * 1, test_sum, 1, gain, tree if keep_trees else None))
    return merge(parts)


def grow_nested(
    train: Binned,
    response: Floats,
    mtry: int,
    min_nodes: Sequence[int],
    seed: tuple[int, ...],
    trees: range,
    weights: Floats | None = None,
    test: Binned | None = None,
) -> list[Ensemble]:
    """What `grow` gives for each of `min_nodes`, in their order."""
    return [grow(train, response, TreeSettings(mtry, size), seed, trees, weights, test) for size in min_nodes]
