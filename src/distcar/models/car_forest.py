"""CAR-Forest (MacBride, Davies and Lee, section 4.2), and the same loop with a SAR prior."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, Self

import numpy as np
import pandas as pd

from distcar.archive import storable
from distcar.arrays import Floats, Ints
from distcar.compute import Compute, Shared
from distcar.data.names import find_column
from distcar.errors import InputError
from distcar.forest.bins import Binned, Bins
from distcar.forest.grow import Ensemble
from distcar.models.base import Fit
from distcar.models.ensembles import grow_forest
from distcar.models.forecast import Forecast
from distcar.models.forest import ForestPredictor, impurity_importance, out_of_bag
from distcar.models.linear import LinearTerms
from distcar.models.sample import Areas, Sample, Training
from distcar.models.spatial_effect import FieldKind, Neighbourhood, SpatialFit, SpatialModel, check_neighbours
from distcar.spec.base import Count, Engine


@storable("car-forest-round")
@dataclass(frozen=True)
class Round:
    """One iteration: the forest of step B and the spatial model of step C."""

    forest: Ensemble
    spatial: SpatialFit


@storable("car-forest-columns")
@dataclass(frozen=True)
class Columns:
    """Which features go to the forest, with their bins, and which are linear terms of the spatial model."""

    in_forest: Ints
    bins: Bins
    terms: LinearTerms

    def binned(self, areas: Areas) -> Binned:
        return self.bins.apply(areas.features[:, self.in_forest])

    def linear(self, areas: Areas) -> Floats:
        return areas.features[:, self.terms.columns]


@storable("car-forest")
@dataclass(frozen=True)
class CarForestState:
    """`forest_effects` (m, out of bag) and `spatial_effects` (phi) have a row for each iteration."""

    columns: Columns
    last: Round
    forest_effects: Floats
    spatial_effects: Floats


@dataclass(kw_only=True, eq=False, repr=False)
class CarForest(ForestPredictor[CarForestState]):
    """A forest for the features and a Leroux CAR effect for what is left, fitted in turn `iterations` (R) times.

    Without a graph, each area is linked to its `neighbours` (D) nearest, 7 unless given. The features named in
    `linear` get a slope in the spatial model, and are kept from the forest.
    """

    name = "car-forest"
    kind: ClassVar[FieldKind] = "leroux"
    needs_neighbours = True
    shared_settings = ("neighbours", "iterations")
    free_settings = ("iterations",)

    neighbours: Count | None = None
    iterations: Count = 5
    linear: Sequence[str] = ()
    engine: Engine = "laplace"

    def _rounds(
        self, training: Training, columns: Columns, compute: Compute, test: Binned | None, first: Ensemble | None = None
    ) -> Iterator[Round]:
        """Stages 0 and 1. With `test`, the forests predict it and keep no trees; `first` is a forest already grown."""
        target, linear = training.target, columns.linear(training.areas)
        around = Neighbourhood.of(training, self.neighbours)
        model = SpatialModel(target, linear, columns.terms.names, around, self.kind, self.seed, self.engine)
        settings = self._tree_settings(len(columns.in_forest))
        grow = partial(grow_forest, compute, Shared(columns.binned(training.areas)), trees=self.trees, test=test)

        def iterate(number: int, previous: SpatialFit | None) -> Round:
            final = test is None and number == self.iterations
            # A: take the spatial effect, and any linear terms, out of the target.
            decorrelated = target if previous is None else target - previous.effect - linear @ previous.slopes
            # B: a forest on what is left.
            forest = (
                first
                if first and number == 1
                else grow(decorrelated, settings, seed=(self.seed, number), keep_trees=final)
            )
            # C: the spatial model, with the out-of-bag predictions as its offset.
            start = None if previous is None else previous.posterior.start
            return Round(forest, model.fit(compute, offset=out_of_bag(forest, decorrelated), start=start, final=final))

        previous = None
        for number in range(1, self.iterations + 1):
            compute.report("forest and CAR iterations", number - 1, self.iterations)
            found = compute.step(f"iteration {number}", partial(iterate, number, previous))
            previous = found.spatial
            yield found
        compute.report("forest and CAR iterations", self.iterations, self.iterations)

    def _fit(self, training: Training, compute: Compute) -> Fit[CarForestState]:
        columns, target = self._columns(training), training.target
        rounds = list(self._rounds(training, columns, compute, test=None))
        last, sources = rounds[-1], [training.encoder.sources[column] for column in columns.in_forest]
        forest_effects = np.array([out_of_bag(one.forest, target) for one in rounds])
        return Fit(
            CarForestState(columns, last, forest_effects, np.array([one.spatial.effect for one in rounds])),
            Forecast.normal(*last.spatial.held_out(target), self.level),
            last.spatial.parameters(self.level, with_offset=True),
            (*columns.terms.notes, *last.spatial.cautions()),
            {**last.spatial.hyperparameters(), "mtry": self._tree_settings(len(columns.in_forest)).mtry},
            {"rounds": self._describe(rounds, target), **impurity_importance(last.forest, sources)},
        )

    def _predict(self, state: CarForestState, areas: Areas, compute: Compute) -> Forecast:
        """Stage 2."""
        offset = state.last.forest.predict(state.columns.binned(areas))
        return Forecast.normal(*state.last.spatial.predict(areas, state.columns.linear(areas), offset), self.level)

    def predict_variants(
        self, variants: Sequence[Self], training: Training, areas: Areas, compute: Compute
    ) -> list[Floats]:
        """One run for each D scores every R, and the first forest, which has not met the graph, serves every D."""
        columns = self._columns(training)
        test, linear = columns.binned(areas), columns.linear(areas)
        longest = self.with_settings(iterations=max(variant.iterations for variant in variants))
        found, first = {}, None
        for neighbours in dict.fromkeys(variant.neighbours for variant in variants):
            run = longest.with_settings(neighbours=neighbours)
            for number, one in enumerate(
                run._rounds(training, columns, replace(compute, checkpoints=None), test, first), 1
            ):
                first = first or one.forest
                forecast = Forecast.normal(*one.spatial.predict(areas, linear, one.forest.test), self.level)
                found[neighbours, number] = forecast.on_original_scale(self.log).value
        return [found[variant.neighbours, variant.iterations] for variant in variants]

    def _check(self, sample: Sample) -> None:
        check_neighbours(sample, self.neighbours)
        linear = {find_column(name, sample.table, "linear term", "The set of features") for name in self.linear}
        if len(linear) == sample.table.shape[1]:
            raise InputError(f"{self.name} needs a feature for its forest. With none, choose the model car.")
        if linear and (lost := linear - set(self.encode_training(sample).encoder.sources)):
            raise InputError(
                f"The linear term '{min(lost)}' is constant, or was removed by --pca or --max-correlation."
            )

    def _columns(self, training: Training) -> Columns:
        encoder, features = training.encoder, training.areas.features
        wanted = {name.strip().casefold() for name in self.linear}
        is_linear = np.array([source.strip().casefold() in wanted for source in encoder.sources], dtype=bool)
        in_forest = np.flatnonzero(~is_linear)
        if len(in_forest) == 0:
            raise InputError(f"No feature of {self.name}'s forest varies in the training areas. Choose the model car.")
        terms = LinearTerms.choose(features, encoder.names, is_linear & ~encoder.baseline)
        return Columns(in_forest, Bins.fit(features[:, in_forest]), terms)

    def _describe(self, rounds: list[Round], target: Floats) -> pd.DataFrame:
        """On the modelling scale: the leave-one-out RMSE, the variances, and the mean change in the spatial effect."""
        effects = np.array([np.zeros(len(target)), *(one.spatial.effect for one in rounds)])
        rows = [
            {
                "iteration": number,
                "rmse": np.sqrt(np.mean((one.spatial.held_out(target)[0] - target) ** 2)),
                **one.spatial.hyperparameters(),
            }
            for number, one in enumerate(rounds, 1)
        ]
        return pd.DataFrame(rows).assign(change=np.abs(np.diff(effects, axis=0)).mean(axis=1))


@dataclass(kw_only=True, eq=False, repr=False)
class SarForest(CarForest):
    """CAR-Forest with a simultaneous autoregressive prior for the spatial effect."""

    name = "sar-forest"
    kind: ClassVar[FieldKind] = "sar"
