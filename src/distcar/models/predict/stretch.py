"""How much wider than CAR-Forest's own limits they must be on a small map.

Its spatial model takes the forest as known, and the errors as Gaussian. But with few areas the forest is itself
uncertain, and most so where values are extreme. Cross-validating the two together shows what that costs.
"""

import numpy as np
from scipy import special

from distcar.arrays import Floats, Ints

# The folds add about half to a fit's time. With 500 Scottish zones they called for no stretch, and with 150 for 15%.
MOST_AREAS = 500
FOLDS = 5
FOLD_TREES = 100
FOLDS_ROLE = 106
# A fold that lacks the only unusual areas has almost no variance, and its standardised errors have no bound.
MOST_STRETCH = 3.0


def stretch_folds(areas: int, seed: int) -> list[Ints]:
    """A large map has no folds."""
    order = np.random.default_rng([seed, FOLDS_ROLE]).permutation(areas)
    return [np.sort(rows) for rows in np.array_split(order, FOLDS)] if areas <= MOST_AREAS else []


def stretch(errors: Floats | None, level: float) -> float:
    """The least factor, from 1 up, by which Gaussian limits hold `level` of these standardised errors."""
    if errors is None:
        return 1.0
    needed = np.quantile(np.abs(errors), level, method="weibull") / special.ndtri((1 + level) / 2)
    return float(np.clip(needed, 1.0, MOST_STRETCH))
