"""Areas as a prediction model receives them: first as read, then encoded as arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from distcar.arrays import Bools, Floats, Ints
from distcar.data.assembly.study import Study
from distcar.data.preparation.features import Encoder
from distcar.errors import InputError, some_of
from distcar.graph import Graph, Points

FEWEST_AREAS = 10


@dataclass(frozen=True)
class Sample:
    """Areas before any preprocessing, which is what a fold is cut from. `target` is NaN where it is unknown.

    `graph` stays whole when rows are taken, and `nodes` says where each row is in it. `keys` has one number for
    each node of the graph, by which a fitted model knows an area again.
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

    @classmethod
    def from_study(cls, study: Study, features: Sequence[str], *, labels: Sequence[object] | None) -> "Sample":
        """The areas with no target yet. `labels` stand in for ids where no column holds them."""
        table = study.features([study.column(name, "feature") for name in features]).set_axis(list(features), axis=1)
        # Ids and row numbers recur in unrelated tables, so an area is the same only if more than they agree.
        identity = [pd.Series(study.ids if labels is None else [str(label) for label in labels])]
        if study.geography.points is not None:
            identity.append(pd.DataFrame(study.geography.points.xy))
        if labels is not None:
            identity.append(table)
        keys = pd.util.hash_pandas_object(pd.concat(identity, axis=1, ignore_index=True), index=False).to_numpy()
        unknown = np.full(len(table), np.nan)
        sample = cls(
            study.ids,
            table,
            unknown,
            study.geography.points,
            study.geography.graph,
            np.arange(len(table)),
            keys,
            crs=study.geography.crs,
        )
        return replace(sample, coordinate_names=study.coords) if study.coords else sample

    def with_target(self, target: Floats, name: str) -> "Sample":
        return replace(self, target=target, target_name=name)

    def hiding(self, rows: Ints) -> "Sample":
        """The same areas, without the targets of `rows`."""
        target = self.target.copy()
        target[rows] = np.nan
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
        )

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
    `regions` are labels.
    """

    features: Floats
    points: Points | None
    nodes: Ints
    regions: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.features)

    def take(self, rows: Ints) -> "Areas":
        points = None if self.points is None else self.points.take(rows)
        return Areas(
            self.features[rows], points, self.nodes[rows], None if self.regions is None else self.regions[rows]
        )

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

    @property
    def sources_with_coordinates(self) -> tuple[str, ...]:
        """The table's column behind each column of `Areas.with_coordinates`."""
        return (*self.encoder.sources, *self.coordinate_names[: len(self.areas.coordinate_columns)])
