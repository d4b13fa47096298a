"""The random forest (Breiman 2001), with intervals from its out-of-bag errors (Zhang and others 2020)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from distcar.archive import storable
from distcar.arrays import Floats
from distcar.compute import Compute, Shared
from distcar.errors import InputError
from distcar.forest.bins import Bins
from distcar.forest.grow import Ensemble, TreeSettings
from distcar.models.base import Fit, Predictor, State
from distcar.models.ensembles import grow_forest, grow_nested_forests
from distcar.models.forecast import Forecast
from distcar.models.sample import Areas, Sample, Training
from distcar.spec.base import Count


@storable("grown-forest")
@dataclass(frozen=True)
class Grown:
    """A forest that can predict from features in their own units."""

    bins: Bins
    ensemble: Ensemble
    errors: Floats

    def predict(self, features: Floats) -> Floats:
        return self.ensemble.predict(self.bins.apply(features))


@dataclass(kw_only=True, eq=False, repr=False)
class ForestPredictor(Predictor[State]):
    """The settings of every model that grows a forest. `mtry` is a third of the columns unless given."""

    trees: Count = 1000
    mtry: Count | None = None
    min_node: Count = 5

    def _tree_settings(self, columns: int) -> TreeSettings:
        return TreeSettings(min(self.mtry, columns) if self.mtry else max(1, columns // 3), self.min_node)

    def _grow(
        self, features: Floats, response: Floats, compute: Compute, *, role: int = 0, fine: tuple[int, ...] = ()
    ) -> Grown:
        """`role` tells apart the random numbers of one model's forests; `fine` columns hold coordinates."""
        bins = Bins.fit(features, fine=fine)
        settings = self._tree_settings(features.shape[1])
        ensemble = grow_forest(
            compute,
            Shared(bins.apply(features)),
            response,
            settings,
            trees=self.trees,
            seed=(self.seed, role),
            keep_trees=True,
        )
        return Grown(bins, ensemble, response - out_of_bag(ensemble, response))


def out_of_bag(ensemble: Ensemble, response: Floats) -> Floats:
    """In a very small forest an area can be in every tree's sample; it then gets the mean."""
    return np.where(ensemble.oob_count > 0, ensemble.oob_sum / np.maximum(ensemble.oob_count, 1), response.mean())


@dataclass(kw_only=True, eq=False, repr=False)
class Forest(ForestPredictor[Grown]):
    """A random forest on the features and the coordinates."""

    name = "forest"
    shared_settings = ("min_node",)

    def _check(self, sample: Sample) -> None:
        if sample.table.shape[1] == 0 and sample.points is None:
            raise InputError("forest needs features or centroids. With only a graph, choose the model car.")

    def _fit(self, training: Training, compute: Compute) -> Fit[Grown]:
        areas = training.areas
        forest = self._grow(areas.with_coordinates(), training.target, compute, fine=areas.coordinate_columns)
        return Fit(forest, Forecast.from_errors(training.target - forest.errors, forest.errors, self.level))

    def _predict(self, state: Grown, areas: Areas, compute: Compute) -> Forecast:
        return Forecast.from_errors(state.predict(areas.with_coordinates()), state.errors, self.level)

    def predict_variants(
        self, variants: Sequence[Self], training: Training, areas: Areas, compute: Compute
    ) -> list[Floats]:
        """One growth serves every `min_node`."""
        features, target = training.areas.with_coordinates(), training.target
        bins = Bins.fit(features, fine=areas.coordinate_columns)
        ensembles = grow_nested_forests(
            compute,
            Shared(bins.apply(features)),
            target,
            self._tree_settings(features.shape[1]).mtry,
            [variant.min_node for variant in variants],
            trees=self.trees,
            seed=(self.seed, 0),
            test=bins.apply(areas.with_coordinates()),
        )
        forecasts = (Forecast.from_errors(one.test, target - out_of_bag(one, target), self.level) for one in ensembles)
        return [forecast.on_original_scale(self.log).value for forecast in forecasts]
