"""Covariates through a forest: CAR-Forest's alternation (MacBride, Davies and Lee), for any family.

The forest's out-of-bag prediction enters the Bayesian model as one more covariate, beside the straight lines. An area's
own value has no part in its prediction, so what the forest gets wrong is counted in the areas' effects, and so in the
intervals, of observed and unobserved areas alike.
"""

from dataclasses import dataclass, field

import numpy as np

from distcar.archive import checkpointed
from distcar.arrays import Floats, Ints
from distcar.compute import Compute
from distcar.models.parts.covariate_forests import importance_by_column, out_of_bag, shares_of, tune_forest
from distcar.models.parts.covariates import Encoded
from distcar.models.parts.engines import fit_posterior
from distcar.models.parts.ensembles import grow_forest
from distcar.models.parts.outcome_estimator import TREES, TUNING
from distcar.posterior.design import Design
from distcar.posterior.model import LatentModel
from distcar.posterior.result import FitOptions, Posterior, Start
from distcar.posterior.terms import Slopes

FOREST = "forest"
# The first forest learns beside a spatial effect that still holds much of the covariates' part; the second does not.
ROUNDS = 2
MIN_NODES = (5, 20, 80)
# A value that says almost nothing, such as a loosely censored count, can have a site far from any real predictor.
FARTHEST_UNITS = 5.0


@checkpointed
@dataclass(frozen=True)
class CovariateForest:
    """`predicted` is None if no forest was grown, or if it found nothing."""

    predicted: Floats | None = None
    start: Start | None = None
    importance: dict[str, float] = field(default_factory=dict)
    settings: dict[str, int] = field(default_factory=dict)

    def added_to(self, model: LatentModel) -> LatentModel:
        return model if self.predicted is None else model.with_terms(Slopes(FOREST, self.predicted[:, None], (FOREST,)))


def learn_forest(
    model: LatentModel, columns: Encoded, trees: int, seed: int, compute: Compute, areas: Ints | None = None
) -> CovariateForest:
    """With each row's `areas`, a tree has all of an area's periods or none, so no area predicts itself."""
    rows_each = 1 if areas is None else round(len(areas) / (areas.max() + 1))
    found = CovariateForest()
    for number in range(ROUNDS):
        compute.report("forest and spatial model", number, ROUNDS)
        current = found.added_to(model)
        posterior = fit_posterior(compute, current, FitOptions(found.start, "mode", marginals=True))
        response, weights = _without_area_effects(current, posterior)
        grid = shares_of(len(columns.names)), tuple(rows_each * size for size in MIN_NODES)
        settings = tune_forest(
            compute, columns, response, weights, grid, trees=trees, seed=(seed, TUNING), groups=areas
        )
        forest = grow_forest(
            compute, columns.binned, response, settings, trees=trees, seed=(seed, TREES), weights=weights, groups=areas
        )
        predicted = out_of_bag(forest, response, weights)
        # A forest that found nothing predicts the mean of the other areas, which mirrors an area's own value.
        if np.cov(predicted, response, aweights=weights)[0, 1] <= 0:
            return CovariateForest(start=posterior.start)
        chosen = {"mtry": settings.mtry, "min_node": settings.min_node}
        found = CovariateForest(predicted, posterior.start, importance_by_column(forest, columns), chosen)
    compute.report("forest and spatial model", ROUNDS, ROUNDS)
    return found


def _without_area_effects(model: LatentModel, posterior: Posterior) -> tuple[Floats, Floats]:
    """What the covariates should predict of each area, and the precision of that.

    The effects that are taken off are those predicted from the other areas. The fitted ones hold all that the
    covariates have missed so far, and a forest would then only learn its predecessor again.
    """
    sites, marginals = posterior.start.sites, posterior.marginals
    assert sites is not None and marginals is not None
    mean, variance = marginals.held_out
    reach = FARTHEST_UNITS * model.likelihood.unit + 3 * np.sqrt(variance)
    covariates = Design(model).centred_regressors()[:, 1:] @ posterior.coefficients[1:]
    return covariates + np.clip(sites.values - mean, -reach, reach), sites.weights / (1 + sites.weights * variance)
