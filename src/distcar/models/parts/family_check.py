"""Whether the family fits: each value is set beside replicates of it that are predicted from all the other rows."""

import numpy as np
from scipy.special import bdtrc

from distcar.arrays import Floats
from distcar.posterior.likelihoods import Likelihood
from distcar.posterior.result import Posterior

REPLICATES = 200
# A larger study is judged on about this many rows, since the question is one of shares.
MOST_ROWS = 5000
# A misfit is reported only if it is both large, as below, and this unlikely by chance.
LARGEST_P_VALUE = 1e-4
# Zeros beyond those expected, as a share of the rows and as a multiple.
EXCESS_ZEROS, EXCESS_ZEROS_RATIO = 0.02, 1.15
# The outer half percent on one side holds this many times its share. Real risks have somewhat heavy tails.
TAIL, EXCESS_TAIL_RATIO = 0.005, 5.0
# The middle half holds this share.
CROWDED_MIDDLE = 0.7


def family_warnings(likelihood: Likelihood, posterior: Posterior, seed: tuple[int, ...]) -> list[str]:
    assert posterior.marginals is not None
    random, words = np.random.default_rng(seed), likelihood.words
    rows = np.sort(random.permutation(np.flatnonzero(likelihood.informative))[:MOST_ROWS])
    mean, variance = (moment[rows] for moment in posterior.marginals.held_out)
    some = likelihood.take(rows)
    predictors = mean + np.sqrt(variance) * random.standard_normal((REPLICATES, len(rows)))
    replicates = some.sample(predictors, posterior.start.hyperparameters, random)

    # Where small counts are hidden, zeros cannot be counted.
    zeros, expected = int(np.sum(some.values == 0)), max(float(np.mean(replicates == 0)), 1e-3)
    large = zeros / len(rows) > max(expected + EXCESS_ZEROS, expected * EXCESS_ZEROS_RATIO)
    if large and not some.censored.any() and _is_unlikely(zeros, len(rows), expected):
        return [
            f"there are too many zeros: {zeros / len(rows):.0%} of the values, where the {words.distribution} model "
            f"expects {expected:.0%}. If some zeros mean 'not reported', or that no case could occur there, empty "
            "those cells. As it is, the fit takes them for very low levels, and its intervals are not to be trusted."
        ]

    ranks = _ranks(some, replicates, random)
    for side, beyond in (("low", ranks < TAIL), ("high", ranks > 1 - TAIL)):
        if beyond.mean() > EXCESS_TAIL_RATIO * TAIL and _is_unlikely(int(beyond.sum()), len(rows), TAIL):
            return [
                f"{beyond.mean():.1%} of the values are so {side} that the {words.distribution} model expects "
                f"{TAIL:.1%} of them there, so its intervals may be too narrow. {words.if_too_variable}"
            ]
    middle = np.abs(ranks - 0.5) < 0.25
    if middle.mean() > CROWDED_MIDDLE and _is_unlikely(int(middle.sum()), len(rows), 0.5):
        return [
            f"most values vary less than the {words.distribution} model expects: {middle.mean():.0%} of them lie in "
            "the middle half of its predictions. They may have been smoothed or modelled already, or a few extreme "
            "areas may have inflated its variances."
        ]
    return []


def _ranks(likelihood: Likelihood, replicates: Floats, random: np.random.Generator) -> Floats:
    """Where each value falls among its replicates: uniform on (0, 1) if the model is right. Ties fall at random."""
    censored = likelihood.censored
    lowest = np.where(censored, 0.0, likelihood.values)
    highest = lowest if likelihood.below is None else np.where(censored, likelihood.below - 1, lowest)
    under, up_to = (replicates < lowest).sum(axis=0), (replicates <= highest).sum(axis=0)
    return (under + random.random(len(under)) * (up_to - under + 1)) / (REPLICATES + 1)


def _is_unlikely(count: int, rows: int, share: float) -> bool:
    return bool(bdtrc(count - 1, rows, share) < LARGEST_P_VALUE)
