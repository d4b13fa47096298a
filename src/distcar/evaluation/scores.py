"""How good predictions and their intervals were (MacBride, Davies and Lee, section 5)."""

import numpy as np
import pandas as pd


def score(held_out: pd.DataFrame) -> dict[str, float]:
    """From the columns observed, prediction, lower and upper. `mae` is the median absolute error."""
    observed, prediction, lower, upper = held_out[["observed", "prediction", "lower", "upper"]].to_numpy(dtype=float).T
    errors = prediction - observed
    return {
        "rmse": float(np.sqrt(np.mean(errors**2))),
        "mae": float(np.median(np.abs(errors))),
        "r2": float(1 - np.mean(errors**2) / observed.var()) if np.ptp(observed) > 0 else np.nan,
        "coverage": float(np.mean((lower <= observed) & (observed <= upper))),
        "width": float(np.mean(upper - lower)),
    }


def score_by(held_out: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """A row of scores for each group, in order of first appearance, with the number of areas behind it."""
    groups = held_out.groupby(keys, sort=False, observed=True, dropna=False)
    return pd.DataFrame(
        [{**dict(zip(keys, key, strict=True)), **score(rows), "areas": rows["id"].nunique()} for key, rows in groups]
    )


def coverage_caution(model: str, held_out: pd.DataFrame, level: float) -> list[str]:
    """A warning if the intervals missed more often than both chance and rounding allow."""
    coverage, areas = score(held_out)["coverage"], held_out["id"].nunique()
    if coverage >= level - max(0.02, 2.5 * np.sqrt(level * (1 - level) / areas)):
        return []
    return [f"The {level:.0%} intervals of {model} held only {coverage:.1%} of held-out values: they are too narrow."]


def gap_to_best(held_out: pd.DataFrame, best: str, blocks: str) -> pd.DataFrame:
    """Each model's RMSE less that of `best` on the same rows, with a standard error.

    The values of the column `blocks` are taken as independent: areas for random folds, whole folds for spatial ones.
    """
    squares = held_out.assign(square=(held_out["prediction"] - held_out["observed"]) ** 2)
    by_block = squares.groupby(["model", blocks], sort=False)["square"]
    totals, sizes = by_block.sum().unstack("model"), by_block.size().unstack("model")[best]
    rmse = np.sqrt(totals.sum() / sizes.sum())
    excess = totals.sub(totals[best], axis=0)
    scatter = excess - np.outer(sizes, excess.sum() / sizes.sum())
    # A difference of squares is the difference of the roots times their sum.
    standard_error = np.sqrt(len(sizes)) * scatter.std() / sizes.sum() / (rmse + rmse[best])
    return pd.DataFrame({"gap": rmse - rmse[best], "gap_se": standard_error}).rename_axis("model").reset_index()
