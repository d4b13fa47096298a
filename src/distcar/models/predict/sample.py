"""Areas as a prediction model receives them: first as read, then encoded as arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from distcar.arrays import Bools, Floats, Ints
from distcar.data.assembly.periods import Periods
from distcar.data.assembly.study import Study
from distcar.data.preparation.features import Encoder
from distcar.errors import InputError, some_of
from distcar.graph import Graph, Points
from distcar.models.predict.forecast import Prediction

FEWEST_AREAS = 10


@dataclass(frozen=True)
class Sample:
    """Areas before any preprocessing, which is what a fold is cut from. `target` is NaN where it is unknown.

    `graph` stays whole when rows are taken, and `nodes` says where each row is in it. `keys` has one number for
    each node of the graph, by which a fitted model knows an area again. With `periods`, rows are areas by periods,
    and the rows of one area share its node.
    """

    ids: np.ndarray
    table: pd.DataFrame
    target: Floats
    points: Points | None
    graph: Graph | None
    nodes: Ints
    keys: Ints
    target_name: str = "the target"
    coordinate_names: tuple[str, ...] = ("x", "y")
    crs: str | None = None
    periods: Periods | None = None

    @classmethod
    def from_study(cls, study: Study, features: Sequence[str], *, labels: Sequence[object] | None) -> "Sample":
        """The areas with no target yet. `labels` stand in for ids where no column holds them."""
        table = study.features([study.column(name, "feature") for name in features]).set_axis(list(features), axis=1)
        # Ids and row numbers recur in unrelated tables, so an area is the same only if more than they agree.
        # But an area of a panel must find its history even if its centroid has moved.
        points = study.geography.points
        identity = [pd.Series(study.geography.ids if labels is None else [str(label) for label in labels])]
        if points is not None and study.periods is None:
            identity.append(pd.DataFrame(points.xy))
        if labels is not None:
            identity.append(table)
        keys = pd.util.hash_pandas_object(pd.concat(identity, axis=1, ignore_index=True), index=False).to_numpy()
        unknown = np.full(len(table), np.nan)
        sample = cls(
            study.ids,
            table,
            unknown,
            None if points is None else points.take(study.areas),
            study.geography.graph,
            study.areas,
            keys,
            crs=study.geography.crs,
            periods=study.periods,
        )
        return replace(sample, coordinate_names=study.coords) if study.coords else sample

    def with_target(self, target: Floats, name: str) -> "Sample":
        return replace(self, target=target, target_name=name)

    def hiding(self, rows: Ints, *, onward: bool = False) -> "Sample":
        """The same areas, without the targets of `rows`; `onward`, without any from their first period on."""
        target = self.target.copy()
        target[self.times >= self.times[rows].min() if onward else rows] = np.nan
        return replace(self, target=target)

    def to_predict(self, rows: Ints) -> "Sample":
        """These areas alone, without their targets."""
        return replace(self.take(rows), target=np.full(len(rows), np.nan))

    def __len__(self) -> int:
        return len(self.ids)

    def take(self, rows: Ints) -> "Sample":
        return replace(
            self,
            ids=self.ids[rows],
            table=self.table.iloc[rows].reset_index(drop=True),
            target=self.target[rows],
            points=None if self.points is None else self.points.take(rows),
            nodes=self.nodes[rows],
            periods=None if self.periods is None else replace(self.periods, of_row=self.periods.of_row[rows]),
        )

    @property
    def times(self) -> Floats:
        """Each row's period, in steps from the first."""
        assert self.periods is not None
        return self.periods.times[self.periods.of_row]

    def by_area(self) -> "Sample":
        """One row for each area, which has a target if any of its rows has."""
        if self.periods is None:
            return self
        order = np.argsort(~self.known, kind="stable")
        return replace(self.take(order[np.unique(self.nodes[order], return_index=True)[1]]), periods=None)

    def beside(self, prediction: Prediction) -> pd.DataFrame:
        """The columns id, period (of a panel), observed, prediction, lower and upper."""
        table = prediction.beside(self.ids, self.target)
        if self.periods is not None:
            table.insert(1, "period", self.periods.names[self.periods.of_row])
        return table

    @property
    def known(self) -> Bools:
        return ~np.isnan(self.target)

    def observed(self) -> "Sample":
        return self if self.known.all() else self.take(np.flatnonzero(self.known))

    def check_target(self, log: bool) -> None:
        observed = self.observed()
        name, target = observed.target_name, observed.target
        if len(observed) < FEWEST_AREAS:
            raise InputError(
                f"Only {len(observed)} areas have a value of {name}; a model needs at least {FEWEST_AREAS}."
            )
        if np.isinf(target).any():
            raise InputError(
                f"{name} is infinite in {some_of(observed.ids[np.isinf(target)])}. Correct or empty those cells."
            )
        if np.ptp(target) == 0:
            raise InputError(f"{name} is {target[0]:g} in every area that has it, so there is nothing to learn.")
        if log and (target <= 0).any():
            raise InputError(
                f"{name} is zero or negative in {(target <= 0).sum():,} areas ({some_of(observed.ids[target <= 0])}), "
                "which has no logarithm. Leave out --log, or empty those cells if they stand for missing values."
            )


@dataclass(frozen=True)
class Areas:
    """Encoded areas: `features` has no missing values, and is in the columns' own units.

    `nodes` are positions in the graph that the model was fitted with; -1 for an area that is not in it.
    `regions` are labels. In a panel, `times` are the rows' periods, in steps from the first that the model was given.
    """

    features: Floats
    points: Points | None
    nodes: Ints
    regions: np.ndarray | None = None
    times: Floats | None = None

    def __len__(self) -> int:
        return len(self.features)

    def take(self, rows: Ints) -> "Areas":
        points = None if self.points is None else self.points.take(rows)
        regions, times = (None if column is None else column[rows] for column in (self.regions, self.times))
        return Areas(self.features[rows], points, self.nodes[rows], regions, times)

    def with_coordinates(self) -> Floats:
        """The features, then the two coordinates if there are any."""
        return self.features if self.points is None else np.column_stack([self.features, self.points.xy])

    @property
    def coordinate_columns(self) -> tuple[int, ...]:
        """Where `with_coordinates` puts them."""
        width = self.features.shape[1]
        return () if self.points is None else (width, width + 1)


@dataclass(frozen=True)
class Training:
    """The areas that have a target, which is on the modelling scale here.

    `graph` comes from boundaries or a graph file, and also holds the areas that have no target.
    """

    areas: Areas
    target: Floats
    graph: Graph | None
    encoder: Encoder
    coordinate_names: tuple[str, ...] = ("x", "y")

    def __len__(self) -> int:
        return len(self.target)

    def take(self, rows: Ints) -> "Training":
        """These areas, encoded as before. The others stay in the graph."""
        return replace(self, areas=self.areas.take(rows), target=self.target[rows])

    def by_area(self) -> "Training":
        """One row for each area, in the order of the nodes."""
        once = self.take(np.unique(self.areas.nodes, return_index=True)[1])
        return replace(once, areas=replace(once.areas, times=None))

    @property
    def sources_with_coordinates(self) -> tuple[str, ...]:
        """The table's column behind each column of `Areas.with_coordinates`."""
        return (*self.encoder.sources, *self.coordinate_names[: len(self.areas.coordinate_columns)])
