"""Names for the array types that pass between layers, and the one operation that NumPy lacks for them."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.integer[Any]]
Bools: TypeAlias = NDArray[np.bool_]


def sums_by(groups: Ints, values: Floats, count: int = 0) -> Floats:
    """`np.bincount` for values that may have columns: a row for each of at least `count` groups."""
    if values.ndim == 1:
        return np.bincount(groups, values, count).astype(float)
    return np.column_stack([sums_by(groups, column, count) for column in np.ascontiguousarray(values.T)])
