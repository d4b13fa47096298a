"""Choosing among spatial features by the lasso."""

import numpy as np

from distcar.arrays import Floats, Ints

FOLDS = 10
FOLD_ROLE = 202
# Averages over nested neighbourhoods are nearly collinear, which slows coordinate descent.
MOST_SWEEPS = 100_000


def lasso_selection(candidates: Floats, target: Floats, seed: int) -> Ints:
    """The columns with a slope at the largest penalty whose cross-validated error is within one standard error of
    the least (Friedman, Hastie and Tibshirani 2010). Columns are standardised first."""
    from sklearn.linear_model import Lasso, LassoCV
    from sklearn.model_selection import PredefinedSplit

    spread = candidates.std(axis=0)
    usable = np.flatnonzero(spread > 1e-10 * np.abs(candidates).max(axis=0))
    if len(usable) == 0:
        return usable
    X, y = (candidates - candidates.mean(axis=0))[:, usable] / spread[usable], target / target.std()
    folds = PredefinedSplit(np.random.default_rng([seed, FOLD_ROLE]).permutation(len(y)) % FOLDS)
    path = LassoCV(cv=folds, eps=1e-3 if len(y) > 2 * len(usable) else 1e-2, max_iter=MOST_SWEEPS).fit(X, y)
    errors = path.mse_path_.mean(axis=1)
    standard_error = path.mse_path_[errors.argmin()].std(ddof=1) / np.sqrt(FOLDS)
    penalty = path.alphas_[errors <= errors.min() + standard_error].max()
    slopes = Lasso(penalty, precompute=True, max_iter=MOST_SWEEPS).fit(X, y).coef_
    return usable[np.abs(slopes) > 1e-12]


def beside(features: Floats, chosen: Floats) -> Floats:
    """The features, then the chosen columns. With neither, a constant, on which a forest predicts the mean."""
    joined = np.hstack([features, chosen])
    return joined if joined.shape[1] else np.zeros((len(joined), 1))
