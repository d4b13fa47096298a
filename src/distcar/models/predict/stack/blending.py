"""From the members' out-of-fold predictions to weights, and to intervals that are wider where areas are harder."""

from dataclasses import dataclass

import numpy as np

from distcar.archive import storable
from distcar.arrays import Bools, Floats
from distcar.compute import Compute, Inline
from distcar.models.predict.forecast import error_bounds
from distcar.models.predict.forest import Grown, Growth
from distcar.models.predict.sample import Areas
from distcar.models.predict.stack.members import MemberPredictions
from distcar.models.predict.stack.scales import TargetScale

RESAMPLES = 40
WEIGHTS_ROLE, SPREAD_ROLE = 105, 5
SPREAD_TREES = 200
# So few that the calibrations of five folds together cost as much as the one that is kept.
FOLD_SPREAD_TREES = 50
# The shares of the spread that may come from the forest; the rest is the same for every area.
LOCAL_SHARES = (0.0, 0.3, 0.6, 0.8, 0.95)


def stack_weights(errors: Floats, seed: int) -> Floats:
    """Weights that are not negative, sum to one, and give the blend of the columns the least squared error.

    They are averaged over Bayesian bootstrap resamples, which spreads them where few areas cannot tell members apart.
    """
    from scipy.optimize import nnls

    rng, errors = np.random.default_rng([seed, WEIGHTS_ROLE]), errors / (np.sqrt(np.mean(errors**2)) or 1.0)
    members, total = errors.shape[1], np.zeros(errors.shape[1])
    for _ in range(RESAMPLES):
        shares = rng.dirichlet(np.ones(len(errors)))
        root = np.linalg.cholesky((errors.T * shares) @ errors + 1e-9 * np.eye(members)).T
        # The loss is homogeneous, so asking softly for a sum of one changes only the length of the solution.
        found = nnls(np.vstack([root, np.ones(members)]), np.append(np.zeros(members), 1.0))[0]
        total += found / found.sum()
    return total / RESAMPLES


@storable("auto.calibration")
@dataclass(frozen=True)
class Calibration:
    """Normalised conformal intervals. `scores` are out-of-fold errors, each over a spread that did not use it."""

    forest: Grown
    local_share: float
    typical: float
    scores: Floats

    @classmethod
    def fit(
        cls, signs: Floats, errors: Floats, seed: int, compute: Compute, trees: int = SPREAD_TREES
    ) -> "Calibration":
        """A forest learns the size of the errors from `signs` of difficulty."""
        sizes = np.abs(errors)
        typical = float(sizes.mean()) or 1e-12
        growth = Growth(trees=trees, mtry=None, min_node=max(25, int(np.sqrt(len(errors)))), seed=seed)
        forest = growth.grow(signs, sizes, compute, role=SPREAD_ROLE)
        spreads = {share: share * (sizes - forest.errors) + (1 - share) * typical for share in LOCAL_SHARES}
        # The Laplace likelihood, which a few huge errors do not rule.
        share = min(spreads, key=lambda share: np.mean(sizes / spreads[share] + np.log(spreads[share])))
        return cls(forest, share, typical, errors / spreads[share])

    def bounds(self, signs: Floats, level: float) -> Floats:
        """Two rows: how far below and above its prediction each area's limits lie."""
        spread = self.local_share * self.forest.predict(signs) + (1 - self.local_share) * self.typical
        below, above = error_bounds(self.scores, level)
        return np.outer([min(below, 0.0), max(above, 0.0)], spread)


def held_out_bounds(signs: Floats, errors: Floats, held: Bools, seed: int, level: float) -> Floats:
    """The bounds of the `held` areas, from a calibration that saw only the others."""
    calibration = Calibration.fit(signs[~held], errors[~held], seed, Compute(Inline()), FOLD_SPREAD_TREES)
    return calibration.bounds(signs[held], level)


def signs_of_difficulty(areas: Areas, predicted: MemberPredictions, blend: Floats, scale: TargetScale) -> Floats:
    disagreement = scale.inward(predicted.matrix).std(axis=1)
    return np.column_stack([blend, disagreement, predicted.hardness, areas.with_coordinates()])
