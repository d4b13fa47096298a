"""Where a model has seen data, so that it can say when it is asked about areas unlike any of them."""

from dataclasses import dataclass

import numpy as np

from distcar.archive import storable
from distcar.arrays import Floats
from distcar.errors import some_of
from distcar.models.predict.sample import Sample

# Some new areas fall a little outside any training range by chance; this share of the range is let pass.
MARGIN = 0.25


@storable("support")
@dataclass(frozen=True)
class Support:
    """The range of each numeric feature, and the box round the training areas in Cartesian coordinates."""

    ranges: dict[str, tuple[float, float]]
    corners: Floats | None

    @classmethod
    def of(cls, training: Sample) -> "Support":
        numbers = training.table.select_dtypes("number").dropna(axis=1, how="all")
        ranges = {name: (float(column.min()), float(column.max())) for name, column in numbers.items()}
        if training.points is None:
            return cls(ranges, None)
        return cls(ranges, np.array([training.points.cartesian.min(axis=0), training.points.cartesian.max(axis=0)]))

    def cautions(self, sample: Sample) -> list[str]:
        found, unlike, columns = [], np.zeros(len(sample), dtype=bool), []
        for name, (low, high) in self.ranges.items():
            values = sample.table[name].to_numpy(dtype=float, na_value=np.nan)
            outside = (values < low - MARGIN * (high - low)) | (values > high + MARGIN * (high - low))
            if high > low and outside.any():
                unlike |= outside
                columns.append(name)
        if columns:
            lie = "lies far outside its range" if len(columns) == 1 else "lie far outside their ranges"
            found.append(
                f"{some_of(columns)} {lie} in the training areas for {unlike.sum():,} of the "
                f"areas to predict ({some_of(sample.ids[unlike])}). Their intervals may be too narrow."
            )
        if self.corners is not None and sample.points is not None:
            low, high = self.corners
            beyond = np.linalg.norm(sample.points.cartesian - np.clip(sample.points.cartesian, low, high), axis=1)
            if (far := beyond > MARGIN * np.linalg.norm(high - low)).any():
                found.append(
                    f"{far.sum():,} of the areas to predict ({some_of(sample.ids[far])}) lie far outside the region "
                    "of the training areas. Check the coordinates; if they are right, the intervals may be too narrow."
                )
        return found
