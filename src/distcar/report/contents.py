"""All that a report is made from, whether it comes from a job, a result folder or a fitted estimator."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from distcar.arrays import Floats
from distcar.graph import Points
from distcar.report.basemap import Basemap, draw_basemap

if TYPE_CHECKING:
    from geopandas import GeoDataFrame, GeoSeries


@dataclass(frozen=True, eq=False)
class Areas:
    """Where the areas are. `geometry` is in the coordinates of `points`."""

    ids: np.ndarray
    points: Points
    geometry: "GeoSeries | None" = None

    @classmethod
    def of_frame(cls, frame: "GeoDataFrame") -> "Areas":
        """From a frame with an `id` column."""
        import shapely

        centres = shapely.get_coordinates(shapely.point_on_surface(frame.geometry.to_numpy()))
        on_sphere = frame.crs is not None and frame.crs.is_geographic
        return cls(frame["id"].to_numpy(), Points(centres, on_sphere), frame.geometry)

    @cached_property
    def basemap(self) -> Basemap:
        return draw_basemap(self.points, self.geometry)

    def align(self, table: pd.DataFrame, column: str) -> Floats:
        """A column in the areas' order, joined on `id`; NaN for an area that the table lacks."""
        return table.drop_duplicates("id").set_index("id")[column].reindex(self.ids).to_numpy(dtype=float)


@dataclass(frozen=True, eq=False)
class Contents:
    """`spec` and `diagnostics` are as in summary.json, and `tables` as in the result folder."""

    spec: Mapping[str, Any]
    tables: Mapping[str, pd.DataFrame]
    areas: Areas | None = None
    findings: Sequence[str] = ()
    warnings: Sequence[str] = ()
    notes: Sequence[str] = ()
    diagnostics: Mapping[str, Any] = field(default_factory=dict)
    inputs: Mapping[str, Any] = field(default_factory=dict)
    input_hashes: Mapping[str, str] = field(default_factory=dict)
    versions: Mapping[str, str] = field(default_factory=dict)

    def rows(self, table: str, **keys: str) -> pd.DataFrame:
        """The rows of a table that have these values, in whichever of these columns it has. Empty if it is absent."""
        rows = self.tables.get(table, pd.DataFrame())
        for name, value in keys.items():
            if name in rows:
                rows = rows[rows[name] == value]
        return rows
