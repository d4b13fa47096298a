"""Columns whose unit, or whose top and bottom codes, a model cannot take as they are."""

from collections.abc import Iterator

import numpy as np

from distcar.data.assembly.study import Study
from distcar.errors import InputError

# An increment of this many times the exposure's range is a long extrapolation, and of this many overflows a ratio.
FAR_BEYOND_THE_RANGE = 10
HOPELESS = 1000


def check_increment(study: Study, name: str, increment: float, *, is_ratio: bool) -> Iterator[str]:
    column = study.table[name]
    if column.dtype.kind != "f" or not 0 < FAR_BEYOND_THE_RANGE * (width := column.max() - column.min()) < increment:
        return
    advice = np.format_float_positional(10 ** np.floor(np.log10(width / 2)), precision=1, fractional=False, trim="-")
    message = (
        f"The exposure '{name}' runs only from {column.min():.3g} to {column.max():.3g}, so the effect of a rise of "
        f"{increment:g} is far beyond the data. Give --increment {advice} for a rise that occurs, or change its unit."
    )
    if is_ratio and increment > HOPELESS * width:
        raise InputError(message)
    yield message


def ignored_bounds(study: Study, name: str, role: str) -> Iterator[str]:
    """What becomes of cells such as `250,000+` or `<5`, where the model itself cannot use them as bounds."""
    withheld = study.withheld(name)
    # A count that is known to be small is censored, which loses nothing.
    rows = np.isfinite(withheld.above) if role == "count" else withheld.bounded
    if not rows.any():
        return
    opening = f"'{name}' is known only by a bound in {study.name_rows(rows)}"
    if role == "target":
        yield (
            f"{opening}. Predictions for them keep to the bound. But the model learns from the other areas alone, so "
            "it understates extreme values and their intervals may be too narrow. Validation cannot show that."
        )
    elif role == "count":
        yield f"{opening}, which are left out. Leaving out the highest counts biases the result: give their values."
    elif role == "exposure":
        yield f"{opening}, which are left out. The effect is that among the other areas."
    else:
        yield f"{opening}. There the bound itself is used as the {role}'s value."
