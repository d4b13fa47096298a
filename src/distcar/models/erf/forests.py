"""The forests of the exposure-response methods: their settings, and their tuning by out-of-bag error."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from distcar.arrays import Floats
from distcar.compute import Compute
from distcar.data.assembly.study import Study
from distcar.errors import InputError
from distcar.forest.grow import Ensemble, TreeSettings
from distcar.graph import Graph
from distcar.models.erf.base import TUNING, ErfEstimator, listed
from distcar.models.erf.problem import Problem
from distcar.models.parts.covariates import Confounders, Encoded
from distcar.models.parts.ensembles import grow_grid
from distcar.spec.base import Count
from distcar.spec.erf import Trees

# Tuning only ranks settings, which takes a tenth of the trees.
TUNING_SHARE = 10
FEWEST_TUNING_TREES = 25
# A new setting must beat the last round's by this share of the error, or near-ties would make the rounds cycle.
WORTH_A_CHANGE = 0.01


@dataclass(kw_only=True, eq=False, repr=False)
class ForestErfEstimator(ErfEstimator):
    """Several values of `mtry` or `min_node` are tuned by out-of-bag error, as are their defaults."""

    default_min_nodes: ClassVar[tuple[int, ...]] = (5, 20, 80)

    trees: Trees = 1000
    mtry: Count | Sequence[Count] | None = None
    min_node: Count | Sequence[Count] | None = None

    def pose(self, study: Study, confounders: Confounders | None = None, graph: Graph | None = None) -> Problem:
        problem = super().pose(study, confounders, graph)
        width = len(problem.confounders.flexible.names)
        if width and max(listed(self.mtry), default=0) > width:
            raise InputError(f"--mtry is {max(listed(self.mtry))}, but the forest has only {width} confounders.")
        return problem

    def _default_mtrys(self, width: int) -> list[int]:
        return sorted({max(1, round(width * share)) for share in (1 / 3, 2 / 3, 1)})

    def _tune(
        self,
        compute: Compute,
        columns: Encoded,
        response: Floats,
        weights: Floats,
        last: TreeSettings | None = None,
    ) -> TreeSettings:
        mtrys = listed(self.mtry) or self._default_mtrys(len(columns.names))
        sizes = listed(self.min_node) or list(self.default_min_nodes)
        if len(mtrys) == len(sizes) == 1:
            return TreeSettings(mtrys[0], sizes[0])
        trees, seed = max(self.trees // TUNING_SHARE, FEWEST_TUNING_TREES), (self.seed, TUNING)
        grown = grow_grid(compute, columns.binned, response, mtrys, sizes, trees=trees, seed=seed, weights=weights)
        errors = {
            settings: float(weights @ (response - out_of_bag(forest, response, weights)) ** 2)
            for settings, forest in grown.items()
        }
        if last is not None:
            errors[last] *= 1 - WORTH_A_CHANGE
        return min(errors, key=errors.__getitem__)


def out_of_bag(forest: Ensemble, response: Floats, weights: Floats) -> Floats:
    """With few trees an area may be in every bag; it then gets the overall mean."""
    return np.where(forest.oob_count > 0, forest.oob, np.average(response, weights=weights))


def importance_by_column(forest: Ensemble, columns: Encoded) -> dict[str, float]:
    """Each confounder's share of the fall in squared error; a category's levels count together."""
    shares = dict.fromkeys(columns.sources, 0.0)
    for source, gain in zip(columns.sources, forest.gain, strict=True):
        shares[source] += float(gain / max(forest.gain.sum(), 1e-300))
    return shares
