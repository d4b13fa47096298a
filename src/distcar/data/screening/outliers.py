"""A few values, rates or places that are far from all the others."""

from collections.abc import Iterator

import numpy as np

from distcar.arrays import Bools, Floats
from distcar.data.assembly.geography import Geography
from distcar.data.assembly.study import Study
from distcar.data.reading.fill_values import spelled
from distcar.errors import flag_with, some_of

FEWEST_VALUES = 15
# More than this many, or this share, are a kind of area and not a slip.
MOST_OUTLIERS, MOST_SHARE = 3, 0.03
# The gap to the rest, in multiples of their range. A misplaced decimal point usually makes more.
WILD_GAP = 4.0
# Populations are skewed, so the gap must be wide in logarithms too: this many times the interquartile range.
WILD_LOG_GAP = 2.5
# In multiples of the distance from the middle of the map to its edge. The Canaries, from Spain, are at 3.
FAR_AWAY = 4.0
MOST_FAR_SHARE = 0.1
# As shares of the median. A column keeps away from zero if 95% of its other values are above the first.
AWAY_FROM_ZERO, NEXT_TO_NOTHING, MOST_SHARE_OF_NOTHING = 0.55, 0.05, 0.15


def wild_values(study: Study, name: str, role: str, *, logged: bool = False) -> Iterator[str]:
    if study.table[name].dtype.kind != "f":
        return
    values = study.table[name].to_numpy()
    wild = _stand_apart(values) | _stand_apart(-values)
    # An unknown code for missing values may fill any number of cells.
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    wild |= np.isin(values, distinct[(_stand_apart(distinct) | _stand_apart(-distinct)) & (counts > MOST_OUTLIERS)])
    if logged and not (values <= 0).any():
        wild |= _stand_apart(-np.log(values), share_of_gap=0.5)
    wild |= _near_nothing(values)
    if wild.any():
        rest = values[~wild & ~np.isnan(values)]
        codes = [spelled(code) for code in np.unique(values[wild])]
        # --missing holds for every column, and 0 is a real value in most.
        is_code = len(codes) <= MOST_OUTLIERS and len(codes) < wild.sum() and "0" not in codes
        advice = f", or give {flag_with('missing', codes)} if that stands for no value" if is_code else ""
        yield (
            f"The {role} '{name}' is {some_of(dict.fromkeys(f'{value:,.6g}' for value in values[wild]), 3)} in "
            f"{study.name_rows(wild)}, and between {rest.min():,.6g} and {rest.max():,.6g} everywhere else. Such "
            f"values can sway the whole fit. Correct or empty those cells if they are wrong{advice}."
        )


def wild_rates(study: Study, outcome: str, size: str) -> Iterator[str]:
    """Rates are first moved towards the others by three standard errors, so that no small area stands out by chance."""
    counts, sizes = study.numbers(outcome, "outcome"), study.numbers(size, "size")
    sizes = np.where(sizes > 0, sizes, np.nan)
    if np.isfinite(rates := counts / sizes).sum() < FEWEST_VALUES or not np.nansum(rates):
        return
    usual = np.nanmedian(rates) or np.nanmean(rates)
    least, most = np.maximum(np.sqrt(counts) - 1.5, 0) ** 2 / sizes, (np.sqrt(counts) + 2) ** 2 / sizes
    others = np.nanquantile(rates, [MOST_SHARE, 1 - MOST_SHARE], method="nearest")
    high = (least > (1 + WILD_GAP) * max(others[1], usual)) & _stand_apart(
        np.maximum(least, np.minimum(rates, others[1]))
    )
    for wild, word in ((high, "high"), (most * (1 + WILD_GAP) ** 2 < others[0], "low")):
        if wild.any():
            times = some_of((f"{ratio:.3g}" for ratio in rates[wild] / usual), 3)
            yield (
                f"'{outcome}' is far too {word} for '{size}' in {study.name_rows(wild)}: {times} times the usual rate. "
                "So few areas can sway the whole fit. Check both numbers; correct or empty them if they are wrong."
            )


def far_locations(geography: Geography) -> Iterator[str]:
    """Polygons are where they are drawn, but a point can be mistyped, or be a geocoder's 0, 0."""
    points = geography.points
    if points is None or geography.geometry is not None or len(points) < FEWEST_VALUES:
        return
    distances = np.linalg.norm(points.cartesian - np.median(points.cartesian, axis=0), axis=1)
    ordered = np.sort(distances)[-1 - max(MOST_OUTLIERS, int(MOST_FAR_SHARE * len(distances))) :]
    leaps = np.flatnonzero((ordered[1:] > FAR_AWAY * ordered[:-1]) & (ordered[:-1] > 0))
    far = distances > ordered[leaps[0]] if len(leaps) else np.zeros(len(distances), dtype=bool)
    if points.on_sphere and (at_zero := ~points.xy.any(axis=1)).any() and not at_zero.all():
        far |= at_zero & (np.abs(points.xy[~at_zero]).max(axis=1).min() > 2)
    if far.any():
        places = some_of(dict.fromkeys(f"({x:.7g}, {y:.7g})" for x, y in points.xy[far]), 3)
        yield (
            f"{geography.name_areas(far)} {'lies' if far.sum() == 1 else 'lie'} far from all the others, at {places}. "
            "A wrong location gives wrong neighbours, and distorts the distances. Check the coordinates: 0, 0 often "
            "stands for an unknown place, and a sign is easily lost."
        )


def _stand_apart(values: Floats, share_of_gap: float = 1.0) -> Bools:
    """The few highest values, if a wide gap parts them from the rest."""
    ordered = np.sort(values[~np.isnan(values)])
    count = len(ordered)
    if count >= FEWEST_VALUES:
        # The lowest may be wild too.
        most = max(min(MOST_OUTLIERS, count // 10), int(MOST_SHARE * count))
        edges = np.arange(count - 1 - most, count - 1)
        gaps, widths = ordered[edges + 1] - ordered[edges], ordered[edges] - ordered[most]
        for edge in edges[(gaps > share_of_gap * WILD_GAP * widths) & (widths > 0)]:
            if not _is_a_long_tail(ordered[: edge + 1], ordered[edge + 1]):
                return values > ordered[edge]
    return np.zeros(len(values), dtype=bool)


def _near_nothing(values: Floats) -> Bools:
    """A code of -7 or a fraction among percentages is not far from the rest, but is of another kind.

    Zero is not named, as it is so often real: some areas have no people.
    """
    known = values[~np.isnan(values)]
    if len(np.unique(known)) >= FEWEST_VALUES and (median := np.median(known)) > 0:
        low = (values < NEXT_TO_NOTHING * median) & (values != 0)
        lowest, usual = np.quantile(known[known >= NEXT_TO_NOTHING * median], [0, 0.05]) / median
        if lowest > 3 * NEXT_TO_NOTHING and usual > AWAY_FROM_ZERO and low.sum() <= MOST_SHARE_OF_NOTHING * len(known):
            return low
    return np.zeros(len(values), dtype=bool)


def _is_a_long_tail(rest: Floats, beyond: float) -> bool:
    if rest[0] < 0 or beyond <= 0:
        return False
    low, high = np.log(np.quantile(rest[rest > 0], [0.25, 0.75]))
    return bool(np.log(beyond / rest[-1]) < WILD_LOG_GAP * (high - low))
