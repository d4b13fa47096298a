"""A trend that the exposure and the risk share is no evidence of an effect, so a panel's model takes it out."""

from collections.abc import Sequence

import numpy as np

from distcar.arrays import Floats
from distcar.data.preparation.features import independent_columns
from distcar.models.erf.cells import Cells
from distcar.models.erf.function import ResponseFunction
from distcar.notes import Caution
from distcar.posterior.terms import Slopes

TRENDS, STRAIGHT = "shared trends", "straight trend"
# A curve could bend to follow a trend, so its broadest modes get period means too.
CURVE_MODES = 2


def shared_trends(cells: Cells, functions: Sequence[ResponseFunction], linear: Floats) -> Slopes | None:
    """A slope on each period's mean exposure (after Mundlak, 1978), so that areas are compared only within periods.

    Each subgroup of a modifier has its own, or a difference in their trends would pass for one in their effects.
    An exposure that is the same in every area is its own mean. It can be compared only with a straight trend.
    """
    found: dict[str, Floats] = {}
    for g in functions:
        if not cells.varies_in_space(g.exposure.values):
            found[STRAIGHT] = cells.panel.periods.times[cells.periods]
            continue
        columns = g.columns if g.curve_term is None else np.hstack([g.columns, g.curve_term.basis[:, :CURVE_MODES]])
        means = cells.period_means(columns, g.area_subgroups)
        for index in np.flatnonzero(cells.varies(means, columns)):
            found[f"period mean of {g.exposure.name}{f' [{index}]' * (columns.shape[1] > 1)}"] = means[:, index]
    matrix = np.column_stack([linear, *found.values()])
    kept = linear.shape[1] + np.flatnonzero(independent_columns(matrix[cells.live])[linear.shape[1] :])
    labels = tuple(list(found)[index - linear.shape[1]] for index in kept)
    return Slopes(TRENDS, matrix[:, kept], labels) if labels else None


def series_cautions(cells: Cells, functions: Sequence[ResponseFunction]) -> list[str]:
    return [
        Caution(
            f"'{g.exposure.name}' is the same in every area, so its effect is only a comparison of "
            f"{cells.known_periods.sum():,} periods, however many areas there are. Anything else that changed in step "
            "with it is credited to it."
        )
        for g in functions
        if not cells.varies_in_space(g.exposure.values)
    ]
