"""A user's data frame becomes a sample."""

from typing import Any

import numpy as np
import pandas as pd

from distcar.data.assembly.study import study_from_frame
from distcar.data.preparation.features import choose_features, with_region
from distcar.errors import InputError
from distcar.models.predict.sample import Sample


def sample_to_fit(X: Any, y: Any, **roles: Any) -> tuple[Sample, tuple[str, ...]]:
    """Also gives notes on what was repaired or left out."""
    frame = _as_frame(X)
    study = study_from_frame(frame, **roles)
    if isinstance(y, str):
        name = study.column(y, "target")
        target, taken = study.numbers(name, "target"), [name]
    else:
        label = getattr(y, "name", None)
        name, target, taken = label if isinstance(label, str) else "the target", _as_target(y, len(study.ids)), []
        if name in study.table and study.table[name].equals(pd.Series(target)):
            taken = [name]
    features, notes = choose_features(study, features=[], exclude=[], taken=taken)
    sample = Sample.from_study(study, with_region(features, study), labels=None if roles["id"] else frame.index)
    return sample.with_target(target, name), (*study.notes, *notes)


def sample_to_predict(X: Any, features: list[str], **roles: Any) -> Sample:
    frame = _as_frame(X)
    return Sample.from_study(study_from_frame(frame, **roles), features, labels=None if roles["id"] else frame.index)


def _as_frame(X: Any) -> pd.DataFrame:
    if isinstance(X, pd.DataFrame):
        return X
    matrix = np.asarray(X)
    if matrix.ndim != 2:
        raise InputError(f"X must be a data frame or a matrix with one row an area; got the shape {matrix.shape}.")
    return pd.DataFrame(matrix, columns=[f"x{column}" for column in range(matrix.shape[1])])


def _as_target(y: Any, areas: int) -> np.ndarray:
    try:
        target = pd.DataFrame(y).to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"y must be numbers, or the name of a column ({error}).") from None
    if target.shape != (areas, 1):
        raise InputError(f"y must have one value for each of the {areas:,} rows of X; got the shape {np.shape(y)}.")
    return target[:, 0]
