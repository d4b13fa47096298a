"""A user's data frame becomes a sample."""

from typing import Any

import numpy as np
import pandas as pd

from distcar.data.assembly.study import study_from_frame
from distcar.data.names import counted
from distcar.data.preparation.features import choose_features, with_region
from distcar.data.screening.checks import screen
from distcar.errors import InputError, some_of
from distcar.models.predict.forecast import Prediction
from distcar.models.predict.limits import within_bounds
from distcar.models.predict.sample import Sample
from distcar.models.predict.targets import name_of, sources_of, target_in_step
from distcar.notes import Caution, warn_in_python, without_columns


def sample_to_fit(X: Any, y: Any, *, log: bool = False, **roles: Any) -> tuple[Sample, tuple[str, ...]]:
    """Also gives the notes and warnings that the command would."""
    frame, name, said = (_as_frame(X), y, []) if isinstance(y, str) else _with_target(X, y, roles["id"])
    study = study_from_frame(frame, **roles)
    name = study.column(name, "target")
    features, notes = choose_features(study, features=[], exclude=[], taken=[name])
    sample = Sample.from_study(study, with_region(features, study), labels=None if roles["id"] else frame.index)
    unused = set(study.table) - {name, *features, *study.roles}
    said += [*without_columns(study.notes, unused), *notes]
    said += screen(study, {"target": name, "features": features, "log": log})
    return sample.with_target(study.numbers(name, "target"), name), tuple(said)


def sample_to_predict(X: Any, features: list[str], **roles: Any) -> Sample:
    frame = _as_frame(X)
    study = study_from_frame(frame, **roles)
    guesses = [note for note in study.notes if isinstance(note, Caution) and note.columns]
    warn_in_python(without_columns(guesses, set(study.table) - set(features)), stacklevel=4)
    return Sample.from_study(study, features, labels=None if roles["id"] else frame.index)


def bounded_as_in(X: Any, name: str, found: Prediction, level: float, log: bool) -> Prediction:
    """The predictions, kept to any bounds such as ">220" in the target's own column of `X`."""
    if not isinstance(X, pd.DataFrame) or name not in X or pd.api.types.is_numeric_dtype(X[name]):
        return found
    study = study_from_frame(pd.DataFrame({name: X[name].to_numpy()}))
    if name not in study.suppressions:
        return found
    return within_bounds(found, study.withheld(name), study.numbers(name, "target"), level, log)


def _with_target(X: Any, y: Any, id: str | None) -> tuple[pd.DataFrame, str, list[str]]:
    """`X` with `y` as a column, in place of any that it was made from."""
    frame, name = _as_frame(X), name_of(y)
    target, said = target_in_step(X if isinstance(X, pd.DataFrame) else frame.to_numpy(), y, id)
    if np.isinf(target).any():
        raise InputError(f"y is infinite in {counted(int(np.isinf(target).sum()), 'row')}. Correct them, or use NaN.")
    sources = sources_of(target, name, frame)
    if made_from := [f"'{label}'" for label, is_same in sources.items() if not is_same or name != label]:
        said.append(f"Left out {some_of(made_from)} of the features: y was made from it, and it would give y away.")
    frame = frame.drop(columns=list(sources))
    name = name or next((str(label) for label, is_same in sources.items() if is_same), None)
    name = name if name and name not in frame else "the target"
    return frame.assign(**{name: target}), name, said


def _as_frame(X: Any) -> pd.DataFrame:
    if isinstance(X, pd.DataFrame):
        return X
    matrix = np.asarray(X)
    if matrix.ndim != 2:
        raise InputError(f"X must be a data frame or a matrix with one row an area; got the shape {matrix.shape}.")
    return pd.DataFrame(matrix, columns=[f"x{column}" for column in range(matrix.shape[1])])
