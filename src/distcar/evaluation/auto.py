"""`auto`: a cross-validated stack of spatial models, with intervals calibrated on its out-of-fold errors."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, Any, Self

import numpy as np
import pandas as pd
from pydantic import Field

from distcar.archive import storable
from distcar.arrays import Floats, Ints
from distcar.compute import Compute, Inline, Shared, one_blas_thread
from distcar.errors import InputError
from distcar.evaluation.folds import Design, Scheme, check_folds, make_folds, matched_folds
from distcar.evaluation.stack.blending import Calibration, stack_weights
from distcar.evaluation.stack.first_stage import suits_logarithm
from distcar.evaluation.stack.members import Members, Opinions
from distcar.evaluation.stack.scales import TargetScale
from distcar.evaluation.tuning import encode_fold
from distcar.models.base import Fit
from distcar.models.forecast import Forecast
from distcar.models.forest import ForestPredictor, impurity_importance
from distcar.models.sample import Areas, Sample, Training
from distcar.models.spatial_effect import check_neighbours
from distcar.spec.base import Count

# Ten folds waste less of a small table; a large one loses little with five.
MANY_AREAS = 2_000
FOLD_TREES = 60
# Warn if the areas to predict lie this many times farther from the data than any folds could put them.
WORST_SHORTFALL = 2.0


@storable("auto")
@dataclass(frozen=True)
class Stack:
    members: Members
    weights: Floats
    calibration: Calibration


@dataclass(kw_only=True, eq=False, repr=False)
class Auto(ForestPredictor[Stack]):
    """Blends the models of `distcar.evaluation.stack.members`.

    Give `fit` the areas to predict too, with a target of NaN: unless `cv` is set, the folds are then made to leave
    gaps like theirs. Without `log`, a positive target is modelled by its logarithm if that predicts it better.
    """

    name = "auto"
    cross_validates = True

    trees: Count = 300
    neighbours: Count | None = None
    folds: Annotated[int, Field(ge=2)] | None = None
    cv: Scheme | None = None

    def fit_sample(self, sample: Sample, compute: Compute) -> Self:
        self.check(sample)
        with one_blas_thread():
            training = self.encode_training(sample)
            scale = TargetScale.of(training.target, self.log or suits_logarithm(training))
            design = self._design(sample)
            branches: dict[str, Any] = {
                "folds": lambda inner: inner.step("opinions", partial(self._out_of_fold, sample, design, scale, inner)),
                "all areas": partial(Members.fit, training, scale, self._growth, self.neighbours),
            }
            opinions, members = compute.side_by_side(branches)
            self._keep(sample, self._blend(training, members, opinions, sample, design, compute), training.encoder)
        return self

    def encode_training(self, sample: Sample) -> Training:
        """The members choose their own scales, so the target stays as it is."""
        return replace(super().encode_training(sample), target=sample.observed().target)

    def _check(self, sample: Sample) -> None:
        if sample.table.shape[1] == 0 and sample.points is None and sample.graph is None:
            raise InputError("There is nothing to predict from: no features, centroids or graph.")
        check_neighbours(sample, self.neighbours)
        check_folds(sample, self._fold_count(sample), self.cv)

    def _fold_count(self, sample: Sample) -> int:
        return self.folds or (5 if sample.known.sum() > MANY_AREAS else 10)

    def _design(self, sample: Sample) -> Design:
        if self.cv is None:
            return matched_folds(sample, self._fold_count(sample), self.seed)
        folds = make_folds(sample, self._fold_count(sample), self.cv, self.seed)
        return Design(folds, f"{len(folds)} {self.cv} folds")

    def _out_of_fold(self, sample: Sample, design: Design, scale: TargetScale, compute: Compute) -> Opinions:
        """In the order of the observed areas."""
        quick, shared = self.with_settings(trees=min(self.trees, FOLD_TREES)), Shared(sample)
        parts = []
        compute.report("cross-validating", 0, len(design.folds))
        for part in compute.map("forest", _fold_opinions, [(quick, shared, rows, scale) for rows in design.folds]):
            parts.append(part)
            compute.report("cross-validating", len(parts), len(design.folds))
        order = np.argsort(np.concatenate(design.folds))
        by_member = {
            name: np.concatenate([part.by_member[name] for part in parts])[order] for name in parts[0].by_member
        }
        return Opinions(by_member, np.concatenate([part.hardness for part in parts])[order])

    def _blend(
        self, training: Training, members: Members, opinions: Opinions, sample: Sample, design: Design, compute: Compute
    ) -> Fit[Stack]:
        target, scale, matrix = training.target, members.first.scale, opinions.matrix
        errors = matrix - target[:, None]
        # On the log scale, errors grow with the value; evening them out halfway steadies the weights.
        evened = errors / np.sqrt(matrix.mean(axis=1, keepdims=True)) if scale.log else errors
        weights = stack_weights(evened, self.seed)

        # Each fold is blended with weights from the others, so that the error reported is not flattered.
        blend, known = np.empty(len(target)), np.flatnonzero(sample.known)
        for rows in design.folds:
            held = np.isin(known, rows)
            blend[held] = matrix[held] @ stack_weights(evened[~held], self.seed)
        signs = _signs_of_difficulty(training.areas, opinions, blend, scale)
        calibration, spread = Calibration.fit(signs, scale.inward(target) - scale.inward(blend), self.seed, compute)
        stack = Stack(members, weights, calibration)

        rmse = np.sqrt(np.mean(errors**2, axis=0))
        table = pd.DataFrame({"model": list(opinions.by_member), "weight": weights, "rmse": rmse})
        diagnostics = {
            "validation": design.description,
            "expected_rmse": float(np.sqrt(np.mean((blend - target) ** 2))),
            "log_scale": scale.log,
        }
        note = (
            f"The areas to predict lie about {design.shortfall:.0f} times farther from the observed ones than "
            "validation could mimic. Expect larger errors than reported, and intervals that are too narrow."
        )
        notes = (note,) if design.shortfall > WORST_SHORTFALL else ()
        tables = {"weights": table, **impurity_importance(members.first.forest.ensemble, training.encoder.sources)}
        return Fit(stack, self._forecast(stack, blend, spread), None, notes, diagnostics, tables)

    def _predict(self, state: Stack, areas: Areas, compute: Compute) -> Forecast:
        opinions = state.members.predict(areas)
        blend = opinions.matrix @ state.weights
        signs = _signs_of_difficulty(areas, opinions, blend, state.members.first.scale)
        return self._forecast(state, blend, state.calibration.spread(signs))

    def _forecast(self, stack: Stack, blend: Floats, spread: Floats) -> Forecast:
        """The blend is a mean already, so it is given no variance for the back-transform to add."""
        scale = stack.members.first.scale
        lower, upper = (
            scale.outward(scale.inward(blend) + bound) for bound in stack.calibration.bounds(spread, self.level)
        )
        mean, lower, upper = (np.log(values) if self.log else values for values in (blend, lower, upper))
        return Forecast(mean, np.zeros(len(blend)), lower, upper)


def _fold_opinions(model: Auto, sample: Sample, rows: Ints, scale: TargetScale) -> Opinions:
    fold = encode_fold(model, sample, rows)
    with one_blas_thread():
        return Members.fit(fold.training, scale, model._growth, model.neighbours, Compute(Inline())).predict(fold.areas)


def _signs_of_difficulty(areas: Areas, opinions: Opinions, blend: Floats, scale: TargetScale) -> Floats:
    disagreement = scale.inward(opinions.matrix).std(axis=1)
    return np.column_stack([blend, disagreement, opinions.hardness, areas.with_coordinates()])
