"""The periods and areas that a model was fitted to, by which it places the rows that it is asked about."""

from dataclasses import dataclass

import numpy as np

from distcar.archive import storable
from distcar.arrays import Bools, Floats, Ints
from distcar.data.assembly.periods import read_periods
from distcar.data.names import as_typed, counted
from distcar.data.reading.ids import Ids
from distcar.errors import InputError, some_of
from distcar.models.predict.panel.gaps import FEWEST_PERIODS
from distcar.models.predict.sample import Sample

FEWEST_PANEL_AREAS = 5


@storable("calendar")
@dataclass(frozen=True)
class Calendar:
    """`observed` marks the periods that had values, and `nodes` lists the areas that had."""

    column: str
    names: Ids
    times: Floats
    observed: Bools
    nodes: Ints

    @classmethod
    def of(cls, observed: Sample) -> "Calendar | None":
        if (periods := observed.periods) is None:
            return None
        has_values = np.isin(np.arange(len(periods)), periods.of_row)
        return cls(periods.column, periods.names, periods.times, has_values, np.unique(observed.nodes))

    def times_of(self, sample: Sample) -> Floats:
        """The rows' periods are read together with the fitted ones, since a table counts its steps in its own way."""
        if sample.periods is None:
            raise InputError(
                f"The model was fitted to areas by periods. Name the column of periods with --period "
                f"{as_typed(self.column)}."
            )
        labels = np.concatenate([self.names, sample.periods.names])
        both = read_periods(labels, self.column, "the fitted model and the rows to predict", [])
        fitted, new = np.split(both.times[both.of_row], [len(self.names)])
        inside = np.clip(new, fitted[0], fitted[-1])
        times = np.interp(inside, fitted, self.times) + (new - inside) * np.ptp(self.times) / np.ptp(fitted)
        return times[sample.periods.of_row]

    def cautions(self, sample: Sample, nodes: Ints) -> list[str]:
        assert sample.periods is not None
        found, times, seen = [], self.times_of(sample), self.times[self.observed]
        if len(new := np.unique(sample.ids[~np.isin(nodes, self.nodes)])):
            found.append(
                f"No period has a value for {counted(len(new), 'area')} ({some_of(new)}), so there was no history to "
                "predict from. If there should be, check that the ids are written alike in every period."
            )
        if (far := np.abs(times - np.clip(times, seen[0], seen[-1])) > max(np.ptp(seen) / 2, 1)).any():
            names = sample.periods.names[np.unique(sample.periods.of_row[far])]
            found.append(
                f"The forecasts for {some_of(names)} reach more than half as far as the data do, which is beyond any "
                "test. Their intervals may be too narrow."
            )
        return found


def check_periods(observed: Sample, space_time: str | None) -> None:
    if (periods := observed.periods) is None:
        if space_time is not None:
            raise InputError("space_time= is a model for areas by periods. Name the column of periods with period=.")
        return
    if len(names := periods.names[np.unique(periods.of_row)]) < FEWEST_PERIODS:
        raise InputError(
            f"{observed.target_name} has values in only one period of '{periods.column}', {names[0]}, which says "
            "nothing of change over time. Keep that period alone, and leave out --period."
        )
    if len(np.unique(observed.nodes)) == len(observed):
        raise InputError(
            f"No area has {observed.target_name} in more than one period, so there is no history to learn from. Check "
            "that the ids are written alike in every period, or leave out --period."
        )
    if len(np.unique(observed.nodes)) < FEWEST_PANEL_AREAS:
        raise InputError(f"A panel needs at least {FEWEST_PANEL_AREAS} areas with a value of {observed.target_name}.")
