"""What the readers of typed formats give: a frame, and perhaps a shape for each of its rows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from distcar.arrays import Floats
from distcar.data.names import fold
from distcar.errors import InputError, some_of, suggest


class Shapes(NamedTuple):
    """Shapely geometries, None where there is none, and their reference system as the file gives it."""

    geometries: NDArray[np.object_]
    crs: str | None

    def centres(self) -> Floats:
        """The middle of each shape's box, or NaN."""
        import shapely

        return shapely.bounds(self.geometries).reshape(-1, 2, 2).mean(axis=1)


class Contents(NamedTuple):
    frame: pd.DataFrame
    shapes: Shapes | None = None
    notes: Sequence[str] = ()


def shapes_from_wkb(wkb: NDArray[np.object_], crs: str | None, source: str) -> Shapes:
    import shapely

    try:
        return Shapes(shapely.from_wkb(wkb, on_invalid="fix"), crs)
    except (shapely.errors.ShapelyError, NotImplementedError, TypeError) as error:
        raise InputError(f"The geometries of {source} cannot be read ({error}).") from None


def choose_layer(names: Sequence[str], layer: str | None, source: str, others: Sequence[str] = ()) -> str:
    """The one that --layer names, which may be among the `others`, or else the only one."""
    if layer is None:
        if len(names) != 1:
            raise InputError(f"{source} has the layers {some_of(names, 20) or '(none)'}. Choose one with --layer.")
        return names[0]
    for name in (*names, *others):
        if fold(name) == fold(layer):
            return name
    raise InputError(f"{source} has no layer '{layer}'. {suggest(layer, names)}")
