"""Columns that say too much about each other, and would give results that look better than they are."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from distcar.arrays import Floats
from distcar.data.assembly.study import Study
from distcar.errors import some_of

# The checks run before every job, so a large table is judged on evenly spaced rows.
MOST_ROWS = 3000
FEWEST_ROWS = 20
# Two measurements of different things seldom agree this well; a copy with a little noise or rounding does.
GIVEAWAY_CORRELATION = 0.97
GIVEAWAY_FORMULA_R2 = 0.9995
DETERMINED_R2 = 0.9
ROWS_PER_TERM = 4
MOST_TERMS = 300


def of_target(study: Study, name: str, others: list[str]) -> list[str]:
    table = _some_rows(study)
    target, features = table[name], table[others]
    advice = "If it was derived from the target, the errors will look far too small: leave it out with --exclude."
    alone = [
        f"The feature '{name}' all but gives the target '{target.name}' away (correlation {agreement:.3f}). {advice}"
        for name, column in features.items()
        if (agreement := _agreement(target, column)) >= GIVEAWAY_CORRELATION
    ]
    if alone or not (parts := _formula(target, features.select_dtypes("number"))):
        return alone
    return [f"A formula of the features {some_of(parts)} gives the target '{target.name}' away. {advice}"]


def _some_rows(study: Study) -> pd.DataFrame:
    return study.table.iloc[:: -(-len(study.table) // MOST_ROWS)]


def _agreement(values: pd.Series, column: pd.Series) -> float:
    """The size of the rank correlation; for categories, of the correlation with each level's mean rank."""
    both = values.notna() & column.notna()
    values, column = values[both], column[both]
    if len(values) < FEWEST_ROWS or values.nunique() < 2 or column.nunique() < 2:
        return 0.0
    ranks = values.rank()
    if column.dtype.kind == "f":
        return abs(float(np.corrcoef(ranks, column.rank())[0, 1]))
    spare = len(ranks) - column.nunique()
    if spare < FEWEST_ROWS:
        return 0.0
    within = ((ranks - ranks.groupby(column, observed=True).transform("mean")) ** 2).sum() / spare
    return float(np.sqrt(max(1 - within / ranks.var(), 0)))


def _formula(target: pd.Series, features: pd.DataFrame) -> list[str]:
    """The features whose weighted sum, or product of powers, is the target, as when parts add up to a total."""
    features = features.loc[:, features[target.notna()].notna().mean() > 0.9]
    rows = target.notna() & features.notna().all(axis=1)
    target, features = target[rows], features[rows]
    forms = [(target, features)]
    if (target > 0).all():
        forms.append((np.log(target), np.log(features.loc[:, (features > 0).all()])))
    for response, terms in forms:
        explained, weights = _regress(response.to_numpy(), terms.to_numpy())
        if explained >= GIVEAWAY_FORMULA_R2:
            return [f"'{name}'" for name in terms.columns[np.abs(weights) > 0.02]]
    return []


def unlike_where_predicted(target: pd.Series, features: pd.DataFrame) -> Iterator[str]:
    wanted = target.isna()
    if wanted.sum() < 5 or (~wanted).sum() < FEWEST_ROWS:
        return
    for name, column in features.items():
        there, known = column[wanted], column[~wanted]
        if there.isna().mean() > 0.9 and known.isna().mean() < 0.1:
            yield (
                f"The feature '{name}' is missing nearly wherever '{target.name}' is. The model will lean on it and "
                "then do without it, so the intervals will be too narrow. Leave it out with --exclude."
            )
        elif column.dtype.kind == "f" and there.count() >= 5 and known.nunique() > 2:
            inside = there.dropna().between(known.min(), known.max())
            if inside.mean() < 0.2:
                yield (
                    f"In the areas to predict, '{name}' is nearly always outside its range in the areas that have "
                    f"'{target.name}'. Those areas differ in kind, so their errors may be larger than estimated."
                )


def determined_exposures(study: Study, exposures: list[str], confounders: list[str], *, joint: bool) -> Iterator[str]:
    table = _some_rows(study)
    for exposure in (name for name in exposures if table[name].dtype.kind == "f"):
        others = [name for name in exposures if name != exposure] if joint else []
        known = table[table[exposure].notna()]
        adjusters = known[list(dict.fromkeys([*confounders, *others]))]
        explained = max((_regress(known[exposure].to_numpy(), terms)[0] for terms in _bases(adjusters)), default=0)
        if explained >= DETERMINED_R2:
            closest = max(adjusters, key=lambda name: _agreement(known[exposure], known[name]))
            yield (
                f"The confounders{' and other exposures' if others else ''} all but determine the exposure "
                f"'{exposure}': they explain {explained:.1%} of its variance, and '{closest}' follows it most closely. "
                "Little is left to estimate its effect from, so the result will be imprecise or rest on the model's "
                "form. Check that no confounder is another measure of the exposure, or a consequence of it."
            )


def of_outcome(study: Study, outcome: str, size: str, covariates: list[str], role: str, harm: str) -> Iterator[str]:
    table = _some_rows(study)
    level = pd.Series(study.numbers(outcome, "outcome"))[table.index]
    if size:
        level /= pd.Series(study.numbers(size, "size")).where(lambda sizes: sizes > 0)[table.index]
    for name in covariates:
        if (agreement := _agreement(level, table[name])) >= GIVEAWAY_CORRELATION:
            yield (
                f"The {role} '{name}' all but gives {'the rate of ' * bool(size)}'{outcome}' away (correlation "
                f"{agreement:.3f}). If it was derived from the outcome, it will {harm}: leave it out."
            )


def _bases(adjusters: pd.DataFrame) -> Iterator[Floats]:
    """Ever more flexible terms: straight lines, then bends, then products of pairs."""
    if adjusters.empty:
        return
    numbers = adjusters.select_dtypes("number")
    numbers = numbers.fillna(numbers.median()).fillna(0)
    categories = [column for _, column in adjusters.items() if column.dtype.kind != "f"]
    levels = [pd.get_dummies(column).to_numpy(float) for column in categories if column.nunique() < MOST_TERMS]
    lines = np.hstack([numbers.to_numpy(), *levels])
    yield lines
    centred, ranks = (numbers - numbers.mean()).to_numpy(), numbers.rank(pct=True).to_numpy() - 0.5
    bends = np.hstack([lines, centred**2, ranks, ranks**2, ranks**3])
    yield bends
    first, second = np.triu_indices(numbers.shape[1], 1)
    if 0 < len(first) <= MOST_TERMS:
        yield np.hstack([bends, centred[:, first] * centred[:, second]])


def _regress(response: Floats, terms: Floats) -> tuple[float, Floats]:
    """Adjusted R-squared and standardised weights. With too many terms for the rows, nothing counts as explained."""
    rows, width = terms.shape
    if rows < max(FEWEST_ROWS, ROWS_PER_TERM * width) or not 0 < width <= 2 * MOST_TERMS or np.ptp(response) == 0:
        return 0.0, np.zeros(width)
    spread = terms.std(axis=0)
    terms = (terms - terms.mean(axis=0)) / np.where(spread > 0, spread, 1)
    response = (response - response.mean()) / response.std()
    # The ridge only keeps collinear terms solvable.
    weights = np.linalg.solve(terms.T @ terms + 1e-7 * rows * np.eye(width), terms.T @ response)
    return 1 - float(np.mean((response - terms @ weights) ** 2)) * (rows - 1) / (rows - width - 1), weights
