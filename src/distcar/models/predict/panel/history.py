"""What an area's other periods, and its neighbours, say of one period.

    target = the period's level + slopes on the features that change + the area's departure

The summaries of a period never hold the area's own departure in it. Those for a forecast hold nothing from that period
or any later one.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from distcar.archive import storable
from distcar.arrays import Floats, Ints
from distcar.caching import cached_property
from distcar.models.predict.panel.levels import LevelForecast, forecast_level
from distcar.models.predict.sample import Areas, Training
from distcar.models.predict.stack.scales import Standardiser
from distcar.models.predict.stack.surroundings import Surroundings
from distcar.models.predict.stack.trend import PENALTIES, tuned_slopes

# In steps. A linear model mixes the means that fade at these rates into the memory that suits the data.
HALF_LIVES = (0.5, 1.5, 4.0)
NEAREST_PERIODS = 24
# A second set of means is taken after drawing in values this many typical deviations from the area's median.
OUTLYING = 2.0
SWEEPS = 15
# What is learned from many areas leaves out a whole group of them. A mean that left out one area alone would mirror
# that area's value, which a flexible model then reads back.
GROUPS = 5


@dataclass(frozen=True)
class Summaries:
    """A row for each area. The departure is about `base`, plus a linear function of `linear`.

    `others` begins with the number of the area's values and their scatter.
    """

    base: Floats
    linear: Floats
    others: Floats

    def take(self, rows: Ints) -> "Summaries":
        return Summaries(self.base[rows], self.linear[rows], self.others[rows])


@storable("auto.history")
@dataclass(frozen=True)
class History:
    """`departures` has a row for each of the sorted `nodes` and a column for each of `times`, with NaN for no value.

    `usual` has each area's mean features, less the `drifts` that all areas share in a period.
    """

    nodes: Ints
    times: Floats
    levels: Floats
    departures: Floats
    standardiser: Standardiser
    slopes: Floats
    usual: Floats
    drifts: Floats
    surroundings: Surroundings | None
    regions: Ints | None

    @classmethod
    def fit(cls, training: Training, target: Floats) -> "History":
        assert training.areas.times is not None
        nodes, area = np.unique(training.areas.nodes, return_inverse=True)
        times, period = np.unique(training.areas.times, return_inverse=True)
        standardiser, once = Standardiser.fit(training.areas.features), training.by_area()
        features = standardiser.apply(training.areas.features)
        first = standardiser.apply(once.areas.features)
        changes = np.flatnonzero((features != first[area]).any(axis=0))
        by_area, by_period, rest = _two_way(np.column_stack([target, features[:, changes]]), area, period)
        slopes, usual, drifts = np.zeros(features.shape[1]), first, np.zeros((len(times), features.shape[1]))
        usual[:, changes], drifts[:, changes] = by_area[:, 1:], by_period[:, 1:]
        if (own := rest[:, 1:].std(axis=0) > 1e-4).any():
            slopes[changes[own]] = tuned_slopes(rest[:, 1:][:, own], rest[:, 0])[0]
        levels = by_period[:, 0] - drifts @ slopes
        departures = np.full((len(nodes), len(times)), np.nan)
        departures[area, period] = target - levels[period] - features @ slopes
        regions = None if once.areas.regions is None else np.unique(once.areas.regions, return_inverse=True)[1]
        return cls(
            nodes, times, levels, departures, standardiser, slopes, usual, drifts, Surroundings.of(once), regions
        )

    def level_at(self, time: float) -> LevelForecast:
        if time in self.times:
            return LevelForecast(float(self.levels[self.times == time][0]), 0.0, 1)
        return forecast_level(self.times, self.levels, time)

    def growth(self, time: float) -> float:
        """How many times larger an area's own error is at this time than one step past the data.

        The squared errors of a fading mean of its past departures are taken to rise in a line with the steps ahead.
        """
        earlier = self.times[self.times < time]
        ahead = time - earlier[-1] if len(earlier) else self.times[0] - time
        return float(np.sqrt(1 + self._rise_per_step * max(ahead - 1, 0)))

    @cached_property
    def _rise_per_step(self) -> float:
        known, lags = ~np.isnan(self.departures), self.times - self.times[:, None]
        fading = 0.5 ** (np.abs(lags) / HALF_LIVES[1]) * (lags >= 0)
        means = np.nan_to_num(self.departures) @ fading / np.where(known @ fading > 0, known @ fading, np.nan)
        steps, squares = [], []
        for step in range(1, min(len(self.times) // 2, NEAREST_PERIODS) + 1):
            if np.isfinite(errors := self.departures[:, step:] - means[:, :-step]).any():
                steps.append(np.diagonal(lags, step).mean())
                squares.append(np.nanmean(errors**2))
        # Too short a panel to tell is given a random walk's rise.
        return max(np.polyfit(steps, squares, 1)[0] / (squares[0] or 1.0), 0.0) if len(steps) > 1 else 1.0

    def expected(self, areas: Areas) -> Floats:
        """The target less the departure."""
        assert areas.times is not None
        times, period = np.unique(areas.times, return_inverse=True)
        levels = np.array([self.level_at(time).mean for time in times])
        return levels[period] + self.standardiser.apply(areas.features) @ self.slopes

    def nearest_period(self, times: Floats) -> Ints:
        return np.searchsorted((self.times[1:] + self.times[:-1]) / 2, times)

    def steadied(self, areas: Areas) -> Areas:
        """With standardised features, less what all areas share in the period."""
        assert areas.times is not None
        drifts = self.drifts[self.nearest_period(areas.times)]
        return replace(areas, features=self.standardiser.apply(areas.features) - drifts, times=None)

    @cached_property
    def means(self) -> Floats:
        return _row_means(self.departures)

    def summaries(self, time: float, *, forecast: bool) -> Summaries:
        """A forecast looks only back, or only forward if no period comes before it."""
        lags = time - self.times
        lags = -lags if forecast and (lags <= 0).all() else lags
        seen = np.flatnonzero(lags > 0 if forecast else lags != 0)
        seen = seen[np.argsort(np.abs(lags[seen]), kind="stable")[:NEAREST_PERIODS]]
        values, lags = self.departures[:, seen], lags[seen]
        known = ~np.isnan(values)
        counts, means, medians = known.sum(axis=1), _row_means(values), _row_medians(values)

        # An area's mean is pulled towards what its features and its neighbours' means suggest.
        around = self._around(means - np.nanmean(means)) / (np.nanstd(means) or 1.0)
        prior = np.nanmean(means) + _from_others(np.column_stack([self.usual, around]), means)
        within = np.nansum((values - means[:, None]) ** 2) / max(np.maximum(counts - 1, 0).sum(), 1)
        between = np.nanmean((means - prior) ** 2 - within / np.maximum(counts, 1))
        trust = counts / (counts + np.clip(within / max(between, 1e-300), 1e-3, 10.0))
        base = prior + trust * np.nan_to_num(means - prior)

        away = np.nan_to_num(values - base[:, None])
        typical = np.abs(values - medians[:, None])[known].mean()
        ends = medians[:, None] - OUTLYING * typical, medians[:, None] + OUTLYING * typical
        drawn_in = np.nan_to_num(np.clip(values, *ends) - base[:, None])
        fading = 0.5 ** ((np.abs(lags) - np.abs(lags).min())[:, None] / [*HALF_LIVES, np.inf])
        recent, steady = (part @ fading / (known @ fading + 1) for part in (away, drawn_in))
        above = np.maximum(away - drawn_in, 0) @ fading / (known @ fading + 1)
        spread = np.sqrt((np.sum(away**2, axis=1) + within) / (counts + 1))
        # A neighbour whose values scatter widely says less.
        precision = 2 / (1 + (spread / (np.median(spread) or 1.0)) ** 2)
        traits = np.column_stack([self.usual, (base - base.mean()) / (base.std() or 1.0)])
        linear = [recent, steady, above, prior - base, *(self._around(one, precision) for one in steady[:, :-1].T)]
        linear.append(_from_others(traits, np.where(counts > 0, steady[:, 1] - steady[:, -1], np.nan)))
        if not forecast:
            now = self.departures[:, self.times == time] if time in self.times else np.nan * base[:, None]
            now = np.clip(now[:, 0] - base - steady[:, 2], -2 * OUTLYING * typical, 2 * OUTLYING * typical)
            linear += [self._around(now, precision), _from_others(traits, now)]
        others = [counts, spread, self._around(spread - spread.mean()), np.nan_to_num(medians - base)]
        others += [away.min(axis=1), away.max(axis=1), base]
        for side in [lags > 0] if forecast else [lags > 0, lags < 0]:
            nearest = np.argmax(known & side, axis=1)
            has = (known & side).any(axis=1)
            others += [has * away[np.arange(len(away)), nearest], has / np.abs(lags[nearest])]
        return Summaries(base, np.column_stack(linear), np.column_stack(others))

    @cached_property
    def _links(self) -> list[sparse.csr_array]:
        return [] if self.surroundings is None else [one.sign() for one in self.surroundings.around(None).weights]

    def _around(self, values: Floats, weights: Floats | float = 1.0) -> Floats:
        """Means of the other areas' values, at each reach and in the region, pulled towards zero where they are few."""
        known, values = weights * ~np.isnan(values), weights * np.nan_to_num(values)
        means = [links @ values / (links @ known + 1) for links in self._links]
        if self.regions is not None:
            cells = self.regions * GROUPS + np.arange(len(values)) % GROUPS
            total, count = (
                np.bincount(self.regions, part)[self.regions] - np.bincount(cells, part)[cells]
                for part in (values, known)
            )
            means.append(total / (count + 1))
        return np.column_stack([np.empty((len(values), 0)), *means])


