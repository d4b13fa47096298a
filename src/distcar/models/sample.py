"""Areas as a prediction model receives them: first as read, then encoded as arrays."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from distcar.arrays import Bools, Floats, Ints
from distcar.data.features import Encoder
from distcar.data.study import Study
from distcar.graph import Graph, Points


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

    @classmethod
    def from_study(cls, study: Study, features: list[str], target: Floats, target_name: str = "the target") -> "Sample":
        table = study.table[features]
        # Row numbers and even ids recur in unrelated tables, so an area is the same only if more than they agree.
        named = not np.array_equal(study.ids, (np.arange(len(table)) + 1).astype(str)) and not np.array_equal(
            study.ids, np.arange(len(table)).astype(str)
        )
        identity = pd.DataFrame({"id": study.ids})
        if study.points is not None:
            identity[["x", "y"]] = study.points.xy
        if not named:
            identity = pd.concat([identity, table], axis=1, ignore_index=True)
        keys = pd.util.hash_pandas_object(identity, index=False).to_numpy()
        return cls(study.ids, table, target, study.points, study.graph, np.arange(len(table)), keys, target_name)

    @classmethod
    def for_features(cls, study: Study, features: list[str]) -> "Sample":
        """Areas to predict with a model that was fitted on `features`."""
        headers = [study.column(name, "feature") for name in features]
        sample = cls.from_study(study, headers, np.full(len(study.ids), np.nan))
        return replace(sample, table=sample.table.set_axis(features, axis=1))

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


@dataclass(frozen=True)
class Areas:
    """Encoded areas: `features` has no missing values, and is in the columns' own units.

    `nodes` are positions in the graph that the model was fitted with; -1 for an area that is not in it.
    """

    features: Floats
    points: Points | None
    nodes: Ints

    def __len__(self) -> int:
        return len(self.features)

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

    def __len__(self) -> int:
        return len(self.target)
