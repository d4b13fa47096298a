"""How much of an effect could be due to a confounder that is not in the table."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from distcar.arrays import Floats
from distcar.graph import Points
from distcar.models.parts.area_effects import AreaEffects
from distcar.posterior.cholesky import Pattern
from distcar.posterior.linearised import Linearised

SCALES = 5
FINEST_STEPS = 1.5
# A scale at which the sd has grown more than this has too little of the exposure left to say anything.
MOST_GROWTH = 10.0


def e_value(ratio: Floats) -> Floats:
    """The least risk ratio that a confounder would need, with both the exposure and the outcome, to explain away this
    one (VanderWeele and Ding, 2017)."""
    with np.errstate(divide="ignore", over="ignore"):
        ratio = np.maximum(ratio, 1 / ratio)
        return ratio + np.sqrt(ratio * (ratio - 1))


def robustness_value(t: Floats, freedom: float, critical: Floats | float = 0.0) -> Floats:
    """The least share of the remaining variance, of both the exposure and the outcome, that a confounder would need to
    explain to bring this t statistic down to `critical` (Cinelli and Hazlett, 2020)."""
    needed = np.maximum(np.abs(t) / np.sqrt(freedom) - critical / np.sqrt(freedom - 1), 0.0)
    return (np.sqrt(needed**4 + 4 * needed**2) - needed**2) / 2


def omitted_shifts(
    bare: Linearised, exposures: Floats, confounders: Floats, sources: Sequence[str]
) -> dict[str, Floats]:
    """By measured confounder: how far the exposures' slopes move if it alone is left out of a model of straight lines.

    `bare` has no columns but the intercept, and `sources` names the table's column behind each of `confounders`.
    """
    columns = np.column_stack([exposures, confounders])
    scales = np.maximum(columns.std(axis=0), 1e-300)
    columns = (columns - columns.mean(axis=0)) / scales
    gram, pull, count = columns.T @ bare.precision_times(columns), columns.T @ bare.score, exposures.shape[1]

    def slopes(kept: np.ndarray) -> Floats:
        return np.linalg.lstsq(gram[np.ix_(kept, kept)], pull[kept], rcond=1e-12)[0][:count] / scales[:count]

    names = np.array([*[None] * count, *sources], dtype=object)
    whole = slopes(np.full(len(names), True))
    return {source: slopes(names != source) - whole for source in dict.fromkeys(sources)}


def by_scale(
    fit: Linearised, exposures: Floats, wanted: Sequence[bool], effects: AreaEffects, points: Points | None
) -> list[pd.DataFrame | None]:
    """Each `wanted` slope as ever finer spatial variation is adjusted away, by adding the smoothed exposure as a
    covariate (after Guan and others, 2023).

    A row has the smoother's reach, in `steps` between neighbours and as a `distance`; the `shift` in the slope; and the
    factor by which its sd grows. The first row adjusts for nothing more. In a panel, each period is smoothed
    by itself.
    """
    if not any(wanted):
        return [None] * len(wanted)
    count, graph, links = exposures.shape[1], effects.graph, effects.links_of_rows()
    assert graph is not None and links is not None
    pattern, degrees = Pattern(links), links.sum(axis=1).astype(float)
    laplacian = pattern.values_of(sparse.diags_array(degrees) - links) / max(degrees.mean(), 1)
    reaches = np.geomspace(max(np.sqrt(len(graph)) / 2, 2 * FINEST_STEPS), FINEST_STEPS, SCALES)
    factors = (pattern.factor(steps**2 / 2 * laplacian, 1.0) for steps in reaches)
    columns = np.hstack([exposures, *(factor.solve(factor.solve(exposures)) for factor in factors)])
    columns = columns / np.tile(exposures.std(axis=0), 1 + SCALES)
    gram, pull = columns.T @ fit.precision_times(columns), columns.T @ fit.score
    first, second = graph.adjacency.nonzero()
    step = (
        np.nan
        if points is None or not len(first)
        else np.median(np.linalg.norm(points.cartesian[first] - points.cartesian[second], axis=1))
    )

    def slope(index: int, *added: int) -> tuple[float, float]:
        kept = [*range(count), *added]
        covariance = np.linalg.pinv(gram[np.ix_(kept, kept)], rcond=1e-13, hermitian=True)
        return covariance[index] @ pull[kept] / exposures[:, index].std(), np.sqrt(covariance[index, index])

    def table(index: int) -> pd.DataFrame:
        slopes, sds = np.transpose([slope(index), *(slope(index, k * count + index) for k in range(1, 1 + SCALES))])
        steps = np.r_[np.nan, reaches]
        rows = pd.DataFrame(
            {"steps": steps, "distance": steps * step, "shift": slopes - slopes[0], "growth": sds / sds[0]}
        )
        return rows[rows["growth"].between(1 - 1e-6, MOST_GROWTH)]

    return [table(index) if is_wanted else None for index, is_wanted in enumerate(wanted)]