def panel_suits_logarithm(training: Training) -> bool:
    """Whether effects of area and period fit the target's logarithm better than the target."""
    if (times := training.areas.times) is None or training.target.min() <= 0:
        return False
    area, period = (np.unique(labels, return_inverse=True)[1] for labels in (training.areas.nodes, times))
    logs = np.log(training.target)
    plain, logged = np.abs(_two_way(np.column_stack([training.target, logs]), area, period)[2]).mean(axis=0)
    # Box and Cox's comparison: the geometric mean puts errors in the logarithm on the target's scale.
    return bool(logged * np.exp(logs.mean()) < plain)


def _from_others(basis: Floats, values: Floats) -> Floats:
    """How far from the mean each area's value is, by a ridge regression on the areas outside its group."""
    known, group = ~np.isnan(values), np.arange(len(values)) % GROUPS
    basis, found = basis - basis.mean(axis=0), np.zeros((len(values), len(PENALTIES)))
    for number in range(GROUPS):
        if (others := known & (group != number)).any():
            rows = basis[others] - basis[others].mean(axis=0)
            squares, axes = np.linalg.eigh(rows.T @ rows)
            slopes = axes @ ((values[others] @ rows @ axes)[:, None] / (squares[:, None] + PENALTIES))
            found[group == number] = basis[group == number] @ slopes
    errors = found[known] - values[known, None]
    return found[:, np.argmin(errors.var(axis=0)) if known.any() else 0]


def _two_way(columns: Floats, area: Ints, period: Ints) -> tuple[Floats, Floats, Floats]:
    """Least-squares effects of areas and of periods on each column, and what they leave."""

    def means(labels: Ints, values: Floats) -> Floats:
        return np.column_stack([np.bincount(labels, column) for column in values.T]) / np.bincount(labels)[:, None]

    by_period = means(period, columns)
    for _ in range(SWEEPS):
        by_area = means(area, columns - by_period[period])
        by_period = means(period, columns - by_area[area])
    return by_area, by_period, columns - by_area[area] - by_period[period]


def _row_means(values: Floats) -> Floats:
    counts = np.sum(~np.isnan(values), axis=1)
    return np.nansum(values, axis=1) / np.where(counts > 0, counts, np.nan)


def _row_medians(values: Floats) -> Floats:
    ordered, counts, rows = np.sort(values, axis=1), np.sum(~np.isnan(values), axis=1), np.arange(len(values))
    return (ordered[rows, (counts - 1) // 2] + ordered[rows, counts // 2]) / 2
