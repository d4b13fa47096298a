"""A panel's rows as a table of areas by periods, and the parts into which a variable on it falls."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from distcar.arrays import Bools, Floats, Ints, sums_by
from distcar.models.parts.panel import Panel

# A part with less than this share of a variable's sd is rounding error.
NEGLIGIBLE = 1e-6
# Means of areas and of periods are taken off in turn. One round is exact if no cell is empty.
MOST_ROUNDS = 200


@dataclass(frozen=True, eq=False)
class Cells:
    """Only the `live` rows count in a mean."""

    panel: Panel
    live: Bools

    @property
    def periods(self) -> Ints:
        return self.panel.periods.of_row

    @cached_property
    def known_areas(self) -> Bools:
        return np.bincount(self.panel.areas, self.live, self.panel.size) > 0

    @cached_property
    def known_periods(self) -> Bools:
        return np.bincount(self.periods, self.live, len(self.panel.periods)) > 0

    def _means(self, groups: Ints, columns: Floats) -> Floats:
        """For each row, its group's. A group with no live row, such as a period to be forecast, uses all its rows."""
        counted = self.live | (np.bincount(groups, self.live) == 0)[groups]
        totals = sums_by(groups[counted], columns[counted], groups.max() + 1)
        return (totals.T / np.maximum(np.bincount(groups, counted), 1)).T[groups]

    def period_means(self, columns: Floats, subgroups: Ints | int = 0) -> Floats:
        return self._means(subgroups * len(self.panel.periods) + self.periods, columns)

    def varies(self, part: Floats, whole: Floats) -> Bools:
        return part[self.live].std(axis=0) > NEGLIGIBLE * whole[self.live].std(axis=0)

    def varies_in_space(self, columns: Floats) -> Bools:
        return self.varies(columns - self.period_means(columns), columns)

    def between_and_within(self, columns: Floats) -> tuple[Floats, Floats]:
        """Each area's lasting level, and what is left once that and each period's level are taken off."""
        between, within = np.zeros(columns.shape), columns
        for _ in range(MOST_ROUNDS):
            within = within - self.period_means(within)
            step = self._means(self.panel.areas, within)
            between, within = between + step, within - step
            if not self.varies(step, NEGLIGIBLE**0.5 * columns).any():
                break
        return between, within

    def table(self, columns: Floats) -> Floats:
        """Areas by known periods (by columns), with 0 in the cells that are not live."""
        cells = np.zeros((self.panel.size, len(self.panel.periods), *columns.shape[1:]))
        cells[self.panel.areas[self.live], self.periods[self.live]] = columns[self.live]
        return cells[:, self.known_periods]

    def maps(self, values: Floats, scores: Floats) -> Iterator[tuple[Floats, Floats]]:
        """What periods' means leave of `values`, as a sum of maps that each follow a course of their own in time.

        The courses are the principal components, in bands of 1, 1, 2, 4 and so on. For each band this gives its first
        map, and the `scores` summed along each of its courses (areas by courses by columns), weighted so that the one
        map can stand for them all.
        """
        table, times = self.table(values - self.period_means(values)), self.panel.periods.times[self.known_periods]
        seen = self.table(np.ones(len(values))) > 0
        for area in np.flatnonzero(self.known_areas & ~seen.all(axis=1)):
            table[area] = np.interp(times, times[seen[area]], table[area, seen[area]])
        maps, sizes, courses = np.linalg.svd(table, full_matrices=False)
        count = int(np.sum(sizes > NEGLIGIBLE * np.linalg.norm(values[self.live] - values[self.live].mean())))
        along = courses[:count] @ self.table(scores)
        for band in doubling_bands(count):
            yield sizes[band.start] * maps[:, band.start], along[:, band] * (sizes[band] / sizes[band.start])[:, None]

    def waves(self, values: Floats, scores: Floats) -> Floats:
        """Loadings of the `scores` on random series with the same spectrum as the periods' means of `values`."""
        from scipy.fft import dct

        series = self.table(values).sum(axis=0) / self.table(np.ones(len(values))).sum(axis=0)
        power, totals = dct(series, norm="ortho")[1:] ** 2, dct(self.table(scores).sum(axis=0), axis=0, norm="ortho")
        # One wave alone would be the series itself, so the first two share a band.
        for band in (slice(0, 2), *list(doubling_bands(len(power)))[2:]):
            power[band] = power[band].mean()
        return np.sqrt(power)[:, None] * totals[1:]


def doubling_bands(count: int) -> Iterator[slice]:
    start = 0
    while start < count:
        yield slice(start, start := min(max(2 * start, 1), count))
