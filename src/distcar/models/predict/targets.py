"""A `y` that is given apart from `X`: put in step with its rows, and kept out of its features."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from distcar.arrays import Floats
from distcar.errors import InputError

FEWEST_TO_COMPARE = 5
# What people do to a column before they pass it as y.
_TRANSFORMS = (np.positive, np.log, np.log1p, np.log2, np.log10, np.sqrt)


def target_in_step(X: Any, y: Any, id: str | None = None) -> tuple[Floats, list[str]]:
    """The values of `y` in the order of the rows of `X`, and a warning if their labels disagree."""
    try:
        target = pd.DataFrame(y).to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"y must be numbers, or the name of a column ({error}).") from None
    if target.shape != (len(X), 1):
        raise InputError(f"y must have one value for each of the {len(X):,} rows of X; got the shape {np.shape(y)}.")
    if not isinstance(X, pd.DataFrame) or not isinstance(y, pd.Series | pd.DataFrame) or y.index.equals(X.index):
        return target[:, 0], []
    # Row numbers say nothing of ids that happen to be numbers too.
    by_id = id in X and (y.index.name == id or y.index.dtype.kind not in "iu")
    for labels, what in [*([(pd.Index(X[id]), f"'{id}'")] if by_id else []), (X.index, "the index")]:
        if y.index.equals(labels):
            return target[:, 0], []
        if y.index.is_unique and labels.is_unique and labels.isin(y.index).all():
            return target[y.index.get_indexer(labels), 0], [
                f"y is in another order than X, and was matched to it by {what}. To go by position, pass y.to_numpy()."
            ]
    if isinstance(y.index, pd.RangeIndex):
        return target[:, 0], []
    return target[:, 0], [
        "The index of y is not that of X, so they were matched by position. Check that their rows are in the same "
        "order, and then pass y.to_numpy()."
    ]


def name_of(y: Any) -> str | None:
    label = y.columns[0] if isinstance(y, pd.DataFrame) else getattr(y, "name", None)
    return label if isinstance(label, str) else None


def sources_of(target: Floats, name: str | None, frame: pd.DataFrame) -> dict[Hashable, bool]:
    """The columns that the target was evidently made from, and whether each is simply the target.

    A column that merely predicts it perfectly stays a feature, and draws a warning.
    """
    found, known = {}, ~np.isnan(target)
    for label, column in frame.select_dtypes("number").items():
        values = column.to_numpy(dtype=float, na_value=np.nan)
        both = known & ~np.isnan(values)
        x, y = values[both], target[both]
        if both.sum() < max(FEWEST_TO_COMPARE, known.sum() / 2) or np.ptp(y) == 0 or np.ptp(x) == 0:
            continue
        same_gaps = not known.all() and (np.isnan(values) == ~known).all()
        if _is_transformed(x, y) or ((label == name or same_gaps) and _in_one_order(x, y)):
            found[label] = bool(np.allclose(x, y, rtol=1e-6, atol=0))
    return found


def _is_transformed(x: Floats, y: Floats) -> bool:
    """Also in other units, such as thousands, or standardised."""
    with np.errstate(all="ignore"):
        for form in (transform(x) for transform in _TRANSFORMS):
            unit = 10.0 ** np.round(np.log10(np.abs(y).sum() / np.abs(form).sum()))
            scores = [(form - form.mean()) / form.std(ddof=spent) for spent in (0, 1)]
            if any(np.allclose(one, y, rtol=1e-6, atol=1e-9 * np.ptp(y)) for one in (unit * form, *scores)):
                return True
    return False


def _in_one_order(x: Floats, y: Floats) -> bool:
    steps = np.diff(y[np.lexsort((y, x))])
    return bool((steps >= 0).all() or (steps <= 0).all())
