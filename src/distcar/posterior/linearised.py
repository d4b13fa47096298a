"""A fitted model as a weighted Gaussian regression, in which trying a further column costs a solve and no refit."""

from dataclasses import replace

import numpy as np

from distcar.arrays import Bools, Floats
from distcar.posterior.conditional import PREDICTOR, Conditional, Layout
from distcar.posterior.likelihoods import Sites
from distcar.posterior.model import LatentModel
from distcar.posterior.result import Start
from distcar.posterior.terms import Independent


class Linearised:
    """The sites and hyperparameters stay as they were at the mode of a fit. Columns named in `without` are taken out.

    With P the precision of the sites' values once every remaining term is integrated out, new columns X get the slopes
    inv(X'PX) X' score.
    """

    def __init__(self, model: LatentModel, mode: Start, without: frozenset[str] = frozenset()) -> None:
        assert mode.sites is not None
        self._at, self._sites = mode.hyperparameters, mode.sites
        terms = [term for term in model.terms if term.name not in without]
        for term in (term for term in model.terms if term.name in without):
            # A Berkson term's error stays when its column goes.
            if variance := term.independent_variance(self._at):
                terms.append(Independent(term.name, model.size, float(variance) ** 0.5))
        self._layout = Layout(replace(model, terms=tuple(terms)))
        self._conditional = Conditional(self._layout, self._at, self._sites)

    @property
    def score(self) -> Floats:
        return self._conditional.score

    @property
    def informative(self) -> Bools:
        return self._sites.weights > 0

    def regress(self, columns: Floats) -> tuple[Floats, Floats]:
        """What the model's own columns leave of these, and P times them."""
        return self._conditional.regress(columns)

    def precision_times(self, columns: Floats) -> Floats:
        return self._conditional.precision_times(columns)

    def simulated_scores(self, count: int, random: np.random.Generator) -> Floats:
        """What `score` would be for outcomes that the model itself had made: a column for each."""
        weights = self._sites.weights
        prior = Conditional(self._layout, self._at, Sites(0 * weights, 0 * weights))
        # One generator for each column would only be slower: these draws need not be the same in any other company.
        predictors = prior.draw([random] * count, [PREDICTOR])[1][PREDICTOR] - prior.predictor_mean[:, None]
        noise = random.standard_normal(predictors.shape) / np.sqrt(np.where(weights > 0, weights, 1.0))[:, None]
        return self.precision_times(predictors + noise)
